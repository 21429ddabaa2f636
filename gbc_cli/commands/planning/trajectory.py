"""The trajectory of a planned scan: its kind, its height, its views and their order."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.commands.planning.sample import planned_sample
from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Trajectory
from gbc_cli.config.reconstruction import WindowSettings
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.phantoms.configured import FILL
from gbc_cli.scan import design
from gbc_cli.scan.trajectory import build_trajectory, stated_height

log = logging.getLogger(__name__)

_NARROWEST_CONE = 1 / 8  # of the detector's height; the views needed grow as the inverse


@dataclass(frozen=True, eq=False)
class Design:
    """A scan for a sample."""

    sample: Support
    views: Views  # in the order in which to take them, with the detector still straight
    window: WindowSettings  # with which to reconstruct them


def choose_trajectory(config: Config) -> Trajectory:
    """The config's trajectory, with the kind and the number of views that `plan` calls for."""
    trajectory, plan = config.geometry.trajectory or Trajectory(), config.plan
    if trajectory.kind == "circle":
        raise InputError(
            "gbc plan designs scans that fill a cylinder or a sphere, and geometry.trajectory is a "
            "circle. Remove it to plan such a scan on this scanner. For the circle's field of view "
            "and views, run gbc reconstruct --dry-run"
        )
    if config.reconstruction.method == "fdk":
        raise InputError("reconstruction.method is fdk, but gbc plan designs scans for GBC")
    kind = trajectory.kind
    if "kind" not in trajectory.model_fields_set and plan.sweeps == 1:
        kind = "helix"
    if plan.sweeps > 1 and (kind != "low_discrepancy" or trajectory.height_step):
        raise InputError(
            "plan.sweeps orders the low-discrepancy sequence, of which any run fills the cylinder; "
            "remove the kind and the steps of geometry.trajectory"
        )
    if plan.views and trajectory.views and plan.views != trajectory.views:
        raise InputError(
            f"plan.views is {plan.views}, but geometry.trajectory.views is {trajectory.views}; "
            "remove one"
        )
    views = plan.views or trajectory.views
    if views and views % plan.sweeps:
        raise InputError(
            f"{views} views do not make {plan.sweeps} equal sweeps; set the views to "
            f"{_round_up(views, plan.sweeps)}, or change plan.sweeps"
        )
    return trajectory.model_copy(update={"kind": kind, "views": views})


def design_scan(config: Config, scanner: Scanner, trajectory: Trajectory) -> Design:
    """Fill in what the trajectory leaves open, so that its field of view holds the sample."""
    described, window = description(config), config.reconstruction.window
    limit, sweeps = config.plan.max_lift or math.inf, config.plan.sweeps
    locus = design.find_usable_locus(described, trajectory, window)
    sample = planned_sample(config, scanner, locus)
    if isinstance(locus, Cylinder):
        height = _choose_height(locus, trajectory, sample)
        if height > limit and not stated_height(trajectory):
            height, window = limit, _narrow_cone(locus, window, sample, limit)
        trajectory = trajectory.model_copy(update={"height": height})
    described = design.with_trajectory(described, trajectory=trajectory)
    described = design.choose_view_count(described, window, multiple=sweeps)
    views = build_trajectory(design.limit_pitch(described, window), scanner)
    if (lift := np.ptp(views.source[:, 2])) > limit:
        raise InputError(
            f"geometry.trajectory rises by {lift:.4g} mm, but plan.max_lift is {limit:.4g} mm; "
            "remove its kind and its height for gbc plan to keep within that"
        )
    if trajectory.kind != "helix":
        views = views[_order_for_driving(views, locus, sweeps)]
    return Design(sample, views, window)


def _choose_height(locus: Cylinder, trajectory: Trajectory, sample: Support) -> float:
    """The stated height of the sources, or else the least that holds the sample."""
    enough = locus.holding(sample.height / FILL)
    locus = locus.with_height(stated_height(trajectory) or enough.height)
    if locus.support.height < sample.height:
        problem = (
            f"geometry.trajectory spans {locus.height:.4g} mm, but a sample "
            f"{sample.height:.4g} mm high needs {enough.height:.4g} mm"
        )
        if locus.support.height <= 0:
            raise InputError(problem)
        log.warning("%s; its ends will be outside the field of view", problem)
    return locus.height


def _narrow_cone(
    locus: Cylinder, window: WindowSettings, sample: Support, limit: float
) -> WindowSettings:
    """The widest vertical cone with which the sources stay within the limit on the lift."""
    overrun, room = locus.holding(0).height, limit - sample.height / FILL
    if room < _NARROWEST_CONE * overrun:
        least = sample.height / FILL + _NARROWEST_CONE * overrun
        tallest = FILL * (limit - _NARROWEST_CONE * overrun)
        part = f", or plan.sample_height to {0.999 * tallest:.4g} mm" if tallest > 0 else ""
        raise InputError(
            f"a sample {sample.height:.4g} mm high does not fit in a lift of {limit:.4g} mm, since "
            f"the source must pass its ends; set plan.max_lift to {1.001 * least:.4g} mm{part}"
        )
    half_angle = math.atan(math.tan(locus.vertical.half_angle) * room / overrun)
    degrees = math.floor(100 * math.degrees(2 * half_angle)) / 100
    log.warning(
        "the whole cone would need a lift of %.4g mm, so the plan uses less of the detector's "
        "height, and more views; to reconstruct all of the sample, set "
        "reconstruction.window.vertical_angle: %g deg",
        sample.height / FILL + overrun,
        degrees,
    )
    return window.model_copy(update={"vertical_angle": math.radians(degrees)})


def _order_for_driving(views: Views, locus: Cylinder | Sphere, sweeps: int) -> np.ndarray:
    """An order in which a lift reverses only between sweeps, or an arm climbs ring by ring.

    Each sweep takes the next block of the sequence, so any run of whole sweeps is a run of it.
    """
    x, y, z = (views.source - locus.centre[::-1]).T
    if isinstance(locus, Cylinder):
        sweep = np.arange(len(views)) * sweeps // len(views)
        return np.lexsort([np.where(sweep % 2, -z, z), sweep])
    ring = np.arctan2(z, np.hypot(x, y)) // math.sqrt(4 * math.pi / len(views))
    return np.lexsort([np.arctan2(x, -y), ring])


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
