"""What the fast kernels of every back end assume of the rays."""

import math

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews


def stays_near_level(grid: Grid, detector: IdealDetector, views: IdealViews) -> bool:
    """A ray that climbs over two slices from one upright plane to the next would miss voxels."""
    slope = min(detector.steepest, np.abs(detector.tangents()[0]).max())
    return views.upright and slope * math.hypot(*grid.spacing[1:]) <= 2 * grid.spacing[0]


def window_reach(detector: IdealDetector) -> tuple[float, float]:
    """A finite `steepest`, and how far interpolation and binning carry an image past it."""
    steepest = min(detector.steepest, 1e6)
    return steepest, 1.5 * (detector.pitch[0] + steepest * detector.pitch[1])
