"""How well the sources fill their cylinder or sphere, and whether that will do for GBC."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.voronoi import band_cells, sphere_cells
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.sphere import Sphere

_LARGEST_HOLE = math.radians(45)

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
    length: float  # of a typical cell
    elongation: float  # a typical cell's length over its width: large if the sources trace a curve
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
    cells = band_cells(unrolled, 2 * math.pi * cylinder.radius, cylinder.height)
    around, up = cells.gap_centre
    return Coverage(
        areas=cells.areas,
        gap=cells.gap,
        gap_centre=f"source angle {math.degrees(around / cylinder.radius) % 360:.0f}°, "
        f"height {up + cylinder.centre[0]:.4g} mm",
        spacing=math.sqrt(cylinder.area / cells.count),
        length=cells.length,
        elongation=cells.elongation,
    )


def _judge_cylinder(cylinder: Cylinder, coverage: Coverage) -> str | None:
    # A voxel on the axis sees the sources in a band of this height.
    window = 2 * cylinder.radius * math.tan(cylinder.vertical.half_angle)
    gap = (
        f"a gap of {coverage.gap:.4g} mm at {coverage.gap_centre}, "
        f"against a window {window:.4g} mm high"
    )
    is_hole = coverage.gap > 4 * coverage.spacing
    traces_curve = (coverage.elongation > 5 and coverage.gap > window / 4) or (
        coverage.elongation > 2.5 and coverage.gap > window and coverage.spacing < window / 2
    )
    # Random sources have some long cells too, but between turns every cell spans the gap.
    has_turns = coverage.elongation > 2.5 and coverage.gap < 1.25 * coverage.length
    has_turns &= coverage.spacing < 0.6 * window  # or else the views are merely few
    if traces_curve or (has_turns and coverage.gap > window / 2):
        raise InputError(
            f"the sources do not fill a cylinder: they follow a helix or a few circles, with "
            f"{gap}. {_INSTEAD} If a table's angles are radians, set geometry.table.angle_unit."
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
    if has_turns and coverage.gap > window / 4:
        return f"the sources follow a helix or circles, with {gap}; expect wrong values"
    return None


def _measure_sphere(sphere: Sphere, sources: np.ndarray) -> Coverage:
    outward = sources - sphere.centre[::-1]
    cells = sphere_cells(outward / np.linalg.norm(outward, axis=1, keepdims=True))
    return Coverage(
        areas=cells.areas * sphere.radius**2,
        gap=cells.gap * sphere.radius,
        gap_centre="direction ({:.2f}, {:.2f}, {:.2f})".format(*cells.gap_centre),
        spacing=math.sqrt(sphere.area / cells.count),
        length=cells.length * sphere.radius,
        elongation=cells.elongation,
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
