"""The few pixels around each end of a line, which are all that is kept of the frames."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The numbers of some views, and their line integrals.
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
    pixels: np.ndarray  # (samples, side, side), blurred
    start: np.ndarray  # (samples, 2): the row and column in its patch that each was cut around

    @classmethod
    def cut(cls, images: Images, views: np.ndarray, positions: np.ndarray) -> Self:
        """One for each view and position. Beyond its edges an image repeats them."""
        corners = np.floor(positions).astype(int) - REACH - 1
        span = np.arange(_BLURRING.shape[1]) - len(_BLUR) // 2
        pixels = np.empty((len(views), _SIDE, _SIDE), np.float32)
        for numbers, batch in images:
            place = np.full(max(views.max(initial=0), numbers.max()) + 1, -1)
            place[numbers] = range(len(numbers))
            here = np.flatnonzero(place[views] >= 0)
            rows, columns = (
                np.clip(corners[here, axis, None] + span, 0, batch.shape[1 + axis] - 1)
                for axis in (0, 1)
            )
            raw = batch[place[views[here], None, None], rows[:, :, None], columns[:, None]]
            pixels[here] = _BLURRING @ raw @ _BLURRING.T
        return cls(pixels, (positions - corners).astype(np.float32))

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.pixels[which], self.start[which])

    def sample(self, shift: np.ndarray) -> np.ndarray:
        """(samples, 3, 3): entry [i, j] is differentiated i times by row and j times by column."""
        position = np.clip(self.start + shift, 1, _SIDE - 2.001)
        whole = position.astype(np.int32)
        fraction = (position - whole).astype(np.float32).ravel()
        powers = np.stack([np.ones_like(fraction), fraction, fraction**2, fraction**3], axis=1)
        weights = (powers @ _SPLINE_AND_DERIVATIVES).reshape(-1, 2, 3, 4)
        squares = sliding_window_view(self.pixels, (4, 4), axis=(1, 2))
        near = squares[np.arange(len(whole)), whole[:, 0] - 1, whole[:, 1] - 1]
        return weights[:, 0] @ near @ weights[:, 1].mT
