"""`VoxelWeight` in the form that compiled kernels take."""

from enum import IntEnum

import numpy as np

from gbc_cli.geometry.ideal import IdealViews, VoxelWeight

# Every weight is a length to the minus this power.
_POWERS = {
    VoxelWeight.GBC: 2,
    VoxelWeight.HALF_FAN: 2,
    VoxelWeight.INVERSE_DEPTH: 1,
    VoxelWeight.INVERSE_DEPTH_SQUARED: 2,
    VoxelWeight.NONE: 0,
}


class WeightCode(IntEnum):
    """The number by which a kernel knows each `VoxelWeight`. backproject.cu has the same list."""

    GBC = 0
    INVERSE_DEPTH = 1
    INVERSE_DEPTH_SQUARED = 2
    NONE = 3
    HALF_FAN = 4


def weight_code(views: IdealViews) -> int:
    return WeightCode[views.weight.name].value


def claim_ramp(views: IdealViews) -> tuple[float, float]:
    """The straight line that `Overlap.claim` smooths: its value at tangent 0, and its slope."""
    if views.overlap is None:
        return 1.0, 0.0
    slope = 1 / (views.overlap.full - views.overlap.edge)
    return -views.overlap.edge * slope, slope


def scaled_areas(views: IdealViews, unit: float | np.ndarray) -> np.ndarray:
    """The views' areas for a kernel that measures lengths in `unit`, which may differ by view."""
    return views.area / unit ** _POWERS[views.weight]
