"""The one engine: a worker makes its share of the shared sums, and then its slabs."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from gbc_cli.jobs.checkpoints import Checkpoints, Tally
from gbc_cli.jobs.memory import host_slices
from gbc_cli.jobs.slabs import Share, runs, share_views
from gbc_cli.methods.base import Method, Piece, State
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.stream import Stream
from gbc_cli.system import machine

log = logging.getLogger(__name__)

# Takes finished slices of the output: their numbers, their values a few at a time, and the state
# in which their piece ended.
Deliver = Callable[[range, Iterator[np.ndarray], State], object]


def compute(method: Method, stream: Stream) -> np.ndarray:
    """A volume that is known to be small: in one piece, by this process alone."""
    volume = np.empty(method.grid.shape, np.float32)
    share = Share([range(len(volume))])
    Worker(method, stream, share, Checkpoints(), Communicator()).run(filling(volume))
    return volume


def filling(volume: np.ndarray) -> Deliver:
    def fill(slices: range, values: Iterator[np.ndarray], _: State) -> None:
        start = slices.start
        for part in values:
            volume[start : start + len(part)] = part
            start += len(part)

    return fill


class Worker:
    def __init__(
        self,
        method: Method,
        stream: Stream,
        share: Share,
        checkpoints: Checkpoints,
        comm: Communicator,
    ) -> None:
        self.method, self.stream, self.backend = method, stream, stream.backend
        self.share, self.checkpoints, self.comm = share, checkpoints, comm
        self.in_one_piece = share.slabs == [range(method.grid.shape[0])]
        self._repaired: list[int] = []  # pixels, in each pass

    def run(self, deliver: Deliver) -> int:
        """Returns the pixels repaired in the first pass, in which the team reads each frame."""
        slabs = self.share.slabs
        with self.backend.activate():
            begun = self._begin(slabs[0]) if slabs and self.share.begins_early else None
            surroundings = self._surroundings(begun)
            for number, slices in enumerate(slabs, 1):
                label = "backprojecting" if self.in_one_piece else f"slab {number} of {len(slabs)}"
                self._finish(begun or self._begin(slices), surroundings, label, deliver)
                begun = None
        return sum(self._repaired[:1])

    def _surroundings(self, begun: Tally[Piece] | None) -> Any:
        method, comm, checkpoints = self.method, self.comm, self.checkpoints
        if (empty := method.shared(self.backend)) is None:
            return None
        shared = Tally(empty, self.backend, len(method.sampling.views))
        left = np.setdiff1d(method.sampling.usable, checkpoints.restore_shared(shared, comm))
        views = share_views(method.sampling, left, comm.size)[comm.rank]
        self._pass("backprojecting", views, None, [shared, begun] if begun else [shared])

        sums = [self.backend.download(volume) for volume in empty.volumes]
        del shared, empty
        for volume in sums:
            comm.allreduce(volume)
        if comm.rank == 0 and len(left) and not self.in_one_piece:
            checkpoints.save_shared(sums, method.sampling.usable)
        self._release_memory()
        return method.surroundings(self.backend, sums)

    def _begin(self, slices: range) -> Tally[Piece]:
        self._release_memory()
        piece = self.method.piece(self.backend, slices, self.checkpoints.state_of(slices))
        tally = Tally(piece, self.backend, len(self.method.sampling.views), slices)
        self.checkpoints.restore_piece(tally)
        return tally

    def _finish(self, tally: Tally[Piece], surroundings: Any, label: str, deliver: Deliver) -> None:
        piece, slices = tally.sum, tally.slices
        while True:
            views = self.method.sampling.having(piece.rows)
            if len(views := views[~tally.holds[views]]):
                again = f", pass {piece.state['pass']}" if piece.state.get("pass") else ""
                self._pass(label + again, views, piece.rows, [tally])
            volume = piece.advance(surroundings)
            self._release_memory()
            if volume is not None:
                break
            tally.holds[:] = False
        deliver(slices, host_slices(self.backend, volume), piece.state)
        if not self.in_one_piece:
            log.info("slices %d to %d are done", slices.start, slices.stop - 1)

    def _pass(
        self, label: str, views: np.ndarray, rows: np.ndarray | None, tallies: Sequence[Tally[Any]]
    ) -> None:
        with closing(self.stream(label, views, rows)) as batches:
            for numbers, images in batches:
                self.comm.check()
                for tally in tallies:
                    # One of them may have been saved later than the other.
                    for new in runs(np.flatnonzero(~tally.holds[numbers])):
                        tally.sum.add(numbers[new.start : new.stop], images[new.start : new.stop])
                    tally.holds[numbers] = True
                self.checkpoints.save_if_due(tallies, self.comm.size)
            images = None
        self._repaired.append(int(self.stream.repaired))
        self._release_memory()

    def _release_memory(self) -> None:
        """This takes a tenth of a second, which a job with room to spare need not spend."""
        if self.share.is_tight:
            machine.release_freed_memory()
