"""Frames that can only be read several at a time: from shared chunks, or from sinograms."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from gbc_cli.io.frames import Derived, Frames, buffer_bytes
from gbc_cli.system import machine

BUFFER_BYTES = 128 * 2**20
_BANDS = 16  # a block is loaded in up to this many pieces, which threads share out

Load = Callable[[slice, slice], np.ndarray]  # loads those frames and rows: [frame, row, column]


class BlockReader:
    """A reader of frames that are stored together, which holds the latest blocks in memory.

    `unit` is how many frames and rows are stored together. Each band of a block is loaded once,
    by the first thread to want it. A thread that would have to wait for another loads the same
    band of a later block instead.
    """

    def __init__(
        self, load: Load, shape: tuple[int, int, int], dtype: np.dtype, unit: tuple[int, int]
    ) -> None:
        count, rows, columns = shape
        frame_bytes = rows * columns * dtype.itemsize
        self._load, self._rows = load, rows
        self.depth = min(unit[0], count, max(BUFFER_BYTES // 2 // frame_bytes, 1))
        self._band_rows = unit[1] * math.ceil(rows / (_BANDS * unit[1]))
        self._block_count = math.ceil(count / self.depth)
        fitting = BUFFER_BYTES // (self.depth * frame_bytes)
        self._blocks_kept = min(max(fitting, 2), machine.allowed_cores() + 2, self._block_count)
        self.buffer_bytes = self._blocks_kept * self.depth * frame_bytes
        self._lock = threading.Lock()
        self._bands: dict[tuple[int, int], Future[np.ndarray]] = {}

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        start, stop, _ = rows.indices(self._rows)
        block, within = divmod(index, self.depth)
        tops = range(start - start % self._band_rows, stop, self._band_rows)
        bands = [self._claim(block, top) for top in tops]
        for top, band in zip(tops, bands, strict=True):
            for later in range(block + 1, min(block + self._blocks_kept - 1, self._block_count)):
                if not band.done():
                    self._claim(later, top)
            low, high = max(top, start), min(top + self._band_rows, stop)
            out[low - start : high - start] = band.result()[within, low - top : high - top]

    def clear(self) -> None:
        with self._lock:
            self._bands.clear()

    def _claim(self, block: int, top: int) -> "Future[np.ndarray]":
        """Load a band, unless another thread has begun to."""
        with self._lock:
            if band := self._bands.get((block, top)):
                return band
            band = self._bands[block, top] = Future()
            if len(self._bands) > self._blocks_kept * math.ceil(self._rows / self._band_rows):
                del self._bands[next(iter(self._bands))]
        frames = slice(block * self.depth, (block + 1) * self.depth)
        try:
            band.set_result(self._load(frames, slice(top, top + self._band_rows)))
        except BaseException as error:
            band.set_exception(error)  # for whoever needs this band
            if not isinstance(error, Exception):
                raise
        return band


class FromSinograms(Derived):
    """The views in a stack whose images are each one detector row of every view."""

    def __init__(self, sinograms: Frames) -> None:
        super().__init__(sinograms)
        rows, views, columns = sinograms.shape
        self.shape, self.encoded = (views, rows, columns), True
        self._blocks = BlockReader(self._load, self.shape, self.dtype, (views, 1))
        self.buffer_bytes = self._blocks.buffer_bytes + buffer_bytes(sinograms)
        self.read = self._blocks.read

    def close(self) -> None:
        self._blocks.clear()
        super().close()

    def _load(self, views: slice, rows: slice) -> np.ndarray:
        wanted, images = range(self.shape[0])[views], range(self.shape[1])[rows]
        block = np.empty((len(images), len(wanted), self.shape[2]), self.dtype)
        for index, image in zip(images, block, strict=True):
            self._whole.read(index, slice(wanted.start, wanted.stop), image)
        return block.swapaxes(0, 1)
