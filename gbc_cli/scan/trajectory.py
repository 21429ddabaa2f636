"""The views that `geometry.trajectory` describes."""

import math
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


def trajectory_views(
    described: ScanDescription, scanner: Scanner, count: int | None = None
) -> Views:
    """Build the views, before any misalignment. `count` stands in for `views` if that is open."""
    trajectory = described.geometry.trajectory or Trajectory()
    voxel = described.voxel_size or pixel_on_axis(scanner)
    if trajectory.kind == "circle":
        return _build_circle(trajectory, scanner, voxel, count)
    locus = design_locus(scanner, sphere=trajectory.kind == "sphere")
    if isinstance(locus, Cylinder):
        height = stated_height(trajectory, count)
        locus = locus.with_height(
            height or locus.holding(object_height(described, locus) / FILL).height
        )
    needed = locus.views_needed(voxel)
    return _spread_views(
        trajectory, scanner, locus, count or _default_count(trajectory, locus, needed)
    )


def _build_circle(
    trajectory: Trajectory, scanner: Scanner, voxel: float, count: int | None = None
) -> Views:
    """Build a circle with view k at start_angle + k × angle_step, by default of one full turn."""
    if trajectory.height or trajectory.height_step:
        raise InputError("geometry.trajectory: height and height_step do not apply to a circle")
    step, count = trajectory.angle_step, trajectory.views or count
    if step == 0:
        raise InputError("geometry.trajectory.angle_step must not be 0")
    if count is None:
        # By default the rim of the field of view moves by two voxels from one view to the next.
        turn = (
            math.tau / abs(step) if step else math.pi * design_locus(scanner).support.radius / voxel
        )
        count = math.ceil(turn - 1e-6)
    _check_count(count)
    angles = trajectory.start_angle + np.arange(count) * (step or math.tau / count)
    return scanner.on_cylinder(angles, np.full(count, trajectory.centre))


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
    """Spread the trajectory's own number of views, or else `count`, over the whole locus."""
    count = trajectory.views or count
    _check_count(count)
    angle_step, height_step = trajectory.angle_step, trajectory.height_step
    if trajectory.kind != "helix" and (angle_step, height_step) != (None, None):
        raise InputError(
            "geometry.trajectory: angle_step and height_step need kind: helix; "
            "for a scan at one height, set kind: circle"
        )

    if trajectory.start_angle:
        raise InputError("geometry.trajectory.start_angle needs kind: circle")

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
        views = scanner.on_cylinder(*trajectories.helix(count, angle_step, rise))
    lift = np.array([0, 0, trajectory.centre])
    return replace(views, source=views.source + lift, centre=views.centre + lift)


def _check_count(count: int) -> None:
    if count > MOST_VIEWS:
        raise InputError(
            f"the trajectory would have {count} views, beyond the limit of {MOST_VIEWS}; "
            "set geometry.trajectory.views or a larger volume.voxel_size"
        )


def object_height(described: ScanDescription, locus: Cylinder) -> float:
    """The height about the scan's middle that holds the phantom, in millimetres.

    It is never taken from `volume`, since another region must not move the sources.
    """
    middle = (described.geometry.trajectory or Trajectory()).centre
    low, high = phantom_ends(described.phantom, replace(locus.support, centre=(middle, 0.0, 0.0)))
    return 2 * max(high - middle, middle - low)
