"""What a scan of any geometry sees: its field of view, and the pixel size there."""

import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.centre import find_scan_centre, turns_upright
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.grid import Triple
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views

_WIDEST_GAP = math.radians(90)  # between views, for an offset detector's long side to count
_WIDEST_WEDGE = math.radians(30)  # of missing directions, short of a limited angle
_NEAREST = 0.9  # of the way to the sources; no sample is taken to come nearer


@dataclass(frozen=True, eq=False)
class Field:
    """The part of space that a scan sees. Triples are z, y and x, and lengths are in mm."""

    centre: Triple
    extent: np.ndarray  # (3,): the size of the box around the field of view
    pixel: np.ndarray  # (2,): a pixel's height and width, as seen at the centre
    # The sources go round z and look across it, so that a slab has rays of its own.
    is_upright: bool
    # (3,): how far from the centre the rays still cross a sample that fills them. If the scan is
    # upright, that is a cylinder with no ends.
    reach: np.ndarray
    is_limited: bool  # the scan is upright, and a wide range of directions is missing
    largest_radius: float  # of a sample that stays clear of the sources

    @property
    def support(self) -> Support:
        """The field of view as an upright cylinder."""
        return Support(self.centre, float(self.extent[1:].max()) / 2, float(self.extent[0]))


def find_field(views: Views, kind: TrajectoryKind, stated_centre: Triple | None = None) -> Field:
    """Find what the views see. Raises InputError if they look away from any common centre.

    `stated_centre` serves where the central rays are parallel, and so do not say how far off it is.
    """
    centre, central = find_scan_centre(views, kind), views.centre - views.source
    if stated_centre and np.linalg.matrix_rank(central, rtol=1e-6) == 1:
        centre = stated_centre
    to_centre = np.array(centre[::-1]) - views.source
    is_upright = kind is not TrajectoryKind.SPHERE and turns_upright(views)
    if is_upright:
        to_centre[:, 2] = 0
    normal = np.cross(views.u, views.v)
    # How far from each source to its detector the centre lies: the inverse of the magnification.
    depth = np.vecdot(to_centre, normal) / np.vecdot(central, normal)
    if not np.median(depth) > 1e-9:
        raise InputError(
            "the views have no field of view in common: their central rays meet at or behind the "
            "sources. Check the geometry; if those rays are parallel, set volume.centre."
        )
    pixel = np.multiply(views.pitch, np.median(depth))
    distance = float(np.median(np.linalg.norm(to_centre, axis=1)))
    if is_upright:
        centre, half, reach = _measure_cylinder(views, centre, to_centre)
    else:
        ahead = depth > 0
        half, reach = _measure_box(views[ahead], to_centre[ahead], depth[ahead], distance)
    gap = _find_widest_gap(to_centre, math.pi)
    is_limited = is_upright and gap > max(_WIDEST_WEDGE, 3 * math.pi / len(views))
    return Field(centre, 2 * half, pixel, is_upright, reach, is_limited, _NEAREST * distance)


def _find_widest_gap(directions: np.ndarray, period: float) -> float:
    """The widest angle about z between neighbouring directions, which repeat with this period."""
    angles = np.sort(np.arctan2(directions[:, 1], directions[:, 0]) % period)
    return float(np.diff(angles, append=angles[0] + period).max())


def _measure_cylinder(
    views: Views, centre: Triple, to_axis: np.ndarray
) -> tuple[Triple, np.ndarray, np.ndarray]:
    """The centre, half extent and reach of an upright scan."""
    rows, columns = views.shape
    row, column = (rows - 1) / 2, (columns - 1) / 2
    edges = [(row, -0.5), (row, columns - 0.5), (-0.5, column), (rows - 0.5, column)]
    rays = np.stack([views.position(*edge) - views.source for edge in edges])
    level = np.linalg.norm(rays[..., :2], axis=-1)
    passing = np.cross(rays, to_axis)[..., 2] / level  # each ray's signed distance from the axis
    left, right = np.median(passing.min(axis=0)), np.median(passing.max(axis=0))
    short, long = sorted([-left, right])

    is_full_turn = _find_widest_gap(to_axis, math.tau) <= _WIDEST_GAP
    radius = long if is_full_turn or short <= 0 else short
    nearest = np.linalg.norm(to_axis, axis=1) - radius
    heights = views.source[:, 2] + nearest * rays[..., 2] / level
    low, high = float(heights.min()), float(heights.max())
    half = np.array([(high - low) / 2, radius, radius])
    return (round((low + high) / 2, 9), *centre[1:]), half, np.array([math.inf, long, long])


def _measure_box(
    views: Views, to_centre: np.ndarray, depth: np.ndarray, distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The half extent and reach of any scan, from how far each cone runs along each axis."""
    central = views.centre - views.source
    # [view, which, axis]: a step along each axis in columns, in rows and towards the detector.
    steps = np.abs(np.linalg.inv(np.stack([views.u, views.v, central], axis=2)))
    half_sides = np.array(views.shape[::-1])[:, None] / 2
    within = depth[:, None] / (steps[:, :2] / half_sides + steps[:, 2:]).max(axis=1)
    aside = np.abs(depth[:, None] * central - to_centre).max(axis=0)
    half = np.minimum(within.min(axis=0), distance / 2)
    # A cone widens beyond the centre, and most run further than the one that ends first.
    typical = np.minimum(np.median(within, axis=0), 2 * np.median(half))
    reach = np.maximum(typical, half) * (1 + half.max() / distance)
    return (half + aside)[::-1], (reach + aside)[::-1]
