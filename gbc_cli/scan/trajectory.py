"""The views that `geometry.trajectory` describes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gbc_cli.config.geometry import MOST_VIEWS, Trajectory
from gbc_cli.errors import InputError
from gbc_cli.geometry import trajectories
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.fitting import design_locus
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.phantoms.configured import FILL, phantom_ends
from gbc_cli.scan.description import ScanDescription
from gbc_cli.system import machine
from gbc_cli.text.units import format_bytes

# Fewer views cost little to build, and the job's own estimate then says what memory it needs.
_MANY_VIEWS = 200_000
_BYTES_A_VIEW = 2800  # at the peak, while a method is set up


def build_trajectory(
    described: ScanDescription, scanner: Scanner, count: int | None = None
) -> Views:
    """Build the views, before any misalignment. `count` stands in for `views` if that is open."""
    trajectory = described.geometry.trajectory or Trajectory()
    voxel = described.voxel_size or pixel_on_axis(scanner)
    if trajectory.kind == "circle":
        count = trajectory.views or count or _count_full_turn(trajectory, scanner, voxel)
        return build_circles(described, scanner, [count] * (len(trajectory.heights) or 1))
    if trajectory.kind == "sphere" and described.geometry.axis_tilt:
        raise InputError("geometry.axis_tilt does not apply to a sphere")
    locus = design_locus(scanner, sphere=trajectory.kind == "sphere")
    if isinstance(locus, Cylinder):
        height = stated_height(trajectory, count)
        locus = locus.with_height(
            height or locus.holding(object_height(described, locus) / FILL).height
        )
    needed = locus.views_needed(voxel)
    count = trajectory.views or count or _default_count(trajectory, locus, needed)
    _check_count(described, count)
    return tilt_axis(_spread_views(trajectory, scanner, locus, count), described, scanner)


def build_circles(
    described: ScanDescription,
    scanner: Scanner,
    counts: Sequence[int],
    steps: Sequence[float] | None = None,
) -> Views:
    """Build one circle, or one at each of the trajectory's heights, with these numbers of views.

    View k of each is at start_angle + k × step. `steps`, in radians, are by default the
    trajectory's own, or else those of one full turn.
    """
    trajectory = described.geometry.trajectory or Trajectory()
    if trajectory.height or trajectory.height_step:
        raise InputError(
            "geometry.trajectory: height and height_step do not apply to a circle; "
            "for stacked circles, list their heights"
        )
    if trajectory.angle_step == 0:
        raise InputError("geometry.trajectory.angle_step must not be 0")
    _check_count(described, sum(counts))
    steps = steps or [trajectory.angle_step or math.tau / count for count in counts]
    turns = [np.arange(count) * step for count, step in zip(counts, steps, strict=True)]
    heights = trajectory.centre + np.repeat(trajectory.heights or 0.0, counts)
    views = scanner.on_cylinder(trajectory.start_angle + np.concatenate(turns), heights)
    return tilt_axis(views, described, scanner)


def _count_full_turn(trajectory: Trajectory, scanner: Scanner, voxel: float) -> int:
    """Count the views of one turn. By default the field of view's rim moves two voxels a view."""
    if trajectory.angle_step:
        return math.ceil(min(math.tau / abs(trajectory.angle_step), 1e18) - 1e-6)
    return math.ceil(math.pi * design_locus(scanner).support.radius / voxel - 1e-6)


def tilt_axis(views: Views, described: ScanDescription, scanner: Scanner) -> Views:
    """Apply `geometry.axis_tilt` to views whose central rays are level.

    Each turns about the point where that ray meets the axis, since z stays the rotation axis.
    """
    if not (tilt := described.geometry.axis_tilt):
        return views
    x, y, z = views.source.T
    tilted = scanner.on_sphere(np.arctan2(x, -y), np.full(len(views), -tilt))
    lift = np.outer(z, [0.0, 0.0, 1.0])
    return replace(tilted, source=tilted.source + lift, centre=tilted.centre + lift)


