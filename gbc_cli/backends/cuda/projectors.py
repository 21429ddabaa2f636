"""The launches of project.cu: line integrals, and their transpose."""

import math
from collections.abc import Iterator

import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.backends.cuda.launch import BLOCK, Kernels, in_memory_order, ints, pieces, table
from gbc_cli.backends.cuda.sources import RUN
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.views import Views

# A sample is one ray in one plane of voxels or in one ellipsoid. A display GPU allows this many.
SAMPLES_A_LAUNCH = 2**30
_VIEWS_A_LAUNCH = 32
_UPRIGHT_BLOCK = (8, 32, 1)  # threads along the rows, as the kernel's WEAVE, and along the columns


def project(kernels: Kernels, rays: Rays, volume: Array, images: Array) -> None:
    """Overwrite images [view, row, column] with the line integrals of a volume [z, y, x]."""
    if rays.upright and min(rays.grid.shape) > 1:
        _project_upright(kernels, rays, volume, images)
    else:
        _follow_rays(kernels, "project_voxels", rays, volume, images)


def project_transposed(kernels: Kernels, rays: Rays, images: Array, volume: Array) -> None:
    """Add the transpose of `project`, applied to the images, to the volume, by atomic sums."""
    _follow_rays(kernels, "project_transposed", rays, volume, images)


def _follow_rays(kernels: Kernels, name: str, rays: Rays, volume: Array, images: Array) -> None:
    """Launch one of the two kernels that have a thread for each ray."""
    dense, strides = in_memory_order(volume)
    window, (_, y_bias, z_bias) = table(rays.window, np.int32), rays.axis_bias
    scalars = *ints(*rays.grid.shape), *strides, np.float64(y_bias), np.float64(z_bias)
    for group, bands in _launches(rays.views, max(rays.grid.shape)):
        some = rays[group]
        geometry = table(_directions(some.views)), table(some.in_voxels(), np.float64), window
        for band in bands:
            threads = len(some.views), band.stop - band.start, rays.views.shape[1]
            sizes = ints(band.start, *rays.views.shape)
            kernels.launch(name, threads, images[group], *geometry, dense, *sizes, *scalars)


def _project_upright(kernels: Kernels, rays: Rays, volume: Array, images: Array) -> None:
    dense, strides = in_memory_order(volume)
    window, weave = table(rays.window, np.int32), _UPRIGHT_BLOCK[0]
    scalars = *ints(*rays.grid.shape), *strides, np.float64(rays.axis_bias[1])
    for group, bands in _launches(rays.views, max(rays.grid.shape[1:])):
        some = rays[group]
        geometry = table(_directions(some.views)), table(some.in_voxels(), np.float64), window
        arrays = images[group], *geometry, table(_spans_in_cylinder(some)), dense
        for band in bands:
            weavers = math.ceil((band.stop - band.start) / (weave * RUN)) * weave
            threads = len(some.views), rays.views.shape[1], weavers
            arguments = *arrays, *ints(band.start, *rays.views.shape), *scalars
            kernels.launch("project_upright", threads, *arguments, block=_UPRIGHT_BLOCK)


def _spans_in_cylinder(rays: Rays) -> np.ndarray:
    """Where each column's rays enter and leave the cylinder, as (views, columns, 2).

    The unit is the way from the source to the pixel.
    """
    views, (x, y, radius) = rays.views, rays.cylinder
    reach = min(radius + 2 * max(rays.grid.spacing[1:]), 1e12)
    column = np.arange(views.shape[1])[:, None] - (views.shape[1] - 1) / 2
    paths = (views.centre - views.source)[:, None, :2] + column * views.u[:, None, :2]
    inward = (x, y) - views.source[:, None, :2]
    squared = np.vecdot(paths, paths)
    middle = np.vecdot(inward, paths) / squared
    half = np.sqrt(np.maximum(middle**2 + (reach**2 - np.vecdot(inward, inward)) / squared, 0))
    return np.stack([middle - half, middle + half], axis=2)


def project_ellipsoids(
    kernels: Kernels, ellipsoids: np.ndarray, views: Views, rays: int, images: Array
) -> None:
    """Overwrite images [view, row, column], making a pixel the mean of rays × rays rays."""
    centres, matrices = ellipsoids[:, :3], ellipsoids[:, 3:12].reshape(-1, 3, 3)
    for group, bands in _launches(views, rays**2 * len(centres)):
        some = views[group]
        source = np.matvec(matrices, some.source[:, None] - centres)[:, :, None]
        ray = np.matvec(matrices[:, None], _directions(some)[:, None])
        vectors = np.concatenate([ray, np.cross(source, ray), source], axis=2)
        values = np.broadcast_to(ellipsoids[:, 12], vectors.shape[:2])
        shadows = np.dstack([vectors.reshape(*values.shape, 21), values])
        arrays = images[group], table(_directions(some)), table(shadows)
        for band in bands:
            threads = len(some), band.stop - band.start, views.shape[1]
            sizes = ints(band.start, *views.shape, rays, len(centres))
            kernels.launch("project_ellipsoids", threads, *arrays, *sizes)


def _launches(views: Views, samples_a_pixel: int) -> Iterator[tuple[slice, Iterator[slice]]]:
    """Cut the work into groups of a few views and, if one view is too much, into bands of rows."""
    rows, columns = views.shape
    most_rows = SAMPLES_A_LAUNCH // (columns * max(samples_a_pixel, 1))
    block_rows = math.lcm(BLOCK[1], _UPRIGHT_BLOCK[0] * RUN)
    for group in pieces(len(views), min(most_rows // rows, _VIEWS_A_LAUNCH)):
        yield group, pieces(rows, (most_rows // block_rows + 1) * block_rows)


def _directions(views: Views) -> np.ndarray:
    """The kernels' `Field` of each view's rays, as (views, 3, 3) in mm."""
    return np.stack([views.centre - views.source, views.u, views.v], axis=1)
