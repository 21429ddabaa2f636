"""How well the sources fill their cylinder or sphere, and whether that will do for GBC."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import LARGEST_EVEN_PITCH, LARGEST_PITCH
from gbc_cli.geometry.helix import FEWEST_A_TURN, find_helix
from gbc_cli.geometry.voronoi import Cells, find_band_cells, find_sphere_cells
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.sphere import Sphere

_LARGEST_HOLE = math.radians(45)

_CURVE_ELONGATION = 4.5  # of a typical cell; those of a low-discrepancy sequence reach 3.7
_LEEWAY = 1.02  # on the limits of pitch, since the classification judges the window more roughly

_INSTEAD = (
    "Set reconstruction.method: iterative, which takes any views, or scan again on a trajectory "
    "from `gbc plan`."
)


@dataclass(frozen=True, eq=False)
class Coverage:
    """How well the sources fill their locus."""

    areas: np.ndarray  # of each view's Voronoi cell; repeated positions share one
    gap: float  # the diameter of the largest disc with no source in it
    gap_centre: str  # in words
    spacing: float  # between neighbours, were the same sources evenly spread
    pitch: float = 0.0  # the height between turns, if the sources trace a helix or circles
    warning: str | None = None


def judge_coverage(locus: Cylinder | Sphere, sources: np.ndarray) -> Coverage:
    """Measure how well these sources, (views, 3) as x, y, z in mm, fill the locus.

    Raises InputError if they do not. A gap that is harmful but no worse gets a warning.
    """
    if isinstance(locus, Sphere):
        coverage = _measure_sphere(locus, sources)
        return replace(coverage, warning=_judge_sphere(locus, coverage))
    coverage = _measure_cylinder(locus, sources)
    return replace(coverage, warning=_judge_cylinder(locus, coverage))


def _measure_cylinder(cylinder: Cylinder, sources: np.ndarray) -> Coverage:
    x, y, z = (sources - cylinder.centre[::-1]).T
    unrolled = np.stack([cylinder.radius * np.arctan2(x, -y), z], axis=1)
    cells = find_band_cells(unrolled, 2 * math.pi * cylinder.radius, cylinder.height)
    around, up = cells.gap_centre
    return Coverage(
        areas=cells.areas,
        gap=cells.gap,
        gap_centre=f"source angle {math.degrees(around / cylinder.radius) % 360:.0f}°, "
        f"height {up + cylinder.centre[0]:.4g} mm",
        spacing=math.sqrt(cylinder.area / cells.count),
        pitch=_measure_pitch(sources, unrolled / cylinder.radius, cells),
    )


def _measure_pitch(sources: np.ndarray, unrolled: np.ndarray, cells: Cells) -> float:
    """The height between the turns of a curve, or 0 for sources that are scattered, however few."""
    if helix := find_helix(sources):
        return helix.pitch
    angles = unrolled[np.argsort(unrolled[:, 1], kind="stable"), 0]
    steps = np.abs((np.diff(angles) + math.pi) % math.tau - math.pi)
    if np.quantile(steps, 0.75) > math.tau / FEWEST_A_TURN and cells.elongation < _CURVE_ELONGATION:
        return 0.0
    # The largest empty disc spans the turns, and the step along them too.
    return math.sqrt(max(cells.gap**2 - (cells.length / cells.elongation) ** 2, 0))


def _judge_cylinder(cylinder: Cylinder, coverage: Coverage) -> str | None:
    # A voxel on the axis sees the sources in a band of this height.
    window = 2 * cylinder.radius * math.tan(cylinder.vertical.half_angle)
    gap = (
        f"a gap of {coverage.gap:.4g} mm at {coverage.gap_centre}, "
        f"against a window {window:.4g} mm high"
    )
    is_hole = coverage.gap > 4 * coverage.spacing
    turns = (
        f"they follow a helix or a few circles, with turns {coverage.pitch:.4g} mm apart against a "
        f"window {window:.4g} mm high"
    )
    if coverage.pitch > _LEEWAY * LARGEST_EVEN_PITCH * window:
        raise InputError(
            f"the sources do not fill a cylinder: {turns}. Katsevich's method needs a helix of one "
            f"pitch. {_INSTEAD} If a table's angles are radians, set geometry.table.angle_unit."
        )
    if is_hole and coverage.gap > window:
        raise InputError(f"the sources do not fill a cylinder: they leave {gap}. {_INSTEAD}")
    if cylinder.support.height <= 0:
        raise InputError(
            f"the sources do not fill enough of a cylinder: they span {cylinder.height:.4g} mm, "
            f"and a vertical cone of {math.degrees(2 * cylinder.vertical.half_angle):.3g}° needs "
            f"over {cylinder.height - cylinder.support.height:.4g} mm to determine any slice. "
            "If they are evenly spread and not a few circles, narrow the cone with "
            f"reconstruction.window.vertical_angle. {_INSTEAD}"
        )
    if is_hole and coverage.gap > window / 4:
        return f"the sources leave {gap}; expect streaks in slices near that height"
    if coverage.pitch > _LEEWAY * LARGEST_PITCH * window:
        return f"the sources barely fill a cylinder: {turns}; expect shading of a few per cent"
    return None


def _measure_sphere(sphere: Sphere, sources: np.ndarray) -> Coverage:
    outward = sources - sphere.centre[::-1]
    cells = find_sphere_cells(outward / np.linalg.norm(outward, axis=1, keepdims=True))
    return Coverage(
        areas=cells.areas * sphere.radius**2,
        gap=cells.gap * sphere.radius,
        gap_centre="direction ({:.2f}, {:.2f}, {:.2f})".format(*cells.gap_centre),
        spacing=math.sqrt(sphere.area / cells.count),
    )


def _judge_sphere(sphere: Sphere, coverage: Coverage) -> str | None:
    angle = coverage.gap / sphere.radius
    gap = f"a gap of {math.degrees(angle):.0f}° about {coverage.gap_centre}"
    is_hole = coverage.gap > 4 * coverage.spacing
    if angle > math.pi * 2 / 3 or (is_hole and angle > _LARGEST_HOLE):
        raise InputError(
            f"the sources lie on a sphere but do not fill it: they leave {gap}. Scan the "
            "missing part, or set reconstruction.method: iterative."
        )
    if is_hole:
        return f"the sources leave {gap}; expect streaks along that direction"
    return None
