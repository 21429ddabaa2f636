"""Trilinear interpolation of a coarse volume onto a fine one, a plane at a time."""

from collections.abc import Callable

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid


def combine_upsampled(
    backend: Backend,
    combine: Callable[[Array, Array], object],
    fine: Array,
    fine_grid: Grid,
    coarse: Array,
    coarse_grid: Grid,
) -> None:
    """Apply an in-place operator such as `operator.iadd` to `fine` and the interpolated `coarse`."""
    along_z, (below, above, fractions), along_x = (
        _neighbours(fine_grid, coarse_grid, axis) for axis in range(3)
    )
    z0, z1, fz, x0, x1, fx = map(backend.upload, (*along_z, *along_x))

    def stretched(y: int) -> Array:
        plane = coarse[:, y]
        plane = plane[z0] + fz[:, None] * (plane[z1] - plane[z0])
        # In the fine volume's memory order, whatever that is.
        result = backend.xp.empty_like(fine[:, 0])
        result[...] = plane[:, x0] + fx * (plane[:, x1] - plane[:, x0])
        return result

    def between_planes(first: int) -> None:
        rows = np.flatnonzero(below == first).tolist()
        start = stretched(first)
        slope = stretched(int(above[rows[0]])) - start
        for y in rows:
            combine(fine[:, y], start + float(fractions[y]) * slope)

    backend.each(between_planes, np.unique(below).tolist())


def _neighbours(fine: Grid, coarse: Grid, axis: int) -> tuple[np.ndarray, ...]:
    last = coarse.shape[axis] - 1
    position = np.clip((fine.axis(axis) - coarse.origin[axis]) / coarse.spacing[axis], 0, last)
    below = position.astype(np.int32)
    return below, np.minimum(below + 1, last), (position - below).astype(np.float32)