def pixel_on_axis(scanner: Scanner) -> float:
    """The size of a pixel as it is seen on the axis, in millimetres."""
    return min(scanner.pitch) * scanner.source_to_axis / scanner.source_to_detector


def stated_height(trajectory: Trajectory, count: int | None = None) -> float | None:
    """The height of the source cylinder in millimetres, if the trajectory's keys fix it."""
    views, step = trajectory.views or count, trajectory.height_step
    if views is None or not step:
        return trajectory.height
    height = views * abs(step)
    if trajectory.height and abs(trajectory.height - height) > 1.001 * abs(step):
        raise InputError(
            f"geometry.trajectory: {views} views {abs(step):g} mm apart span {height:g} mm, "
            f"but height is {trajectory.height:g} mm; leave out views, height or height_step"
        )
    return height


def _default_count(trajectory: Trajectory, locus: Cylinder | Sphere, needed: int) -> int:
    if trajectory.height_step and isinstance(locus, Cylinder):
        return math.ceil(locus.height / abs(trajectory.height_step) - 1e-9)
    return needed


def _spread_views(
    trajectory: Trajectory, scanner: Scanner, locus: Cylinder | Sphere, count: int
) -> Views:
    """Spread `count` views over the whole locus."""
    angle_step, height_step = trajectory.angle_step, trajectory.height_step
    if trajectory.kind != "helix" and (angle_step, height_step) != (None, None):
        raise InputError(
            "geometry.trajectory: angle_step and height_step need kind: helix; "
            "for a scan at one height, set kind: circle"
        )

    if trajectory.start_angle and trajectory.kind != "helix":
        raise InputError("geometry.trajectory.start_angle needs kind: circle or helix")

    if isinstance(locus, Sphere):
        if trajectory.height:
            raise InputError("geometry.trajectory.height does not apply to a sphere")
        views = scanner.on_sphere(*trajectories.even_sphere(count))
    elif trajectory.kind == "low_discrepancy":
        views = scanner.on_cylinder(
            *trajectories.low_discrepancy(count, locus.radius, locus.height)
        )
    else:
        rise = locus.height / count if height_step is None else height_step
        if angle_step is None:
            angle_step = (
                trajectories.even_angle_step(locus.radius, rise) if rise else math.tau / count
            )
        angles, heights = trajectories.helix(count, angle_step, rise)
        views = scanner.on_cylinder(trajectory.start_angle + angles, heights)
    lift = np.array([0, 0, trajectory.centre])
    return replace(views, source=views.source + lift, centre=views.centre + lift)


def _check_count(described: ScanDescription, count: int) -> None:
    advice = "check the views and the steps of geometry.trajectory, and volume.voxel_size"
    if count > MOST_VIEWS:
        raise InputError(
            f"the trajectory would have {count} views, beyond the limit of {MOST_VIEWS}; {advice}"
        )
    check_memory(described, count, advice)


def check_memory(described: ScanDescription, count: int, advice: str) -> None:
    """Refuse so many views that their geometry alone would not fit, before any is built."""
    needed = machine.PROGRAM_MEMORY + _BYTES_A_VIEW * count
    if count > _MANY_VIEWS and needed > (limit := machine.memory_limit(described.memory)):
        raise InputError(
            f"the geometry of {count} views does not fit in {format_bytes(limit)}; {advice}. If "
            f"there are that many, compute.memory: {machine.sufficient(needed)} would do for the "
            "geometry, and the volume may need more"
        )


def object_height(described: ScanDescription, locus: Cylinder) -> float:
    """The height about the scan's middle that holds the phantom, in millimetres.

    It is never taken from `volume`, since another region must not move the sources.
    """
    middle = (described.geometry.trajectory or Trajectory()).centre
    low, high = phantom_ends(described.phantom, replace(locus.support, centre=(middle, 0.0, 0.0)))
    return 2 * max(high - middle, middle - low)
