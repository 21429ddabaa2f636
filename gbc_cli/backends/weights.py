"""`VoxelWeight` in the form that compiled kernels take."""

from enum import IntEnum

import numpy as np

from gbc_cli.geometry.ideal import IdealViews, VoxelWeight

# Every weight is a length to the minus this power.
_POWERS = {
    VoxelWeight.GBC: 2,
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


def weight_code(views: IdealViews) -> int:
    return WeightCode[views.weight.name].value


def scaled_areas(views: IdealViews, unit: float | np.ndarray) -> np.ndarray:
    """The views' areas for a kernel that measures lengths in `unit`, which may differ by view."""
    return views.area / unit ** _POWERS[views.weight]
