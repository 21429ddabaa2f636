"""Preparation on the CPU, which takes one frame through every step while it is in the cache."""

import math

import numpy as np

from gbc_cli.backends.base import Preparation
from gbc_cli.backends.cpu.correct import correct, needs_correction
from gbc_cli.backends.cpu.lines import CACHE_LINE, guarded_lines
from gbc_cli.backends.cpu.rectify import resample_lines, sum_bins, transpose


class Preparer:
    """Turns frames into weighted ideal images. Each thread needs its own, for its work arrays."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self._weights = guarded_lines(1, *preparation.weights.T.shape)[0]
        self._weights[...] = preparation.weights.T
        self._memory = [np.empty(0, np.float32), np.empty(0, np.float32)]

    def __call__(self, frame: np.ndarray, view: int, out: np.ndarray) -> int:
        """Fill `out` [column, row] from a frame [row, column]. Returns the pixels repaired."""
        correction, rectification = self.preparation.correction, self.preparation.rectification
        rows = slice(*rectification.stored_rows[view].tolist())
        repaired = 0
        if needs_correction(frame, correction, rows):
            corrected = self._scratch(len(frame), frame.shape[1], contiguous=True)
            repaired = correct(frame, correction, view, rows, corrected)
            frame = corrected
        image = frame[rows]

        if rectification.binning != (1, 1):
            (height, width), (by_row, by_column) = image.shape, rectification.binning
            binned = self._scratch(math.ceil(height / by_row), math.ceil(width / by_column))
            sum_bins(image, rectification.binning, True, binned)
            image = binned
        if rectification.sideways[view]:
            image = self._transpose(image)

        first, stop = rectification.ideal_rows[view].tolist()
        homography = rectification.homography[view] @ [[1, 0, 0], [0, 1, first], [0, 0, 1]]
        rectify = self._copy if rectification.aligned[view] else self._resample
        rectify(image, homography, self._weights[:, first:stop], out[:, first:stop])
        return repaired

    def _copy(self, image: np.ndarray, h: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        """Rectify an image whose pixels are those of the ideal detector, perhaps flipped."""
        (column_step, _, column), (_, row_step, row) = h[:2].astype(int).tolist()
        columns, rows = out.shape
        column = min(column, column + column_step * (columns - 1))
        source = image[row::row_step, column:][:rows, :columns]
        assert source.shape == (rows, columns), "the ideal detector lies within the real one"
        transpose(source, weights[::column_step], out[::column_step])

    def _resample(
        self, image: np.ndarray, h: np.ndarray, weights: np.ndarray, out: np.ndarray
    ) -> None:
        """Rectify an image by the homography `h`, along its rows and then along its columns."""
        g = np.linalg.inv(h)
        crossings = self._scratch(len(image), len(out))
        # A point (c, r) is on ideal column j where g₀·(c, r, 1) = j g₂·(c, r, 1).
        along_rows = [[g[2, 1], -g[0, 1], g[2, 2], -g[0, 2]], [0, 0, -g[2, 0], g[0, 0]]]
        resample_lines(image, np.array(along_rows), None, crossings)
        along_columns = np.column_stack([np.zeros(2), h[1:]])
        resample_lines(self._transpose(crossings), along_columns, weights, out)

    def _transpose(self, image: np.ndarray) -> np.ndarray:
        out = self._scratch(*image.T.shape)
        transpose(image, None, out)
        return out

    def _scratch(self, lines: int, length: int, contiguous: bool = False) -> np.ndarray:
        """A work image. Two buffers take turns, so that a step reads one and writes the other."""
        self._memory.reverse()
        # An odd number of cache lines, so that a transposition's lines do not evict each other.
        stride = length if contiguous else ((length // CACHE_LINE + 1) | 1) * CACHE_LINE
        if self._memory[0].size < lines * stride:
            self._memory[0] = guarded_lines(1, 1, lines * stride)[0, 0]
        return self._memory[0][: lines * stride].reshape(lines, stride)[:, :length]
