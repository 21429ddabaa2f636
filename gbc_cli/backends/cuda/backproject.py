"""Backprojection on a GPU, cut into launches."""

import math
from dataclasses import replace

import cupy
import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.backends.cuda.launch import DEEPEST_GRID, Kernels, floats, ints, pieces, table
from gbc_cli.backends.cuda.sources import RUN
from gbc_cli.backends.rays import window_reach
from gbc_cli.backends.weights import claim_ramp, scaled_areas, weight_code
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import HALF_FAN_NEAREST, IdealDetector, IdealViews
from gbc_cli.geometry.support import Support

VIEWS_A_LAUNCH = 32
# A display GPU ends a launch after about 2 s. Even at 10¹⁰ updates a second, this takes 0.2 s.
UPDATES_A_LAUNCH = 2**31

# The kernels' `Pose`. Its size must be a whole number of float4.
_POSE = np.dtype([("axes", "f4", (3, 4)), ("area", "f4"), ("ramp", "f4", 2), ("heaviest", "f4")])


def backproject(
    kernels: Kernels,
    images: Array,
    detector: IdealDetector,
    views: IdealViews,
    volume: Array,
    grid: Grid,
    needed: Support | None,
) -> None:
    """Do `Backend.backproject`, for a group of views and a range of slices at a time."""
    if min(detector.shape) < 2:
        images, detector = _widen(images, detector)
    name = "backproject_upright" if views.upright else "backproject_oblique"
    optics = [1 / detector.pitch[0], 1 / detector.pitch[1], *detector.principal]
    if views.upright:
        optics += window_reach(detector)
    disc, bottom, top = _needed_part(grid, needed)
    image_step = math.prod(detector.shape) if len(images) > 1 else 0

    _, ny, nx = grid.shape
    runs = int(np.clip(UPDATES_A_LAUNCH // (RUN * ny * nx * VIEWS_A_LAUNCH), 1, DEEPEST_GRID))
    for group in pieces(len(views), VIEWS_A_LAUNCH):
        some = views[group]
        lowest, highest = _slices_reached(detector, some, grid)
        lowest, highest = max(lowest, bottom), min(highest, top)
        for first in range(lowest, highest, RUN * runs):
            stop = min(first + RUN * runs, highest)
            kernels.launch(
                name,
                (math.ceil((stop - first) / RUN), ny, nx),
                volume,
                images[group] if image_step else images,
                table(_poses(some, grid.slab(first, stop))),
                *ints(
                    ny, nx, first, stop, len(some), image_step, *detector.shape, weight_code(views)
                ),
                *floats(*disc, *optics),
            )


def _poses(views: IdealViews, grid: Grid) -> np.ndarray:
    """A `_POSE` for each view, as plain floats."""
    basis = views.basis / views.radius[:, None, None]
    poses = np.zeros(len(views), _POSE)
    origins = np.matvec(basis, grid.origin[::-1] - views.source)
    poses["axes"] = np.dstack([basis * grid.spacing[::-1], origins])
    poses["area"] = scaled_areas(views, views.radius)
    poses["ramp"], poses["heaviest"] = claim_ramp(views), 2 / HALF_FAN_NEAREST**2
    return poses.view(np.float32)


def _needed_part(grid: Grid, needed: Support | None) -> tuple[list[float], int, int]:
    """The disc of voxel columns that is needed, and the start and the stop of the slices.

    The disc is its centre's x and y in voxels, and a voxel's width along each over its radius.
    """
    if needed is None:
        return [0.0, 0.0, 0.0, 0.0], 0, grid.shape[0]
    z, y, x = np.subtract(needed.centre, grid.origin) / grid.spacing
    _, dy, dx = np.divide(grid.spacing, needed.radius * 1.001)  # with room for rounding
    reach = needed.height / 2 / grid.spacing[0] + 0.001
    first, stop = np.clip(np.ceil([z - reach, z + reach]), 0, grid.shape[0])
    return [x, y, dx, dy], int(first), int(stop)


def _slices_reached(detector: IdealDetector, views: IdealViews, grid: Grid) -> tuple[int, int]:
    """The start and the stop of the slices that any of the views sees."""
    if not views.upright:
        return 0, grid.shape[0]
    middle, half = grid.centre[::-1], (grid.upper - grid.centre)[::-1]
    forward = views.basis[:, 2]
    depth = np.abs(np.vecdot(forward, middle - views.source)) + np.abs(forward) @ half
    reach = depth * (np.abs(detector.tangents()[0]).max() + detector.pitch[0])
    ends = np.array([np.min(views.source[:, 2] - reach), np.max(views.source[:, 2] + reach)])
    first, stop = np.clip(np.ceil((ends - grid.origin[0]) / grid.spacing[0]), 0, grid.shape[0])
    return int(first), int(stop)


def _widen(images: Array, detector: IdealDetector) -> tuple[Array, IdealDetector]:
    """Add a row and a column of zeros, since the kernels always load 2 × 2 pixels."""
    rows, columns = detector.shape
    wider = cupy.zeros((len(images), rows + 1, columns + 1), np.float32)
    wider[:, :rows, :columns] = images
    return wider, replace(detector, shape=(rows + 1, columns + 1))
