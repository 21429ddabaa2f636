"""Voxel-driven backprojection in float64, written as it is defined."""

import numpy as np

from gbc_cli.backends.reference.sampling import bilinear
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import HALF_FAN_NEAREST, IdealDetector, IdealViews, VoxelWeight

_NEAREST = 1e-6  # of the source's radius: weights stop growing this near to the source


def backproject(
    images: np.ndarray, detector: IdealDetector, views: IdealViews, volume: np.ndarray, grid: Grid
) -> None:
    """Add weighted samples of images [view, row, column] to a volume [z, y, x]."""
    z, y, x = grid.mesh()
    for view, image in enumerate(np.broadcast_to(images, (len(views), *detector.shape))):
        sx, sy, sz = views.source[view]
        right, up, depth = (
            ex * (x - sx) + ey * (y - sy) + (ez * (z - sz) if ez else 0)
            for ex, ey, ez in views.basis[view]
        )
        depth = np.where(depth == 0, 1e-30, depth)
        aside = np.abs(right) if views.upright else np.hypot(right, up)
        weight = _voxel_weight(views, views.radius[view], depth, aside, right / depth)
        row = up / depth / detector.pitch[0] + detector.principal[0]
        column = right / depth / detector.pitch[1] + detector.principal[1]
        volume += views.area[view] * weight * bilinear(image, row, column)


def _voxel_weight(
    views: IdealViews, radius: float, depth: np.ndarray, aside: np.ndarray, tangent: np.ndarray
) -> np.ndarray:
    """The weight of voxels at this depth along the central ray, and this far aside from it.

    `tangent` is that of the detector column on which they fall.
    """
    nearest = _NEAREST * radius
    match views.weight:
        case VoxelWeight.GBC:
            theta, rho = np.arctan2(aside, depth), np.hypot(aside, radius - depth)
            return 1 / np.maximum(radius**2 * np.cos(2 * theta) + rho**2, nearest**2)
        case VoxelWeight.HALF_FAN:
            near = np.copysign(np.hypot(aside, depth), depth)  # negative behind the source
            far = 2 * radius * depth / near - near
            overlap = views.overlap
            own, other = (overlap.claim(tangent), overlap.claim(-tangent)) if overlap else (1, 1)
            weight = 2 * own / np.maximum(own * near**2 + other * far**2, nearest**2)
            return np.minimum(weight, 2 / (HALF_FAN_NEAREST * radius) ** 2)
        case VoxelWeight.INVERSE_DEPTH:
            return 1 / np.maximum(np.abs(depth), nearest)
        case VoxelWeight.INVERSE_DEPTH_SQUARED:
            return 1 / np.maximum(depth**2, nearest**2)
        case VoxelWeight.NONE:
            return np.ones_like(depth)
