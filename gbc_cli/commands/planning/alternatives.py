"""What the ordinary scans would take for the same sample, as their own methods judge them."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gbc_cli.config.geometry import Trajectory
from gbc_cli.config.reconstruction import WindowSettings
from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import Circle, fit_circle
from gbc_cli.geometry.support import Support
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.katsevich.window import corner_height
from gbc_cli.methods.report import Report
from gbc_cli.phantoms.configured import FILL
from gbc_cli.scan import design
from gbc_cli.scan.description import ScanDescription

KINDS = _CYLINDER, _HELIX, _CIRCLES = "filled cylinder", "ordinary helix", "stacked circles"

_PITCH = 0.9  # of the largest that the detector covers, which leaves room for soft edges
_SPACING = 0.75  # between circles, over the height that each sees; they are blended in the rest
_PROBE_TURNS = 3


@dataclass(frozen=True)
class Option:
    """One kind of scan of the sample."""

    name: str  # one of KINDS
    views: int
    lift: float  # in mm
    detector_used: float  # the share of its area whose rays count
    remark: str
    trajectory: dict[str, object] | None = None  # the config's section for it, unless it is planned


def describe_cylinder(
    described: ScanDescription, locus: Cylinder, views: int, lift: float
) -> Option:
    """The planned scan as an option."""
    seen, outer = _see_detector(described), locus.extent[1]
    right = np.linspace(-(abs(locus.overlap.edge) if locus.overlap else outer), outer, 64)
    window = np.trapezoid(2 * math.tan(locus.vertical.half_angle) * np.hypot(1, right), right)
    share = float(window) / ((seen.right - seen.left) * (seen.top - seen.bottom))
    return Option(_CYLINDER, views, lift, share, "exact")


def find_alternatives(described: ScanDescription, sample: Support) -> list[Option]:
    """The ordinary helix and the stacked circles, if this scanner can hold the sample in them."""
    options = []
    for find in (_design_helix, _design_circles):
        with suppress(InputError):
            option, radius = find(described, sample.height / FILL)
            if radius >= 0.999 * sample.radius:
                options.append(option)
    return options


def _design_helix(described: ScanDescription, height: float) -> tuple[Option, float]:
    """The helix of about the largest pitch, and the radius of its field of view."""
    seen = _see_detector(described)
    corner = float(corner_height(math.atan(seen.short_side)))
    pitch = _PITCH * math.tau * seen.radius * min(-seen.bottom, seen.top) / corner
    if pitch <= 0:
        raise InputError("the detector covers no pitch")

    def probe(per_turn: int) -> Report:
        step, rise = f"{360 / per_turn} deg", pitch / per_turn
        views = _PROBE_TURNS * per_turn + 1
        helix = Trajectory(kind="helix", views=views, angle_step=step, height_step=rise)
        return _judge(described, helix)

    per_turn = math.ceil(probe(90).sufficient_views / _PROBE_TURNS)
    report = probe(per_turn)
    lift = height + _PROBE_TURNS * pitch - report.field_of_view.height
    views, share = math.ceil(per_turn * lift / pitch) + 1, report.values["detector_used"]
    remark = f"exact; a pitch of {pitch:.4g} mm, {per_turn} views a turn"
    section = {
        "kind": "helix",
        "views": views,
        "angle_step": 360 / per_turn,
        "height_step": pitch / per_turn,
    }
    return Option(_HELIX, views, lift, share, remark, section), report.field_of_view.radius


def _design_circles(described: ScanDescription, height: float) -> tuple[Option, float]:
    """The fewest full circles, and the radius of their field of view."""
    report = _judge(described, Trajectory(kind="circle", views=90))
    each, views = report.field_of_view.height, report.sufficient_views
    count = 1 + max(math.ceil((height - each) / (_SPACING * each)), 0)
    lift, remark = max(height - each, 0), "approximate; one circle"
    if count > 1:
        remark = f"approximate; {count} circles, {lift / (count - 1):.4g} mm apart"
    heights = np.linspace(-lift / 2, lift / 2, count).tolist()
    section = {"kind": "circle", "views": views, "heights": heights}
    return Option(_CIRCLES, count * views, lift, 1.0, remark, section), report.field_of_view.radius


def _judge(described: ScanDescription, trajectory: Trajectory) -> Report:
    trial = design.with_every_view(design.with_trajectory(described, trajectory=trajectory))
    return design.build_future_method(trial, WindowSettings()).report


def _see_detector(described: ScanDescription) -> Circle:
    """The rectangle that the real detector covers."""
    circle = design.with_trajectory(described, trajectory=Trajectory(kind="circle", views=16))
    return fit_circle(design.plan_unwritten_scan(design.with_every_view(circle)).views)
