"""What every format of tomogram provides, for writing and for reading."""

import logging
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.io.tomograms.header import Header, Scaling

log = logging.getLogger(__name__)

# Takes the index of a slice and its voxels [y, x], C-contiguous and of the header's type.
WriteSlice = Callable[[int, np.ndarray], object]


@dataclass(frozen=True)
class PartialOutput(ABC):
    """An incomplete tomogram, whose slices any worker can write at their final place.

    Each format is a subclass.
    """

    path: Path
    header: Header
    window: int = 0  # the time window to which the numbers of slices refer
    chunk_depth: ClassVar[int] = 1  # how many slices can only be written together
    bytes_per_slice: ClassVar[int] = 256  # of disk, beside the voxels

    @contextmanager
    def open_writer(self, shared: bool) -> Iterator[Callable[[int, np.ndarray], int]]:
        """Yield a function that writes a slice in 1/mm, and returns how many voxels it clipped.

        The slices are on the disk when the block ends. `shared` says that other processes, perhaps
        on other machines, write to the tomogram as well.
        """
        scaling, dtype = self.header.scaling, self.header.dtype

        def write(index: int, image: np.ndarray) -> int:
            image, clipped = scaling.quantise(image, dtype) if scaling else (image, 0)
            write_stored(index, np.ascontiguousarray(image, dtype))
            return clipped

        with self._open_storage(shared) as write_stored:
            yield write

    def whole_chunks(self, slices: range) -> range:
        """Those of the slices that fill whole chunks, and so can be written by themselves."""
        start = math.ceil(slices.start / self.chunk_depth) * self.chunk_depth
        is_top = slices.stop == self.header.grid.shape[0]
        return range(start, slices.stop if is_top else slices.stop - slices.stop % self.chunk_depth)

    @abstractmethod
    def create(self) -> None:
        """Write everything but the voxels."""

    @abstractmethod
    def _open_storage(self, shared: bool) -> AbstractContextManager[WriteSlice]:
        """Do the work of `open_writer`, for slices that are already of the stored type."""

    @abstractmethod
    def update_header(self) -> None:
        """Replace the stored config and notes, once every slice is written."""

    @abstractmethod
    def holds(self, slices: range) -> bool:
        """Whether the files to which these slices were written are still there, and whole."""

    @staticmethod
    def levels(grid: Grid) -> list[Grid]:
        """The grids on which the volume is stored, finest first."""
        return [grid]


class Tomogram(ABC):
    """An open volume [z, y, x], ours or another program's, or one window of a time series.

    `grid` and `support` are None unless the file is ours, and `spacing` (z, y, x in mm) unless it
    is stated. An axis that is `backwards`, or has a negative step, is read the right way round.
    """

    def __init__(
        self,
        path: Path,
        shape: Shape,
        header: Header | None,
        steps: tuple[float, ...] | None = None,
        scaling: Scaling | None = None,
        backwards: tuple[bool, ...] = (False, False, False),
    ) -> None:
        self.path, self.shape, self._scaling = path, shape, scaling
        self.config_text = header.config_text if header else ""
        self.notes = header.notes if header else {}
        self.windows = header.windows if header else ()  # all those of the file
        if header and header.grid.shape != shape:
            log.warning(
                "%s was written with the shape %s but now has %s, so its position is unknown",
                path,
                header.grid.shape,
                shape,
            )
            header = None
        self.grid = header.grid if header else None
        self.support = header.support if header else None
        self._backwards = np.not_equal(backwards, np.less(steps or 1, 0))
        z, y, x = map(abs, steps or (0.0, 0.0, 0.0))
        stated = (z, y, x) if min(z, y, x) > 0 else None
        self.spacing = self.grid.spacing if self.grid else stated

    def read(self, start: int, stop: int, rows: slice = slice(None)) -> np.ndarray:
        """Read a run of slices, or a run of their rows, as float32 in 1/mm."""
        z, y = self._stored_range(0, slice(start, stop)), self._stored_range(1, rows)
        slab = np.empty((len(z), len(y), self.shape[2]), np.float32)
        if slab.size:
            with report_read_errors(self.path):
                self._read_stored(z, slice(y.start, y.stop), slab)
        if self._scaling:
            slab *= self._scaling.scale
            slab += self._scaling.offset
        return np.ascontiguousarray(np.flip(slab, tuple(np.flatnonzero(self._backwards))))

    def close(self) -> None:  # noqa: B027
        """Release any files that are held open."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def _read_stored(self, slices: range, rows: slice, out: np.ndarray) -> None:
        """Fill `out` [z, y, x] with the values as they are stored."""

    def _stored_range(self, axis: int, part: slice) -> range:
        length = self.shape[axis]
        run = range(length)[part]
        return range(length - run.stop, length - run.start) if self._backwards[axis] else run


def choose_window(path: Path, header: Header | None, window: int | None) -> tuple[int, ...]:
    """The index of a window among a file's voxels, which is empty if they have no time axis."""
    if not (header and header.windows):
        return ()
    if window is None:
        raise InputError(
            f"{path} is a time series (reconstruction.time_windows), and one volume is needed "
            "here; reconstruct a window alone, by giving its views as projections.views"
        )
    return (range(len(header.windows))[window],)


@contextmanager
def report_read_errors(path: Path) -> Iterator[None]:
    """Turn a library's failure to read a file into one message."""
    try:
        yield
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from error
