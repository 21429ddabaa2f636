"""Writing finished slabs into the output file.

Each worker puts its slices at their final place in a partial output, which lies in the checkpoint
store's folder and takes the output's name when it is complete. A slab's record then holds only a
*trace* of each slice: its middle row and column, for the preview. Slices that cannot be placed yet
wait in the record whole: those of a Zarr chunk that two slabs share, and all of them if integer
levels are to span a range that is not yet known.

Each window of a time series has a writer of its own, and all share one partial output.
"""

import copy
import logging
import secrets
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image

from gbc_cli.config.output import Output
from gbc_cli.errors import GbcError
from gbc_cli.figures.slices import MidPlanes, draw_preview
from gbc_cli.figures.time_series import draw_time_series
from gbc_cli.io.atomic import writing
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.tomograms import open_tomogram, tomogram_path
from gbc_cli.io.tomograms.base import PartialOutput
from gbc_cli.io.tomograms.header import Header, Scaling
from gbc_cli.io.tomograms.ome_zarr import ZarrOutput
from gbc_cli.io.tomograms.writing import choose_format
from gbc_cli.jobs.fingerprint import digest_output
from gbc_cli.jobs.store import CheckpointRecord, CheckpointStore, Kind
from gbc_cli.methods.base import IterationState
from gbc_cli.parallel.communicator import Communicator

log = logging.getLogger(__name__)


def awaits_range(output: Output) -> bool:
    """Whether no slice can be written until the range of all of them is known."""
    return output.dtype != "float32" and not output.range


def open_partial_output(
    store: CheckpointStore, name: str, output: Output, header: Header
) -> PartialOutput:
    """The partial output in the store's folder of this name, whether or not it exists yet."""
    path = store.folder / name / "new" / store.output.name
    if output.dtype != "float32":
        low, high = output.range or (0, 0)
        scaling = Scaling.spanning(low, high, output.dtype)
        header = replace(header, scaling=scaling, integer_type=output.dtype)
    return choose_format(output)(path, header)


