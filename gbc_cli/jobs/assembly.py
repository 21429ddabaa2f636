"""Finished slabs on their way to the output.

Each worker puts its slices at their final place in a draft, which lies in the journal's folder and
takes the output's name when it is complete. A slab's entry in the journal then holds only a trace
of each slice. Slices that cannot be placed yet wait there whole: those of a Zarr chunk that two
slabs share, and all of them if 16-bit levels are to span a range that is not yet known.
"""

import logging
import secrets
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.output import Output
from gbc_cli.errors import GbcError
from gbc_cli.figures.slices import MidPlanes, draw_preview
from gbc_cli.io.atomic import atomic_output, publish, real_path, writing
from gbc_cli.io.tomograms import open_tomogram, tomogram_path
from gbc_cli.io.tomograms.header import Header, Scaling
from gbc_cli.io.tomograms.writing import PartialOutput
from gbc_cli.jobs.engine import Deliver
from gbc_cli.jobs.identity import stored_as
from gbc_cli.jobs.journal import Entry, Journal
from gbc_cli.methods.base import State
from gbc_cli.parallel.communicator import Communicator

log = logging.getLogger(__name__)


def awaits_range(output: Output) -> bool:
    return output.dtype == "uint16" and not output.range


def draft_in(journal: Journal, name: str, output: Output, header: Header) -> PartialOutput:
    path = journal.folder / name / "new" / real_path(journal.output).name
    scaling = Scaling.spanning(*output.range or (0, 0)) if output.dtype == "uint16" else None
    return PartialOutput(path, output, replace(header, scaling=scaling))


