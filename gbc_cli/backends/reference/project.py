"""Projection onto the ideal detector, as a case of projection onto any detector."""

from collections.abc import Callable

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.views import Views


def project(
    project_voxels: Callable[[np.ndarray, Grid, Views, int], np.ndarray],
    volume: np.ndarray,
    grid: Grid,
    detector: IdealDetector,
    views: IdealViews,
    images: np.ndarray,
) -> None:
    up, right = detector.tangents()
    integrals = project_voxels(volume, grid, views.as_vectors(detector), 1)
    np.multiply(integrals, np.abs(up) <= detector.steepest * np.hypot(1, right), out=images)
