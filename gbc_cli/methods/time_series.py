"""A scan that is cut into time windows, each of which is reconstructed from its own views.

A window's method is set up as if no other view were usable, so its weights are its own. Each holds
the geometry of the whole scan, so they are set up when they are needed, and are not all kept.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.config.time_windows import TimeWindows
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import Method
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.report import Report
from gbc_cli.methods.request import Request, volume_of

_KEY = "reconstruction.time_windows.views"
# The part of the volume's height and radius, as the whole scan determines it, that windows must.
_LEAST_SHARE = 0.9
_FEWEST_VIEWS = 16  # through a slice, for GBC, whose weights assume sources on every side
_TRIED_WINDOWS = 6  # of each length, while the shortest is sought


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """The time windows of a scan, and the means to reconstruct each on the one grid."""

    request: Request  # for the whole scan, on that grid
    windows: list[range]  # of the scan's views
    first: Method  # the first window's, with the field of view and the warnings of them all

    def build_method(self, window: int) -> Method:
        """Set up the method of one window."""
        return _build_window(self.request, self.windows[window]) if window else self.first


def plan_time_series(request: Request, whole: Report, grid: Grid) -> TimeSeries:
    """Cut a scan into the windows of its settings. The report and grid are the whole scan's.

    Raises InputError, which names the shortest windows that would do, unless these determine the
    volume. A volume whose height is left open is cut down to what all the windows determine.
    """
    settings, count = request.settings.time_windows, len(request.views)
    assert settings
    if not (windows := settings.cut(count)):
        raise InputError(f"{_KEY} is {settings.views}, but the scan has only {count} views")
    fixed = replace(request, volume=volume_of(grid))
    try:
        reports = judge_windows(fixed, windows, whole.field_of_view, grid)
    except InputError as error:
        shortest = _find_shortest(fixed, settings, whole.field_of_view, grid)
        advice = f"The shortest window that would is about {shortest} views; set {_KEY} to that."
        if shortest is None:
            advice = (
                "Nothing less than the whole scan would; leave out reconstruction.time_windows."
            )
        raise InputError(
            f"time windows of {settings.views} views do not determine the volume. {advice} "
            f"The reason: {error}"
        ) from error

    field = _intersect([report.field_of_view for report in reports])
    if not (request.volume.shape and request.volume.shape[0]):
        fixed = replace(request, volume=volume_of(_trim(grid, whole.field_of_view, field)))
    first = _build_window(fixed, windows[0])
    first.report = _merge_reports(reports, field)
    return TimeSeries(fixed, windows, first)


def _build_window(request: Request, views: range) -> Method:
    usable = np.zeros(len(request.views), bool)
    usable[views.start : views.stop] = request.usable_mask[views.start : views.stop]
    return build_method(replace(request, usable=usable))


def judge_windows(
    request: Request, windows: Sequence[range], whole: Support, grid: Grid
) -> list[Report]:
    """The report of each window. Raises InputError unless together they determine the volume."""
    reports: list[Report] = []
    field, (height, radius) = whole, _measure_within(whole, grid)
    for views in windows:
        try:
            reports.append(_judge_window(request, views))
        except InputError as error:
            # A method's first sentence names the fault; its advice is meant for a whole scan.
            fault = str(error).partition(". ")[0]
            raise InputError(f"in views {views.start} to {views.stop - 1}, {fault}") from error
        field = _intersect([field, reports[-1].field_of_view])
        kept_height, kept_radius = _measure_within(field, grid)
        if kept_height < _LEAST_SHARE * height or field.height <= 0:
            raise InputError(
                f"the windows up to view {views.stop - 1} all see only {kept_height:.4g} mm of "
                f"the volume's {height:.4g} mm along z"
            )
        if kept_radius < _LEAST_SHARE * radius:
            raise InputError(
                f"views {views.start} to {views.stop - 1} determine a radius of only "
                f"{kept_radius:.4g} mm, out of {radius:.4g} mm"
            )
    return reports


def _judge_window(request: Request, views: range) -> Report:
    count = np.count_nonzero(request.usable_mask[views.start : views.stop])
    if count < 8:
        raise InputError(f"{count} usable views are too few for any method")
    method = _build_window(request, views)
    if method.report.name == "gbc":
        middle = Grid.centred((1, 1, 1), method.grid.spacing, method.support.centre)
        seeing = len(method.sampling.views_with(method.sampling.rows_reaching(middle)))
        if seeing < _FEWEST_VIEWS:
            raise InputError(f"only {seeing} views see the middle of the field of view")
    return method.report


def _find_shortest(
    request: Request, settings: TimeWindows, whole: Support, grid: Grid
) -> int | None:
    """The fewest views, above those set, with which the windows will do. None if it takes all."""
    count = len(request.views)

    def will_do(views: int, most_tried: int = _TRIED_WINDOWS) -> bool:
        windows = TimeWindows(views=views, step=settings.step).cut(count)
        try:
            judge_windows(request, windows[:: math.ceil(len(windows) / most_tried)], whole, grid)
        except InputError:
            return False
        return True

    views = bisect(range(count), False, lo=settings.views + 1, key=will_do)
    while views < count and not will_do(views, most_tried=count):
        views += math.ceil(views / 50)
    # A scan in sweeps can be cut far shorter where they end than anywhere else.
    divisors = (each for each in range(settings.views + 1, views) if count % each == 0)
    views = next((each for each in divisors if will_do(each, most_tried=count)), views)
    return views if views < count else None


def _find_ends(field: Support) -> tuple[float, float]:
    """The lowest and the highest z of a field of view."""
    return field.centre[0] - field.height / 2, field.centre[0] + field.height / 2


def _intersect(fields: Sequence[Support]) -> Support:
    """The part that some fields of view about one axis share. Its height may be negative."""
    lows, highs = zip(*map(_find_ends, fields), strict=True)
    low, high, radius = max(lows), min(highs), min(field.radius for field in fields)
    centre = ((low + high) / 2, *fields[0].centre[1:])
    return replace(fields[0], centre=centre, radius=radius, height=high - low)


def _measure_within(field: Support, grid: Grid) -> tuple[float, float]:
    """The height and the radius, in mm, to which a field of view covers a volume."""
    low, high = _find_ends(field)
    reach = np.abs(grid.centre - field.centre) + (grid.upper - grid.lower) / 2
    height = min(high, grid.upper[0]) - max(low, grid.lower[0])
    return max(float(height), 0.0), min(field.radius, math.hypot(*reach[1:]))


def _trim(grid: Grid, whole: Support, shared: Support) -> Grid:
    """Take from each end of a grid as many whole slices as the shared field of view has lost."""
    lost = np.abs(np.subtract(_find_ends(shared), _find_ends(whole)))
    below, above = np.rint(lost / grid.spacing[0]).astype(int).tolist()
    depth = grid.shape[0]
    return grid.slab(below, depth - above) if below + above < depth else grid


def _merge_reports(reports: Sequence[Report], field: Support) -> Report:
    """The first window's report, with this field of view and the warnings of any window."""
    first = reports[0]
    warnings = [text for text in first.warnings if all(text in each.warnings for each in reports)]
    own = [[text for text in each.warnings if text not in warnings] for each in reports]
    if warned := [window for window, texts in enumerate(own) if texts]:
        others = f" ({len(warned) - 1} more have such warnings)" if warned[1:] else ""
        warnings += [f"in time window {warned[0]}{others}, {text}" for text in own[warned[0]]]
    summary = [
        (label, field.describe() if label == "field of view" else text)
        for label, text in first.summary
    ]
    return replace(first, field_of_view=field, summary=summary, warnings=warnings)
