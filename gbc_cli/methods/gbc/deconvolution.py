"""The deconvolution T = sinc · sinc · sinc · |ξ| / G."""

from functools import lru_cache

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.filters import filter_window
from gbc_cli.methods.gbc.locus import Locus

_TABLE_STEPS = 1 << 16


@lru_cache(2)
def _inverse_funk(locus: Locus) -> np.ndarray:
    """1 / G, at even steps of sin θ_ξ."""
    sines = np.arange(_TABLE_STEPS + 1) / _TABLE_STEPS
    return (1 / locus.funk_transform(sines)).astype(np.float32)


class Deconvolution:
    """T is even along each axis, so a cosine transform diagonalises it.

    That mirrors the volume at its faces. A Fourier transform would join each face to the opposite
    one, and the step between them would need a thicker halo to fade.
    """

    def __init__(self, backend: Backend, locus: Locus) -> None:
        self._backend = backend
        self._inverse_funk = backend.upload(_inverse_funk(locus))

    def __call__(
        self, volume: Array, grid: Grid, sinc_widths: np.ndarray, window: str = "ramp"
    ) -> None:
        """In place. `sinc_widths` is the paper's l along each axis, and zero for no correction.

        The window acts on |ξ|, so it smooths alike in every direction.
        """
        backend, xp = self._backend, self._backend.xp
        frequencies = [
            np.arange(n) / (2 * n * step) for n, step in zip(grid.shape, grid.spacing, strict=True)
        ]
        sincs = [np.sinc(width * xi) for width, xi in zip(sinc_widths, frequencies, strict=True)]
        xi_z, xi_x, sinc_z, sinc_x = (
            backend.upload(values.astype(np.float32))
            for values in (frequencies[0][:, None], frequencies[2], sincs[0][:, None], sincs[2])
        )
        # The tiny term makes T(0) zero with no division by zero.
        axial_squared = xi_z * xi_z + 1e-30

        nyquist = 0.5 / grid.spacing[0]
        if window != "ramp":
            gains = filter_window(window, np.arange(2 * _TABLE_STEPS) / _TABLE_STEPS)
            gains = backend.upload(gains.astype(np.float32))

        def filter_plane(y: int) -> None:
            plane = volume[:, y]
            lateral_squared = xi_x * xi_x + float(frequencies[1][y]) ** 2
            magnitude = xp.empty_like(plane)
            xp.sqrt(xp.add(axial_squared, lateral_squared, out=magnitude), out=magnitude)
            entry = xp.sqrt(lateral_squared) * _TABLE_STEPS / magnitude + 0.5
            if window != "ramp":
                plane *= gains[(magnitude * (_TABLE_STEPS / nyquist) + 0.5).astype(np.int32)]
            magnitude *= self._inverse_funk[entry.astype(np.int32)]
            magnitude *= sinc_x * float(sincs[1][y])
            magnitude *= sinc_z
            plane *= magnitude

        backend.cosine_transform(volume)
        backend.for_each(filter_plane, range(grid.shape[1]))
        backend.cosine_transform(volume, inverse=True)
