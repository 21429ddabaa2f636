"""Which kind of trajectory the sources follow. This is decided here alone, once for a scan."""

import math
from enum import Enum

import numpy as np

from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round
from gbc_cli.geometry.views import Views

# How far the sources of one circle may rise and fall, against the cone's height on the axis.
_LARGEST_RISE = 0.05


class TrajectoryKind(Enum):
    """The shape of a source trajectory. Each value completes the sentence "the sources ..."."""

    CIRCLE = "lie on a single circle"
    CYLINDER = "are spread over a cylinder"
    SPHERE = "are spread over a sphere"


def classify_trajectory(views: Views, vertical_angle: float | None = None) -> TrajectoryKind:
    """The kind that the sources come nearest to. Each method judges whether they suffice.

    `vertical_angle` is the cone's full angle in radians, if less than the detector is to be used.
    """
    if _keeps_one_height(views, vertical_angle):
        return TrajectoryKind.CIRCLE
    *_, cylinder_scatter = fit_round(views.source[:, :2])
    *_, sphere_scatter = fit_round(views.source)
    if cylinder_scatter > 0.002 and sphere_scatter < min(cylinder_scatter / 2, LARGEST_SCATTER):
        return TrajectoryKind.SPHERE
    return TrajectoryKind.CYLINDER


def _keeps_one_height(views: Views, vertical_angle: float | None) -> bool:
    *across, rise = np.ptp(views.source, axis=0)
    tall = np.abs(views.v[:, 2]) * views.shape[0] + np.abs(views.u[:, 2]) * views.shape[1]
    cone = np.median(tall / np.linalg.norm(views.centre - views.source, axis=1))
    share = _LARGEST_RISE * min(cone, vertical_angle or math.inf)
    return bool(rise <= max(share, 2e-3) * max(across) / 2)
