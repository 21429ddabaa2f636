"""Rows of frames kept in memory, for work that asks for much the same ones many times."""

import threading

import numpy as np

from gbc_cli.io.frames import Derived, Frames, read_frame

_MARGIN = 12  # rows on each side, so that a slightly different geometry finds its own there too


class KeptRows(Derived):
    """A stack that keeps one band of each frame that it has read, while all fit in `room` bytes."""

    def __init__(self, frames: Frames) -> None:
        super().__init__(frames)
        self.encoded = False  # or a second cache would be put on top of this one
        self.room = 0
        self._bands: dict[int, tuple[int, np.ndarray]] = {}  # the first row, and the pixels
        self._lock = threading.Lock()

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        start, stop, _ = rows.indices(self.shape[1])
        first, band = self._bands.get(index, (start, out[:0]))
        if not first <= start <= stop <= first + len(band):
            end = min(max(stop + _MARGIN, first + len(band)), self.shape[1])
            first = max(min(start - _MARGIN, first), 0)
            if not self._reserve((end - first - len(band)) * self.shape[2] * self.dtype.itemsize):
                self._whole.read(index, rows, out)
                return
            band = read_frame(self._whole, index, slice(first, end))
            self._bands[index] = first, band
        out[...] = band[start - first : stop - first]

    def _reserve(self, size: int) -> bool:
        with self._lock:
            if size > self.room:
                return False
            self.room -= size
        return True
