"""Line integrals, as `backends.reference.projectors` defines them."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.backends.cuda.launch import (
    BLOCK,
    Kernels,
    floats,
    in_memory_order,
    ints,
    pieces,
    table,
)
from gbc_cli.backends.cuda.sources import RUN
from gbc_cli.backends.rays import stays_near_level
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.views import Views

# Of a ray in one plane of voxels or one ellipsoid: few enough for a display GPU.
SAMPLES_A_LAUNCH = 2**30
_VIEWS_A_LAUNCH = 32
_UPRIGHT_BLOCK = (8, 32, 1)  # threads along the rows, as the kernel's WEAVE, and along the columns


def project_ellipsoids(
    kernels: Kernels, ellipsoids: np.ndarray, views: Views, rays: int, images: Array
) -> None:
    centres, matrices = ellipsoids[:, :3], ellipsoids[:, 3:12].reshape(-1, 3, 3)

    def shadows(group: slice) -> list[Array]:
        some = views[group]
        source = np.matvec(matrices, some.source[:, None] - centres)[:, :, None]
        ray = np.matvec(matrices[:, None], _directions(some)[:, None])
        vectors = np.concatenate([ray, np.cross(source, ray), source], axis=2)
        values = np.broadcast_to(ellipsoids[:, 12], vectors.shape[:2])
        return [table(np.dstack([vectors.reshape(*values.shape, 21), values]))]

    launch = partial(kernels.launch, "project_ellipsoids")
    _in_bands(launch, views, images, shadows, ints(rays, len(centres)), rays**2 * len(centres))


def project_voxels(
    kernels: Kernels, volume: Array, grid: Grid, views: Views, rays: int, images: Array
) -> None:
    dense, strides = in_memory_order(volume)

    def fans(group: slice) -> list[Array]:
        return [_fans(grid, views[group]), dense]

    launch = partial(kernels.launch, "project_voxels")
    scalars: list[np.generic] = [*ints(rays, *grid.shape), *strides]
    _in_bands(launch, views, images, fans, scalars, rays**2 * max(grid.shape))


def project(
    kernels: Kernels,
    volume: Array,
    grid: Grid,
    detector: IdealDetector,
    ideal: IdealViews,
    images: Array,
    radius: float,
) -> None:
    up, right = detector.tangents()
    views = ideal.as_vectors(detector)

    steepest = min(detector.steepest, np.abs(up).max() + detector.pitch[0])
    if stays_near_level(grid, detector, ideal) and min(grid.shape) > 1:
        dense, strides = in_memory_order(volume)
        spans = _depths_within(radius + 2 * max(grid.spacing[1:]), ideal.radius, right.ravel())

        def fans(group: slice) -> list[Array]:
            return [_fans(grid, views[group]), table(spans[group]), dense]

        def launch(threads: tuple[int, int, int], *arguments: object) -> None:
            count, rows, columns = threads
            weavers = math.ceil(rows / (_UPRIGHT_BLOCK[0] * RUN)) * _UPRIGHT_BLOCK[0]
            threads = count, columns, weavers
            kernels.launch("project_upright", threads, *arguments, block=_UPRIGHT_BLOCK)

        scalars: list[np.generic] = [*ints(*grid.shape), *strides, *floats(steepest)]
        _in_bands(launch, views, images, fans, scalars, max(grid.shape[1:]))
    else:
        project_voxels(kernels, volume, grid, views, 1, images)
        if steepest < np.abs(up).max():
            images *= table(np.abs(up) <= steepest * np.hypot(1, right), np.bool_)


def _depths_within(radius: float, source_radii: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(views, columns, 2): where the rays enter and leave a cylinder about the axis."""
    R, secant_squared = source_radii[:, None], 1 + right**2
    half = np.sqrt(np.maximum(min(radius, 1e15) ** 2 * secant_squared - (R * right) ** 2, 0))
    return np.stack([R - half, R + half], axis=2) / secant_squared[:, None]


def _in_bands(
    launch: Callable[..., None],
    views: Views,
    images: Array,
    subject: Callable[[slice], list[Array]],
    scalars: Sequence[np.generic],
    samples_a_pixel: int,
) -> None:
    """Launch for a few views at a time or, if one is too much, for a band of its rows."""
    rows, columns = views.shape
    most_rows = SAMPLES_A_LAUNCH // (columns * max(samples_a_pixel, 1))
    block_rows = math.lcm(BLOCK[1], _UPRIGHT_BLOCK[0] * RUN)
    for group in pieces(len(views), min(most_rows // rows, _VIEWS_A_LAUNCH)):
        some = views[group]
        arrays = images[group], table(_directions(some)), *subject(group)
        for band in pieces(rows, (most_rows // block_rows + 1) * block_rows):
            threads = (len(some), band.stop - band.start, columns)
            launch(threads, *arrays, *ints(band.start, rows, columns), *scalars)


def _fans(grid: Grid, views: Views) -> Array:
    """The kernels' `Fan` for each view."""
    vectors = np.hstack([(views.source - grid.origin[::-1])[:, None], _directions(views)])
    return table(vectors / grid.spacing[::-1], np.float64)


def _directions(views: Views) -> np.ndarray:
    """(views, 3, 3), laid out as the kernels' `Field`."""
    return np.stack([views.centre - views.source, views.u, views.v], axis=1)