class OutputWriter:
    """The `Destination` that is a file. It continues the partial output of the `kept` records."""

    def __init__(
        self,
        output: Output,
        header: Header,
        store: CheckpointStore,
        kept: Sequence[CheckpointRecord],
        comm: Communicator,
    ) -> None:
        self.output, self.store, self.comm, self.grid = output, store, comm, header.grid
        earlier = next((record.draft for record in kept if record.placed), None)
        token = None if earlier else comm.run_on_root(secrets.token_hex, 4)
        self.name = earlier or f"draft-{digest_output(output)}-{token}"
        self.partial = open_partial_output(store, self.name, output, header)
        self._created_header = ""
        if not earlier and not awaits_range(output):
            comm.run_on_root(self._create)

    def split_by_window(self) -> list[Self]:
        """The writer of each time window, or else only this one."""
        parts = []
        for window in range(len(self.partial.header.windows)):
            parts.append(copy.copy(self))
            parts[-1].store = self.store.for_window(window)
            parts[-1].partial = replace(self.partial, window=window)
        return parts or [self]

    def list_saved_work(self) -> list[CheckpointRecord]:
        records = self.store.list_own_records()
        return [record for record in records if not record.placed or record.draft == self.name]

    def open_writer(self) -> "BackgroundWriter":
        return BackgroundWriter(self)

    def finish(self, file: OutputFile) -> list[IterationState]:
        """Place what still waits, and publish the output. Returns the state of each slab."""
        comm, path = self.comm, tomogram_path(self.output)
        comm.barrier()
        finished = [comm.run_on_root(part._list_finished_slabs) for part in self.split_by_window()]
        clipped = 0.0
        with writing(path):
            if awaits_range(self.output):
                self._create_for_range(finished)
            for part, slabs in zip(self.split_by_window(), finished, strict=True):
                traces = part._complete_volume(slabs)
                clipped += traces[:, -1].sum(dtype=np.float64)
        comm.run_on_root(self._publish, clipped, traces, file)
        return [slab.state for slabs in finished for slab in slabs]

    def count_values_before(self, index: int, slices: range, placed: range) -> int:
        """The number of values that come before a slice in its slab's record."""
        _, ny, nx = self.grid.shape
        traces = len(range(placed.start, min(placed.stop, index)))
        return traces * (ny + nx + 1) + (index - slices.start - traces) * ny * nx

    def _create(self) -> None:
        with writing(self.store.output):
            self.partial.path.parent.mkdir(parents=True)
            self.partial.create()
        self._created_header = self.partial.header.to_json()

    def _read(self, slab: CheckpointRecord, index: int) -> np.ndarray:
        """Read a slice that waits, or the trace of one that is placed."""
        _, ny, nx = self.grid.shape
        skip = self.count_values_before(index, slab.slices, slab.placed)
        return slab.read(skip, (ny + nx + 1,) if index in slab.placed else (ny, nx))

    def _list_finished_slabs(self) -> list[CheckpointRecord]:
        slabs = [record for record in self.list_saved_work() if record.is_finished]
        slabs.sort(key=lambda slab: slab.slices.start)
        held = (slab.slices for slab in slabs if not slab.placed or self.partial.holds(slab.placed))
        if missing := set(range(self.grid.shape[0])).difference(*held):
            raise GbcError(
                f"slice {min(missing)} is missing from {self.store.folder}; "
                "all ranks must share that folder"
            )
        return slabs

    def _create_for_range(self, volumes: Sequence[Sequence[CheckpointRecord]]) -> None:
        """Create the output with one scaling, which spans the slabs of every time window."""
        comm, ends = self.comm, []
        owners = [pair for slabs in volumes for pair in _find_owners(slabs).items()]
        for index, slab in owners[comm.rank :: comm.size]:
            image = self._read(slab, index)
            if (finite := image[np.isfinite(image)]).size:
                ends += [float(finite.min()), float(finite.max())]
        ends = [end for each in comm.allgather(ends) for end in each] or [0.0]
        scaling = Scaling.spanning(min(ends), max(ends), self.output.dtype)
        self.partial = replace(self.partial, header=replace(self.partial.header, scaling=scaling))
        comm.run_on_root(self._create)

    def _complete_volume(self, slabs: Sequence[CheckpointRecord]) -> np.ndarray:
        """Write all that one volume still lacks. The first rank gets the trace of every slice."""
        comm, late = self.comm, self._place_waiting_slices(slabs)
        if isinstance(self.partial, ZarrOutput):
            for level in range(1, len(ZarrOutput.levels(self.grid))):
                self.partial.fill_level(level, comm.rank, comm.size)
                comm.barrier()
        if comm.rank > 0:
            return np.zeros((0, 1), np.float32)
        owners = _find_owners(slabs).items()
        return np.stack([late[z] if z in late else self._read(slab, z) for z, slab in owners])

    def _place_waiting_slices(self, slabs: Sequence[CheckpointRecord]) -> dict[int, np.ndarray]:
        """Place the slices that wait in records, and return their traces."""
        comm, traces = self.comm, {}
        with self.partial.open_writer(shared=comm.size > 1) as place:
            for index, slab in _find_owners(slabs).items():
                is_own = index // self.partial.chunk_depth % comm.size == comm.rank
                if is_own and index not in slab.placed:
                    image = self._read(slab, index)
                    traces[index] = _make_trace(image, place(index, image))
        return {index: trace for each in comm.allgather(traces) for index, trace in each.items()}

    def _publish(self, clipped: float, traces: np.ndarray, file: OutputFile) -> None:
        if clipped:
            span = "{:g} ... {:g} /mm (output.range)".format(*self.output.range or (0, 0))
            log.warning("%d voxels were clipped to %s", clipped, span)
        with writing(tomogram_path(self.output)):
            if self.partial.header.to_json() != self._created_header:  # it has more warnings now
                self.partial.update_header()
            file.publish(self.partial.path)
        self.store.keep_only([])
        if self.output.preview:
            _write_preview(file, self.partial.header, traces)


