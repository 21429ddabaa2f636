"""The protocol behind which every projection format is read."""

from typing import Protocol

import numpy as np


class Frames(Protocol):
    """A stack of images on disk. `read` may be called from several threads at once."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Frames, rows, columns."""

    @property
    def dtype(self) -> np.dtype:
        """As stored, but in this machine's byte order."""

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        """Fill `out`, a C-contiguous array of any numeric type, with those rows of a frame."""

    def close(self) -> None: ...


def is_encoded(frames: Frames) -> bool:
    """Whether reading a few rows costs about as much as decoding the whole frame."""
    return getattr(frames, "encoded", False)


class Selection:
    """Some frames of a stack, and a rectangle of each."""

    def __init__(
        self,
        whole: Frames,
        indices: np.ndarray | range | None = None,
        rows: range | None = None,
        columns: range | None = None,
    ) -> None:
        self._whole = whole
        self._indices = range(whole.shape[0]) if indices is None else indices
        self._rows = rows or range(whole.shape[1])
        self._columns = columns or range(whole.shape[2])
        self.shape = (len(self._indices), len(self._rows), len(self._columns))
        self.dtype = whole.dtype
        self.buffer_bytes: int = getattr(whole, "buffer_bytes", 0)  # held between reads
        self.encoded = is_encoded(whole)

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        wanted, width = self._rows[rows], self._whole.shape[2]
        wide = out if len(self._columns) == width else np.empty((len(wanted), width), self.dtype)
        self._whole.read(int(self._indices[index]), slice(wanted.start, wanted.stop), wide)
        if wide is not out:
            out[...] = wide[:, self._columns.start : self._columns.stop]

    def close(self) -> None:
        self._whole.close()
