"""Which kind of trajectory the sources follow. This is decided here alone, once for a scan.

Only the shape of the trajectory counts. Whether the views are enough is for each method to judge.
"""

import math
from enum import Enum

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import fit_circle
from gbc_cli.geometry.helix import find_helix
from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round
from gbc_cli.geometry.views import Views

# The largest height between turns or circles that GBC takes, against its window's on the axis.
# Up to here a uniform rod is shaded by under 0.7 % (r.m.s.), and at 0.4 by 2 % in a wide cone.
LARGEST_PITCH = 1 / 3
# Up to this, a helix with so few views that they are spread evenly is left to GBC, which warns.
LARGEST_EVEN_PITCH = 1 / 2
# How far the sources of one circle may rise and fall, against the cone's height on the axis.
_LARGEST_RISE = 0.05
_LARGEST_TILT = math.radians(15)  # of the central rays from the level, short of laminography
_FEWEST_A_CIRCLE = 8  # views
_SAMPLE = 256  # views from which the detector is judged


class TrajectoryKind(Enum):
    """The shape of a source trajectory. Each value completes the sentence "the sources ..."."""

    CIRCLE = "lie on a single circle"
    CYLINDER = "are spread over a cylinder"
    SPHERE = "are spread over a sphere"
    HELIX = "follow a helix that is too coarse or too short to fill a cylinder"
    STACKED_CIRCLES = "lie on a few circles that do not fill a cylinder"
    OTHER = "lie on no circle, cylinder or sphere about the z axis, or look steeply along it"


def classify_trajectory(views: Views, vertical_angle: float | None = None) -> TrajectoryKind:
    """The kind that the sources come nearest to. Each method judges whether they suffice.

    `vertical_angle` is the cone's full angle in radians, if less than the detector is to be used.
    """
    *_, scatter = fit_round(views.source[:, :2])
    is_level = np.ptp(views.source[:, 2]) <= _largest_rise(views, vertical_angle)
    if not is_level and scatter > 0.002:
        *_, sphere_scatter = fit_round(views.source)
        if sphere_scatter < min(scatter / 2, LARGEST_SCATTER):
            return TrajectoryKind.SPHERE
    if not scatter < LARGEST_SCATTER or _is_laminography(_sample(views)):
        return TrajectoryKind.OTHER
    if is_level:
        return TrajectoryKind.CIRCLE
    return _classify_on_cylinder(views, vertical_angle)


def find_circles(views: Views, vertical_angle: float | None = None) -> list[np.ndarray]:
    """The numbers of the views of each circle, from the lowest circle up.

    The list is empty unless every source belongs to a circle. The views may be in any order.
    """
    order = np.argsort(views.source[:, 2], kind="stable")
    heights, tolerance = views.source[order, 2], _largest_rise(views, vertical_angle)
    starts = np.flatnonzero(np.diff(heights, prepend=-np.inf) > tolerance)
    stops = np.append(starts[1:], len(views))
    is_level = heights[stops - 1] - heights[starts] <= tolerance
    if not np.all(is_level & (stops - starts >= _FEWEST_A_CIRCLE)):
        return []
    return [np.sort(numbers) for numbers in np.split(order, starts[1:])]


def _classify_on_cylinder(views: Views, vertical_angle: float | None) -> TrajectoryKind:
    """Tell a helix or circles that GBC cannot take from the sources that it can."""
    try:
        window, shortest = _measure_window(views, vertical_angle)
    except InputError:  # a fault of the detector, which the method reports
        return TrajectoryKind.CYLINDER
    heights = views.source[:, 2]
    is_short = np.ptp(heights) <= shortest
    if circles := find_circles(views, vertical_angle):
        apart = np.diff([heights[numbers].mean() for numbers in circles]).max()
        are_open = any(_is_short_turn(views.source[numbers]) for numbers in circles)
        if is_short or are_open or apart > LARGEST_PITCH * window:
            return TrajectoryKind.STACKED_CIRCLES
    elif helix := find_helix(views.source):
        step = helix.radius * np.ptp(helix.angles) / len(views)
        largest = LARGEST_EVEN_PITCH if helix.pitch < 1.5 * step else LARGEST_PITCH
        if is_short or helix.pitch > largest * window:
            return TrajectoryKind.HELIX
    return TrajectoryKind.CYLINDER


def _measure_window(views: Views, vertical_angle: float | None) -> tuple[float, float]:
    """The height of GBC's window on the axis, and about the least span of sources that it needs."""
    seen = fit_circle(_sample(views))
    widest = math.tan(vertical_angle / 2) if vertical_angle else math.inf
    window, of_overlap = (
        2 * seen.radius * min(min(-seen.bottom, seen.top) / math.hypot(1, side), widest)
        for side in (seen.long_side, seen.short_side)
    )
    return window, of_overlap * (1 + math.sin(0.9 * math.atan(seen.short_side)))


def _sample(views: Views) -> Views:
    """A few of the views. They are drawn at random, as a stride could keep to one angle."""
    count = min(len(views), _SAMPLE)
    return views[np.random.default_rng(0).choice(len(views), count, replace=False)]


def _largest_rise(views: Views, vertical_angle: float | None) -> float:
    """The height in mm within which sources count as level with each other."""
    tall = np.abs(views.v[:, 2]) * views.shape[0] + np.abs(views.u[:, 2]) * views.shape[1]
    cone = np.median(tall / np.linalg.norm(views.centre - views.source, axis=1))
    share = _LARGEST_RISE * min(cone, vertical_angle or math.inf)
    return float(max(share, 2e-3) * np.ptp(views.source[:, :2], axis=0).max() / 2)


def _is_short_turn(sources: np.ndarray) -> bool:
    """Whether the sources of a circle leave out an arc that is more than a few steps."""
    centre, *_ = fit_round(sources[:, :2])
    angles = np.sort(np.arctan2(*(sources[:, :2] - centre).T))
    widest = np.diff(angles, append=angles[0] + math.tau).max()
    return bool(widest > max(math.radians(20), 4 * math.tau / len(angles)))


def _is_laminography(views: Views) -> bool:
    """Whether the beam is aimed steeply up or down, and not merely caught by a raised detector."""
    rays, normals = views.centre - views.source, np.cross(views.u, views.v)
    ray_tilt, detector_tilt = (
        np.median(np.arctan2(np.abs(each[:, 2]), np.hypot(each[:, 0], each[:, 1])))
        for each in (rays, normals)
    )
    return bool(min(ray_tilt, detector_tilt) > _LARGEST_TILT)
