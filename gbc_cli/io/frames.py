"""The protocol behind which every projection format is read, and stacks made from other stacks."""

import threading
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np


class Frames(Protocol):
    """A stack of images on disk. `read` may be called from several threads at once.

    `projections/formats.py` chooses the reader, and `scan/opening.py` wraps it in a `Selection`.
    A stack may also have `encoded` and `buffer_bytes`: see `is_encoded` and `buffer_bytes`.
    """

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of frames, and the rows and columns of each."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the pixels, as stored but in this machine's byte order."""

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        """Fill `out` with consecutive rows of one frame, in the units in which they are stored.

        `out` is a C-contiguous array [row, column] of any numeric type, as wide as the frame.
        """

    def close(self) -> None:
        """Release files and buffers. Reading may go on afterwards."""


def is_encoded(frames: Frames) -> bool:
    """Whether reading a few rows costs about as much as decoding the whole frame."""
    return getattr(frames, "encoded", False)


def buffer_bytes(frames: Frames) -> int:
    """The memory that a stack holds between reads, in bytes."""
    return getattr(frames, "buffer_bytes", 0)


def read_frame(frames: Frames, index: int, rows: slice = slice(None)) -> np.ndarray:
    """Read some rows of a frame into a new array [row, column] of the stack's own type."""
    out = np.empty((len(range(frames.shape[1])[rows]), frames.shape[2]), frames.dtype)
    frames.read(int(index), rows, out)
    return out


class Derived:
    """The base of a stack that takes its pixels from another."""

    def __init__(self, whole: Frames) -> None:
        self._whole = whole
        self.shape, self.dtype = whole.shape, whole.dtype
        self.encoded, self.buffer_bytes = is_encoded(whole), buffer_bytes(whole)

    def close(self) -> None:
        self._whole.close()


class Selection(Derived):
    """Some frames of a stack, and a rectangle of each."""

    def __init__(
        self,
        whole: Frames,
        indices: np.ndarray | range | None = None,
        rows: range | None = None,
        columns: range | None = None,
    ) -> None:
        super().__init__(whole)
        self._indices = range(whole.shape[0]) if indices is None else indices
        self._rows = rows or range(whole.shape[1])
        self._columns = columns or range(whole.shape[2])
        self.shape = (len(self._indices), len(self._rows), len(self._columns))

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        wanted, width = self._rows[rows], self._whole.shape[2]
        wide = out if len(self._columns) == width else np.empty((len(wanted), width), self.dtype)
        self._whole.read(int(self._indices[index]), slice(wanted.start, wanted.stop), wide)
        if wide is not out:
            out[...] = wide[:, self._columns.start : self._columns.stop]


class Converted(Derived):
    """A stack with other values. `convert` maps the stored pixels [row, column] to them."""

    def __init__(
        self, whole: Frames, dtype: type, convert: Callable[[np.ndarray, slice], np.ndarray]
    ) -> None:
        super().__init__(whole)
        self.dtype, self._convert = np.dtype(dtype), convert

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        out[...] = self._convert(read_frame(self._whole, index, rows), rows)


def rescale(frames: Frames, scale: float, offset: float) -> Frames:
    """Wrap a stack so that it gives scale × stored + offset, as float32."""
    if (scale, offset) == (1, 0):
        return frames
    return Converted(frames, np.float32, lambda stored, _: stored * float(scale) + float(offset))


class Joined:
    """A stack made of the frames of others, of which only the latest stay open.

    Frame i is frame `places[i, 1]` of part `places[i, 0]`.
    """

    _KEPT_OPEN = 2

    def __init__(self, parts: Sequence[Frames], places: np.ndarray) -> None:
        self._parts, self._places = parts, places
        self.shape = (len(places), *parts[0].shape[1:])
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.encoded = any(map(is_encoded, parts))
        self.buffer_bytes = sum(sorted(map(buffer_bytes, parts))[-self._KEPT_OPEN :])
        self._lock = threading.Lock()
        self._open: list[int] = []

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        part, within = self._places[index].tolist()
        with self._lock:
            if part not in self._open:
                self._open.append(part)
            if len(self._open) > self._KEPT_OPEN:
                self._parts[self._open.pop(0)].close()
        self._parts[part].read(within, rows, out)

    def close(self) -> None:
        for part in self._parts:
            part.close()


def concatenate(parts: Sequence[Frames]) -> Frames:
    """Join stacks whose frames have the same shape, one after another."""
    places = [(n, index) for n, part in enumerate(parts) for index in range(part.shape[0])]
    return Joined(parts, np.array(places))