class BackgroundWriter:
    """The `SlabWriter` of one worker, which goes on computing while a thread waits for the disk."""

    def __init__(self, destination: OutputWriter) -> None:
        self._destination = destination
        self._thread = ThreadPoolExecutor(1, "gbc-writer")
        self._pending: Future[None] | None = None
        self._slab: _SlabInProgress | None = None

    def write_slab(self, slices: range, parts: Iterable[np.ndarray], state: IterationState) -> None:
        self._wait()
        slab = self._slab = _SlabInProgress(self._destination, slices, state)
        for part in parts:
            self._wait()
            self._pending = self._thread.submit(slab.write, part)
        self._wait()
        self._pending = self._thread.submit(slab.commit)

    def _wait(self) -> None:
        if self._pending:
            self._pending.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._thread.shutdown()
        if self._slab:
            self._slab.close()
        if failure is None:
            self._wait()


class _SlabInProgress:
    """A finished slab on its way into the partial output and into its record."""

    def __init__(self, writer: OutputWriter, slices: range, state: IterationState) -> None:
        self._writer, self._slices, self._next = writer, slices, slices.start
        partial, store = writer.partial, writer.store
        self._placed = range(0) if awaits_range(writer.output) else partial.whole_chunks(slices)
        count = writer.count_values_before(slices.stop, slices, self._placed)
        self._files = ExitStack()
        if self._placed:
            with writing(store.output):
                shared = writer.comm.size > 1
                self._place = self._files.enter_context(partial.open_writer(shared))
        self._record = store.start_record(
            Kind.FINISHED_SLAB, count, slices, state=state, draft=writer.name, placed=self._placed
        )

    def write(self, images: np.ndarray) -> None:
        """Take the next few slices, [z, y, x]."""
        writer = self._writer
        for image in images:
            index, self._next = self._next, self._next + 1
            if writer.output.mask:
                inside = writer.partial.header.support.mask(writer.grid.slab(index, index + 1))
                image = np.where(inside[0], image, 0)
            if index in self._placed:
                with writing(writer.store.output):
                    image = _make_trace(image, self._place(index, image))
            self._record.write(image)

    def commit(self) -> None:
        """Put the slices safely on disk, and only then the record that vouches for them."""
        with writing(self._writer.store.output):
            self._files.close()
        self._record.commit()
        self._writer.store.remove(Kind.SLAB_SUMS, self._slices)

    def close(self) -> None:
        """Abandon whatever has not been committed."""
        with suppress(OSError):
            self._files.close()
        self._record.discard()


def _find_owners(slabs: Sequence[CheckpointRecord]) -> dict[int, CheckpointRecord]:
    """The slab of each slice, from the bottom up. One that has placed the slice is preferred."""
    owners = {index: slab for slab in slabs for index in slab.slices}
    owners |= {index: slab for slab in slabs for index in slab.placed}
    return dict(sorted(owners.items()))


def _make_trace(image: np.ndarray, clipped: int) -> np.ndarray:
    """The middle row and column, for the preview, and the count of voxels that were clipped."""
    ny, nx = image.shape
    return np.concatenate([image[ny // 2], image[:, nx // 2], [clipped]], dtype=np.float32)


def _write_preview(file: OutputFile, header: Header, traces: np.ndarray) -> None:
    preview = OutputFile(Path(f"{file.path}.preview.png"), None, inputs=file.inputs)
    try:
        path = file.path
        picture = (
            _draw_series(path, header) if header.windows else _draw_planes(path, header, traces)
        )
        with preview.write() as new:
            picture.save(new, compress_level=1)
    except GbcError as error:
        log.warning("the tomogram is complete, but has no preview: %s", str(error))


def _draw_planes(path: Path, header: Header, traces: np.ndarray) -> Image.Image:
    planes, nx = MidPlanes(header.grid.shape), header.grid.shape[2]
    planes.images[1:] = traces[:, :nx], traces[:, nx:-1]
    z = planes.move_level_to_sample()
    with open_tomogram(path) as tomogram:
        planes.images[0] = tomogram.read(z, z + 1)[0]
    return draw_preview(planes, header.grid, path.name)


def _draw_series(path: Path, header: Header) -> Image.Image:
    def read_slices(window: int, slices: Sequence[int]) -> Iterator[np.ndarray]:
        with open_tomogram(path, window=window) as tomogram:
            yield from (tomogram.read(z, z + 1)[0] for z in slices)

    captions = [f"{index}: {window.describe()}" for index, window in enumerate(header.windows)]
    return draw_time_series(read_slices, header.grid, captions, path.name)
