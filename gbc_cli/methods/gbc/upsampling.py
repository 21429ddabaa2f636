"""Cubic interpolation of a coarse volume onto a fine one, a plane at a time."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support

_PLANES_A_TASK = 48


def combine_upsampled(
    backend: Backend,
    combine: Callable[[Array, Array], object],
    fine: Array,
    fine_grid: Grid,
    coarse: Array,
    coarse_grid: Grid,
) -> None:
    """Apply an in-place operator, such as `iadd`, to `fine` and the interpolated `coarse`."""

    def use(y: int, plane: Array) -> None:
        combine(fine[:, y], plane)

    _interpolate_planes(backend, use, fine, fine_grid, coarse, coarse_grid)


def fill_outside(
    backend: Backend, kept: Support, fine: Array, fine_grid: Grid, coarse: Array, coarse_grid: Grid
) -> None:
    """Replace the voxels outside `kept`. Fading from one to the other would only be less exact."""
    z, y, x = (fine_grid.axis(n) - kept.centre[n] for n in range(3))
    across = x**2 + kept.is_ball * z[:, None] ** 2
    across[np.abs(z) > kept.height / 2 * (1 - 1e-5)] = np.inf
    squared = backend.xp.empty_like(fine[:, 0])
    squared[...] = backend.upload(across.astype(np.float32))
    # Rounding must not keep a voxel that a back end has skipped.
    room = (kept.radius**2 * (1 - 1e-5) - y**2).tolist()

    def use(y: int, plane: Array) -> None:
        fine[:, y] = backend.xp.where(squared <= room[y], fine[:, y], plane)

    _interpolate_planes(backend, use, fine, fine_grid, coarse, coarse_grid)


def _interpolate_planes(
    backend: Backend,
    use: Callable[[int, Array], None],
    fine: Array,
    fine_grid: Grid,
    coarse: Array,
    coarse_grid: Grid,
) -> None:
    """Interpolate each plane of constant y, and pass it to `use`.

    The deconvolution would turn the kinks of linear interpolation into a visible lattice.
    """
    along_z, along_y, along_x = (_taps(fine_grid, coarse_grid, axis) for axis in range(3))
    z_taps = [(backend.upload(at), backend.upload(weight[:, None])) for at, weight in along_z]
    x_taps = [(backend.upload(at), backend.upload(weight)) for at, weight in along_x]

    def combine_planes(start: int) -> None:
        @lru_cache(4)
        def stretch_plane(y: int) -> Array:
            plane: Array = sum(coarse[:, y][at] * weight for at, weight in z_taps)
            # In the fine volume's memory order, whatever that is.
            result = backend.xp.empty_like(fine[:, 0])
            result[...] = sum(plane[:, at] * weight for at, weight in x_taps)
            return result

        for y in range(start, min(start + _PLANES_A_TASK, fine_grid.shape[1])):
            terms = (stretch_plane(int(at[y])) * float(weight[y]) for at, weight in along_y)
            plane = next(terms)
            for term in terms:
                plane += term
            use(y, plane)

    backend.for_each(combine_planes, range(0, fine_grid.shape[1], _PLANES_A_TASK))


def _taps(fine: Grid, coarse: Grid, axis: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The indices and weights of Keys' cubic."""
    last = coarse.shape[axis] - 1
    position = np.clip((fine.axis(axis) - coarse.origin[axis]) / coarse.spacing[axis], 0, last)
    below, t = np.divmod(position, 1)
    s = 1 - t
    weights = -t * s * s / 2, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -t * t * s / 2
    return [
        (np.clip(below + offset, 0, last).astype(np.int32), weight.astype(np.float32))
        for offset, weight in enumerate(weights, -1)
    ]
