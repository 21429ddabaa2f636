"""Backprojecting views in the order in which they arrive."""

import logging
from typing import NoReturn

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames
from gbc_cli.jobs.checkpoints import CheckpointedAccumulator, Checkpointer
from gbc_cli.jobs.engine import Worker
from gbc_cli.jobs.memory import Budget
from gbc_cli.jobs.slabs import make_plan, make_share
from gbc_cli.live.head_start import UNREAD, ChecksummedFrames, HeadStart
from gbc_cli.methods.base import Accumulator, IterationState, Method
from gbc_cli.methods.sampling import Sampling
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.stream import Stream

log = logging.getLogger(__name__)

_BATCHES_AT_A_TIME = 8  # before the scan is looked at again


class LiveSums:
    """A method's global sums and, if there is room, those of its first slab, of the views so far.

    They continue the store's own records, and are saved there as a plain run's would be.
    """

    def __init__(
        self,
        budget: Budget,
        frames: Frames,
        correction: Correction,
        backend: Backend,
        store: HeadStart,
    ) -> None:
        method, self.store, self.batch = budget.model.method, store, budget.batch
        sampling, count = method.sampling, len(method.sampling.views)
        saved = store.list_own_records()
        store.plan = make_plan(budget, saved, budget.workers)
        share = make_share(budget, store.plan[0])
        self.slices = share.slabs[0] if share.joins_global_pass else range(0)
        saved = [record for record in saved if record.slices in (range(0), self.slices)]
        store.keep_only(saved)
        checkpointer = Checkpointer(store, saved)
        self.frames = ChecksummedFrames(frames, store.open_checksums(count))
        readers = budget.model.overheads.readers
        stream = Stream(self.frames, correction, sampling, backend, self.batch, readers)
        self.worker = Worker(method, stream, share, checkpointer, Communicator())

        # Each accumulator, with the views that it takes, in the method's order.
        self.totals: list[tuple[CheckpointedAccumulator, np.ndarray]] = []
        self.rows: np.ndarray | None = None  # of each image that are needed; by default all
        if (accumulator := method.start_global(backend)) is not None:
            total = CheckpointedAccumulator(accumulator, backend, count)
            checkpointer.restore_global(total, Communicator())
            self.totals.append((total, sampling.usable))
        if self.slices:
            accumulator, views, rows = _begin_slab(method, backend, self.slices)
            total = CheckpointedAccumulator(accumulator, backend, count, self.slices)
            if record := checkpointer.find_slab(self.slices):
                total.restore(record)
            self.rows = None if self.totals else rows
            self.totals.append((total, views))
        # The checksums of the views in the sums still bind, and so do those of their neighbours.
        read = np.any([total.holds for total, _ in self.totals], axis=0)
        if read.any():
            log.info("resuming with %d views backprojected", np.count_nonzero(read))
        if sampling.neighbours is not None:
            read[sampling.neighbours[read]] = True
        self.frames.checksums[~read] = UNREAD

    def count_waiting(self, ready: np.ndarray) -> int:
        """Count those of the `ready` views, a mask, that have yet to be added."""
        return int(self._find_waiting(ready).any(axis=0).sum())

    def add(self, ready: np.ndarray) -> None:
        """Add a few batches of the `ready` views, each to the accumulators that lack it."""
        waiting = self._find_waiting(ready)
        views = np.flatnonzero(waiting.any(axis=0))[: _BATCHES_AT_A_TIME * self.batch]
        for takers in np.unique(waiting[:, views], axis=1).T:
            own = views[(takers == waiting[:, views].T).all(axis=1)]
            totals = [total for (total, _), takes in zip(self.totals, takers, strict=True) if takes]
            order = self.totals[np.flatnonzero(takers)[-1]][1]
            self.worker.feed("", order[np.isin(order, own)], self.rows, totals)

    def check_unchanged(self, views: np.ndarray) -> None:
        """Raise StartAgain if any of these views is no longer as it was when it was added."""
        nothing = np.empty((0, self.frames.shape[2]), self.frames.dtype)
        for view in views[self.frames.checksums[views] != UNREAD].tolist():
            self.frames.read(view, slice(0, 0), nothing)

    def save(self) -> None:
        """Save the sums as they are now, unless that would take the tomogram's room on the disk."""
        totals = [total for total, _ in self.totals if total.holds.any()]
        if not self.store.has_room_for(4 * sum(total.count for total in totals)):
            log.info("this takes longer: the disk has no room for the sums made during the scan")
            return
        for total in totals:
            total.save(self.store)

    def _find_waiting(self, ready: np.ndarray) -> np.ndarray:
        """[accumulator, view], bool: whether it can take that view now."""
        ready = with_neighbours(self.worker.method.sampling, ready)
        waiting = np.zeros((len(self.totals), len(ready)), bool)
        for own, (total, views) in zip(waiting, self.totals, strict=True):
            own[views] = ready[views] & ~total.holds[views]
        return waiting


def with_neighbours(sampling: Sampling, ready: np.ndarray) -> np.ndarray:
    """Narrow a mask of the views that are there to those whose neighbours are there too."""
    return ready if sampling.neighbours is None else ready & ready[sampling.neighbours]


class _PassBegun(Exception):
    """A method has asked for its first pass. The arguments are those of `accumulate`."""


class _Beginning:
    """A `SlabTask` that stops the method as soon as it asks for views."""

    global_result = None

    def __init__(self, backend: Backend, slices: range) -> None:
        self.backend, self.slices, self.state = backend, slices, IterationState()

    def accumulate(self, accumulator: Accumulator, views: np.ndarray, rows: np.ndarray) -> NoReturn:
        raise _PassBegun(accumulator, views, rows)


def _begin_slab(
    method: Method, backend: Backend, slices: range
) -> tuple[Accumulator, np.ndarray, np.ndarray]:
    """The empty accumulator of a slab's first pass, with the views and rows that it takes."""
    try:
        method.reconstruct_slab(_Beginning(backend, slices))
    except _PassBegun as begun:
        accumulator, views, rows = begun.args
        return accumulator, views, rows
    raise AssertionError("a method made a slab from no views")
