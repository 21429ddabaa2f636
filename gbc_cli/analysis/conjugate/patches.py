"""The few pixels around each conjugate ray, which are all that is kept of the frames."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The numbers of some consecutive views, and their line integrals.
Images = Iterable[tuple[np.ndarray, np.ndarray]]

REACH = 2  # pixels that a sample may move within its patch
_SIDE = 2 * REACH + 4
# Interpolation averages more noise away between pixels than on them, which would draw the fit
# there. After this blur it makes no difference.
_BLUR = np.array([1, 8, 14, 8, 1], np.float32) / 32
_BLURRING = np.stack([np.convolve(row, _BLUR) for row in np.eye(_SIDE, dtype=np.float32)])
# A cubic B-spline's four weights, as polynomials in the fraction: rising powers down the rows.
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_DERIVATIVE = np.diag([1, 2, 3], 1)
_SPLINE_AND_DERIVATIVES = np.hstack(
    [_SPLINE, _DERIVATIVE @ _SPLINE, _DERIVATIVE @ _DERIVATIVE @ _SPLINE]
).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Patches:
    """Small squares of blurred line integrals, which can be sampled between their pixels."""

    pixels: np.ndarray  # (samples, side, side), blurred
    start: np.ndarray  # (samples, 2): the row and column in its patch that each was cut around

    @classmethod
    def around(cls, positions: np.ndarray) -> Self:
        """Allocate a patch for each (row, column), to be filled by `fill`."""
        start = (positions.reshape(-1, 2) % 1 + REACH + 1).astype(np.float32)
        return cls(np.empty((len(start), _SIDE, _SIDE), np.float32), start)

    @classmethod
    def cut(cls, images: Images, views: np.ndarray, positions: np.ndarray) -> Self:
        """Cut a patch from the images for each view and its (row, column)."""
        patches = cls.around(positions)
        for numbers, batch in images:
            patches.fill(numbers, batch, views, positions)
        return patches

    def fill(
        self, numbers: np.ndarray, batch: np.ndarray, views: np.ndarray, positions: np.ndarray
    ) -> None:
        """Fill the patches that lie in a batch of images. Pixels repeat beyond the edges."""
        views = views.ravel()
        here = np.flatnonzero((views >= numbers[0]) & (views <= numbers[-1]))
        corners = np.floor(positions.reshape(-1, 2)[here]).astype(int) - REACH - 1
        span = np.arange(_BLURRING.shape[1]) - len(_BLUR) // 2
        rows, columns = (
            np.clip(corners[:, axis, None] + span, 0, batch.shape[1 + axis] - 1) for axis in (0, 1)
        )
        rows += (views[here, None] - numbers[0]) * batch.shape[1]
        raw = batch.ravel().take(rows[:, :, None] * batch.shape[2] + columns[:, None])
        across = (raw.reshape(-1, len(span)) @ _BLURRING.T).reshape(-1, len(span), _SIDE)
        self.pixels[here] = _BLURRING @ across

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.pixels[which], self.start[which])

    def sample(self, shift: np.ndarray, order: int = 2) -> np.ndarray:
        """Interpolate each patch and its derivatives, `shift` pixels from where it was cut.

        Element [n, i, j] is sample n, differentiated i times by row and j times by column.
        """
        position = np.clip(self.start + shift, 1, _SIDE - 2.001)
        whole = position.astype(np.int32)
        fraction = (position - whole).astype(np.float32).ravel()
        square = fraction * fraction
        powers = np.stack([np.ones_like(fraction), fraction, square, square * fraction], axis=1)
        weights = (powers @ _SPLINE_AND_DERIVATIVES[:, : 4 * order + 4]).reshape(
            -1, 2, order + 1, 4
        )
        squares = sliding_window_view(self.pixels, (4, 4), axis=(1, 2))
        near = squares[np.arange(len(whole)), whole[:, 0] - 1, whole[:, 1] - 1]
        return weights[:, 0] @ near @ weights[:, 1].mT
