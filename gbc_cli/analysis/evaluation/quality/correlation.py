"""Resolution by the Fourier shell correlation of two tomograms of one sample."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support

THRESHOLD = 0.5
_FADE = 0.25  # of the way from the middle to the edge


@dataclass(frozen=True, eq=False)
class Correlation:
    """The Fourier shell correlation of two volumes."""

    frequencies: np.ndarray  # of the shells, in cycles a millimetre; the last is Nyquist's
    values: np.ndarray

    @property
    def resolution(self) -> float:
        """The period, in mm, at which it falls through the threshold; infinite if always below.

        A sample may lack some frequencies, so the curve is first made one that never rises.
        """
        from scipy.optimize import isotonic_regression

        falling = isotonic_regression(self.values, weights=self.frequencies, increasing=False).x
        above = int(np.count_nonzero(falling >= THRESHOLD))
        if not above:
            return np.inf
        around = [min(above, len(falling) - 1), above - 1]
        return float(1 / np.interp(THRESHOLD, falling[around], self.frequencies[around]))


def correlate_shells(
    first: np.ndarray, second: np.ndarray, grid: Grid, support: Support
) -> Correlation:
    window = _taper(grid, support)
    a, b = (
        fft.rfftn((half - np.average(half, weights=window).astype(np.float32)) * window)
        for half in (first, second)
    )
    nz, ny, nx = grid.shape
    z, y, x = np.ix_(fft.fftfreq(nz), fft.fftfreq(ny), fft.rfftfreq(nx))
    count = max(int(np.median(grid.shape)) // 2, 1)
    shells = np.rint(2 * count * np.sqrt(z**2 + y**2 + x**2)).astype(np.int32).ravel()

    def summed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(shells, (one * other.conj()).real.ravel(), count + 1)[1 : count + 1]

    values = summed(a, b) / np.maximum(np.sqrt(summed(a, a) * summed(b, b)), 1e-300)
    return Correlation(np.arange(1, count + 1) / (2 * count * grid.spacing[0]), values)


def _taper(grid: Grid, support: Support) -> np.ndarray:
    """Weights that fade at the box's faces and the field of view's rim.

    Both halves would share a sharp edge there.
    """

    def fading(distance: np.ndarray, edge: float) -> np.ndarray:
        inward = np.clip((1 - np.abs(distance) / edge) / _FADE, 0, 1).astype(np.float32)
        return np.asarray(np.sin(np.pi / 2 * inward) ** 2)

    window = fading(support.distance(grid), support.radius)
    for axis, middle, end in zip(grid.mesh(), grid.centre, grid.upper, strict=True):
        window = window * fading(axis - middle, end - middle)
    return window
