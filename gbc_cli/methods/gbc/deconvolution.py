"""The deconvolution T = sinc · sinc · sinc · |ξ| / G."""

from functools import lru_cache

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.filters import filter_gain
from gbc_cli.methods.gbc.locus import Locus
from gbc_cli.methods.gbc.problem import Problem

_TABLE_STEPS = 1 << 16


def deconvolve(
    problem: Problem, backend: Backend, volume: Array, grid: Grid, filter_name: str = "ramp"
) -> None:
    """Apply T to a volume in place. The filter acts on |ξ|, so it smooths alike in all directions.

    T is even along each axis, so a cosine transform diagonalises it. That mirrors the volume at
    its faces. A Fourier transform would join each face to the opposite one, and the step between
    them would need a thicker halo to fade.
    """
    xp, widths = backend.xp, problem.sinc_widths(grid)
    frequencies = [
        np.arange(n) / (2 * n * step) for n, step in zip(grid.shape, grid.spacing, strict=True)
    ]
    sincs = [np.sinc(width * xi) for width, xi in zip(widths, frequencies, strict=True)]
    xi_z, xi_x, sinc_z, sinc_x = (
        backend.upload(values.astype(np.float32))
        for values in (frequencies[0][:, None], frequencies[2], sincs[0][:, None], sincs[2])
    )
    inverse_G = backend.upload(_tabulate_inverse_funk(problem.locus))
    axial_squared = xi_z * xi_z + 1e-30  # the tiny term makes T(0) zero with no division by zero
    nyquist = 0.5 / grid.spacing[0]
    if filter_name != "ramp":
        gains = filter_gain(filter_name, np.arange(2 * _TABLE_STEPS) / _TABLE_STEPS)
        gains = backend.upload(gains.astype(np.float32))

    def filter_plane(y: int) -> None:
        plane = volume[:, y]
        lateral_squared = xi_x * xi_x + float(frequencies[1][y]) ** 2
        magnitude = xp.empty_like(plane)
        xp.sqrt(xp.add(axial_squared, lateral_squared, out=magnitude), out=magnitude)
        entry = xp.sqrt(lateral_squared) * _TABLE_STEPS / magnitude + 0.5
        if filter_name != "ramp":
            plane *= gains[(magnitude * (_TABLE_STEPS / nyquist) + 0.5).astype(np.int32)]
        magnitude *= inverse_G[entry.astype(np.int32)]
        magnitude *= sinc_x * float(sincs[1][y])
        magnitude *= sinc_z
        plane *= magnitude

    backend.cosine_transform(volume)
    backend.for_each(filter_plane, range(grid.shape[1]))
    backend.cosine_transform(volume, inverse=True)


@lru_cache(2)
def _tabulate_inverse_funk(locus: Locus) -> np.ndarray:
    """1 / G, at even steps of sin θ_ξ."""
    sines = np.arange(_TABLE_STEPS + 1) / _TABLE_STEPS
    return (1 / locus.funk_transform(sines)).astype(np.float32)
