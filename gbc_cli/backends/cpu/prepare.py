"""One frame's whole way to a weighted ideal image, while it is in the cache."""

import numpy as np

from gbc_cli.backends.base import Preparation
from gbc_cli.backends.cpu.correct import correct, needs_correction
from gbc_cli.backends.cpu.lines import guarded_lines
from gbc_cli.backends.cpu.rectify import resample_lines, sum_bins, transpose


class Preparer:
    """Holds scratch images, so each thread needs its own."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self._weights = guarded_lines(1, *preparation.weights.T.shape)[0]
        self._weights[...] = preparation.weights.T
        self._memory = [np.empty(0, np.float32), np.empty(0, np.float32)]

    def __call__(self, frame: np.ndarray, view: int, out: np.ndarray) -> int:
        correction, how = self.preparation.correction, self.preparation.rectification
        rows, repaired = slice(*how.stored_rows[view].tolist()), 0
        if needs_correction(frame, correction, rows):
            corrected = self._scratch(len(frame), frame.shape[1], contiguous=True)
            repaired = correct(frame, correction, view, rows, corrected)
            frame = corrected
        image = frame[rows]

        if how.binning != (1, 1):
            binned = self._scratch(
                *(-(-n // by) for n, by in zip(image.shape, how.binning, strict=True))
            )
            sum_bins(image, how.binning, True, binned)
            image = binned
        if how.sideways[view]:
            image = self._transposed(image)

        first, stop = how.ideal_rows[view].tolist()
        homography = how.homography[view] @ [[1, 0, 0], [0, 1, first], [0, 0, 1]]
        onto = self._copy if how.aligned[view] else self._resample
        onto(image, homography, self._weights[:, first:stop], out[:, first:stop])
        return repaired

    def _copy(self, image: np.ndarray, h: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        (column_step, _, column), (_, row_step, row) = h[:2].astype(int).tolist()
        columns, rows = out.shape
        column = min(column, column + column_step * (columns - 1))
        source = image[row::row_step, column:][:rows, :columns]
        assert source.shape == (rows, columns), "the window lies on the detector"
        transpose(source, weights[::column_step], out[::column_step])

    def _resample(
        self, image: np.ndarray, h: np.ndarray, weights: np.ndarray, out: np.ndarray
    ) -> None:
        g = np.linalg.inv(h)
        crossings = self._scratch(len(image), len(out))
        # A point (c, r) is on ideal column j where g₀·(c, r, 1) = j g₂·(c, r, 1).
        along_rows = [[g[2, 1], -g[0, 1], g[2, 2], -g[0, 2]], [0, 0, -g[2, 0], g[0, 0]]]
        resample_lines(image, np.array(along_rows), None, crossings)
        along_columns = np.column_stack([np.zeros(2), h[1:]])
        resample_lines(self._transposed(crossings), along_columns, weights, out)

    def _transposed(self, image: np.ndarray) -> np.ndarray:
        out = self._scratch(*image.T.shape)
        transpose(image, None, out)
        return out

    def _scratch(self, lines: int, length: int, contiguous: bool = False) -> np.ndarray:
        """Each step reads one buffer and writes the other."""
        self._memory.reverse()
        # An odd number of cache lines, so that a transposition's lines do not evict each other.
        stride = length if contiguous else (length // 16 + 1 | 1) * 16
        if self._memory[0].size < lines * stride:
            self._memory[0] = guarded_lines(1, 1, lines * stride)[0, 0]
        return self._memory[0][: lines * stride].reshape(lines, stride)[:, :length]