class Assembly:
    """`entries` is the earlier work that is kept, whose draft is continued."""

    def __init__(
        self,
        output: Output,
        header: Header,
        journal: Journal,
        entries: Sequence[Entry],
        comm: Communicator,
    ) -> None:
        self.output, self.journal, self.comm, self.grid = output, journal, comm, header.grid
        earlier = next((entry.draft for entry in entries if entry.placed), None)
        self.name = earlier or comm.run_on_root(
            lambda: f"draft-{stored_as(output)}-{secrets.token_hex(4)}"
        )
        self.draft = draft_in(journal, self.name, output, header)
        self._stated = ""  # the header, as this run laid it out
        if not earlier and not awaits_range(output):
            comm.run_on_root(self._lay_out)

    def entries(self) -> list[Entry]:
        return [e for e in self.journal.own_entries() if not e.placed or e.draft == self.name]

    @contextmanager
    def receiving(self) -> Iterator[Deliver]:
        """For one worker, which goes on while a thread writes what it gave and waits for disk."""
        pending: Future[object] | None = None

        def later(function: Callable[..., object], *arguments: object) -> None:
            nonlocal pending
            if pending:
                pending.result()
            pending = writer.submit(function, *arguments)

        def deliver(slices: range, values: Iterator[np.ndarray], state: State) -> None:
            slab = self._saving(slices, state)
            later(next, slab)
            unfinished.callback(slab.close)
            for part in values:
                later(slab.send, part)
            later(next, slab, None)

        with ExitStack() as unfinished, ThreadPoolExecutor(1, "gbc-writer") as writer:
            yield deliver
            later(lambda: None)

    def finish(self, overwrite: bool) -> list[State]:
        """Publish the output. Returns the states in which the pieces ended."""
        comm, path = self.comm, tomogram_path(self.output)
        comm.barrier()
        slabs = comm.run_on_root(self._finished_slabs)
        with writing(path):
            if awaits_range(self.output):
                self._lay_out_for_range(slabs)
            traces = self._place_the_rest(slabs)
            for level in range(1, len(self.draft.coarse_levels) + 1):
                self.draft.coarsen(level, comm.rank, comm.size)
                comm.barrier()
        comm.run_on_root(lambda: self._publish(slabs, traces, overwrite))
        return [slab.state for slab in slabs]

    def _lay_out(self) -> None:
        with writing(self.journal.output):
            self.draft.path.parent.mkdir(parents=True)
            self.draft.lay_out()
        self._stated = self.draft.header.to_json()

    def _saving(self, slices: range, state: State) -> Generator[None, np.ndarray, None]:
        """Is sent a slab's slices, a few at a time, and then asked once more to finish."""
        placed = range(0) if awaits_range(self.output) else self.draft.whole_layers(slices)
        count = self._values_before(slices.stop, slices, placed)
        fields: State = {"state": state, "draft": self.name, "placed": placed}
        with ExitStack() as stack:
            _, write = stack.enter_context(self.journal.saving("slices", count, slices, **fields))
            place = stack.enter_context(self.draft.placing()) if placed else None
            index = slices.start
            while (part := (yield)) is not None:
                for image in part:
                    if self.output.mask:
                        inside = self.draft.header.support.mask(self.grid.slab(index, index + 1))
                        image = np.where(inside[0], image, 0)
                    write(
                        _trace(image, place(index, image)) if place and index in placed else image
                    )
                    index += 1
        self.journal.clear_piece(slices)

    def _values_before(self, index: int, slices: range, placed: range) -> int:
        _, ny, nx = self.grid.shape
        traces = len(range(placed.start, min(placed.stop, index)))
        return traces * (ny + nx + 1) + (index - slices.start - traces) * ny * nx

    def _read(self, slab: Entry, index: int) -> np.ndarray:
        """A slice that waits, or the trace of one that is placed."""
        _, ny, nx = self.grid.shape
        with slab.reader(self._values_before(index, slab.slices, slab.placed)) as read:
            return read((ny + nx + 1,) if index in slab.placed else (ny, nx))

    def _finished_slabs(self) -> list[Entry]:
        slabs = sorted((e for e in self.entries() if e.is_finished), key=lambda e: e.slices.start)
        held = (slab.slices for slab in slabs if not slab.placed or self.draft.holds(slab.placed))
        if missing := set(range(self.grid.shape[0])).difference(*held):
            raise GbcError(
                f"slice {min(missing)} is missing from {self.journal.folder}; "
                "all ranks must share that folder"
            )
        return slabs

    def _lay_out_for_range(self, slabs: Sequence[Entry]) -> None:
        comm, ends = self.comm, []
        for index, slab in list(_owners(slabs).items())[comm.rank :: comm.size]:
            image = self._read(slab, index)
            if (finite := image[np.isfinite(image)]).size:
                ends += [float(finite.min()), float(finite.max())]
        ends = [end for each in comm.allgather(ends) for end in each] or [0.0]
        self.draft.header = replace(
            self.draft.header, scaling=Scaling.spanning(min(ends), max(ends))
        )
        comm.run_on_root(self._lay_out)

    def _place_the_rest(self, slabs: Sequence[Entry]) -> dict[int, np.ndarray]:
        """Returns the traces of those slices."""
        comm, traces = self.comm, {}
        with self.draft.placing() as place:
            for index, slab in _owners(slabs).items():
                if index not in slab.placed and index // self.draft.layer % comm.size == comm.rank:
                    image = self._read(slab, index)
                    traces[index] = _trace(image, place(index, image))
        return {index: trace for each in comm.allgather(traces) for index, trace in each.items()}

    def _publish(
        self, slabs: Sequence[Entry], late: dict[int, np.ndarray], overwrite: bool
    ) -> None:
        path, owners = tomogram_path(self.output), _owners(slabs).items()
        traces = np.stack([late[z] if z in late else self._read(slab, z) for z, slab in owners])
        if clipped := traces[:, -1].sum(dtype=np.float64):
            span = "{:g} ... {:g} /mm (output.range)".format(*self.output.range or (0, 0))
            log.warning("%d voxels were clipped to %s", clipped, span)
        with writing(path):
            if self.draft.header.to_json() != self._stated:  # its list of warnings has grown
                self.draft.restate()
            publish(self.journal.folder / self.name, real_path(path), overwrite)
        self.journal.keep_only([])
        if self.output.preview:
            _write_preview(path, self.draft.header, traces)


def _owners(slabs: Sequence[Entry]) -> dict[int, Entry]:
    """The slab of each slice, from the bottom up."""
    owners = {index: slab for slab in slabs for index in slab.slices}
    return dict(sorted((owners | {z: slab for slab in slabs for z in slab.placed}).items()))


def _trace(image: np.ndarray, clipped: int) -> np.ndarray:
    """The middle row and column, for the preview, and the count of voxels that were clipped."""
    ny, nx = image.shape
    return np.concatenate([image[ny // 2], image[:, nx // 2], [clipped]], dtype=np.float32)


def _write_preview(path: Path, header: Header, traces: np.ndarray) -> None:
    planes, nx = MidPlanes(header.grid.shape), header.grid.shape[2]
    try:
        with open_tomogram(path) as tomogram:
            level = tomogram.read(planes.middle[0], planes.middle[0] + 1)[0]
        planes.images = [level, traces[:, :nx], traces[:, nx:-1]]
        with atomic_output(Path(f"{path}.preview.png"), overwrite=True) as partial:
            draw_preview(planes, header.grid, path.name).save(partial, compress_level=1)
    except GbcError as error:
        log.warning("the tomogram is complete, but has no preview: %s", str(error))
