"""The source locus and its window, fitted from the views."""

import math
from dataclasses import replace

import numpy as np

from gbc_cli.config.reconstruction import WindowSettings
from gbc_cli.errors import InputError
from gbc_cli.geometry.centre import middle_height
from gbc_cli.geometry.edges import find_edge_normals
from gbc_cli.geometry.layout import is_half_fan
from gbc_cli.geometry.overlap import Overlap
from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round, upright_bases
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.methods.gbc.window import Window

_DEFAULTS = WindowSettings()
_OPEN = Window(1.0, 0.0)


def fit_locus(
    views: Views,
    settings: WindowSettings = _DEFAULTS,
    *,
    sphere: bool = False,
    centred: bool = False,
) -> Cylinder | Sphere:
    """Fit the cylinder or sphere of the sources, with the widest window that every view covers.

    If `centred`, that is a centred one even on a half-fan detector.
    """
    if len(np.unique(views.source, axis=0)) < 8:
        raise InputError("fewer than 8 distinct source positions cannot fill a cylinder")
    if sphere:
        (x, y, z), radius, _ = fit_round(views.source)
        return _make_sphere(radius, (z, y, x), views, settings)
    heights = views.source[:, 2]
    span = float(np.ptp(heights))
    if span <= 1e-3 * np.ptp(views.source, axis=0).max():
        raise InputError("the sources do not fill a cylinder: they keep to one height")
    (x, y), radius, scatter = fit_round(views.source[:, :2])
    if not scatter < LARGEST_SCATTER:
        raise InputError(
            "the sources lie neither on a cylinder about the z axis nor on a sphere "
            f"(they stray from the best cylinder by {scatter:.0%} of its radius). "
            "Check the geometry: z must be the rotation axis, and the sample must turn."
        )
    # Evenly spread sources stop half a step short of each rim.
    step = span / (len(np.unique(heights.round(9))) - 1)
    middle = middle_height(heights)
    height = 2 * float(np.abs(heights - middle).max()) + step
    return _make_cylinder(radius, height, (middle, y, x), views, settings, centred)


def fit_usable(
    views: Views, usable: np.ndarray, settings: WindowSettings, *, sphere: bool, centred: bool
) -> Cylinder | Sphere:
    """Fit the locus of the usable views.

    Views that are lost at an end shorten a cylinder. Any others leave holes in the same one.
    """
    locus, heights = fit_locus(views, settings, sphere=sphere, centred=centred), views.source[:, 2]
    if not usable.any():
        raise InputError("no view is usable")
    low, high = heights[usable].min(), heights[usable].max()
    spacing = math.sqrt(locus.area / len(views))
    if locus.upright and np.ptp(heights) - (high - low) > spacing / 2:
        locus = fit_locus(views[(low <= heights) & (heights <= high)], settings, centred=centred)
    return _keep_some_slices(locus) if isinstance(locus, Cylinder) else locus


def _keep_some_slices(locus: Cylinder) -> Cylinder:
    """Narrow the vertical cone of a half-fan scan that is tall enough only for its overlap.

    Its field of view is then as tall as that of the centred window within the overlap.
    """
    if locus.overlap is None or locus.support.height > 0:
        return locus
    inner = math.atan(abs(locus.overlap.edge))
    lost = 2 * locus.radius * (1 + math.sin(0.9 * inner)) * locus.extent[0] * math.cos(inner)
    if lost >= locus.height:
        return locus
    half_angle = math.atan(lost / 2 / (locus.radius + locus.support.radius))
    soft = locus.vertical.soft * half_angle / locus.vertical.half_angle
    return replace(locus, vertical=Window(half_angle, soft))


def design_locus(scanner: Scanner, *, sphere: bool = False) -> Cylinder | Sphere:
    """The locus of a scan not yet made. A cylinder starts with no height."""
    view = scanner.on_cylinder(np.zeros(1), np.zeros(1))
    if sphere:
        return _make_sphere(scanner.source_to_axis, (0, 0, 0), view, _DEFAULTS)
    return _make_cylinder(scanner.source_to_axis, 0.0, (0, 0, 0), view, _DEFAULTS)


def _make_cylinder(
    radius: float,
    height: float,
    centre: tuple[float, float, float],
    views: Views,
    settings: WindowSettings,
    centred: bool = False,
) -> Cylinder:
    bases, _ = upright_bases(views.source, centre[2], centre[1])
    half_fan = not centred and is_half_fan(views)
    left, right, up = _fit_rectangle(views, bases, centred=not half_fan)
    outer, inner_edge = max(left, right), -left if left < right else right
    horizontal, vertical = math.atan(outer), math.atan(up / math.hypot(1, outer))
    if settings.vertical_angle is not None:
        vertical = min(vertical, settings.vertical_angle / 2)
    # With one end to each line, the edge must fade twice as slowly to leave no blotches at the rim.
    vertical_edge = min(0.10, 0.3 * vertical) * (2 if half_fan else 1)
    return Cylinder(
        radius,
        height,
        centre,
        _make_horizontal_window(horizontal, settings),
        _make_window(vertical, settings, "vertical_edge", vertical_edge),
        Overlap.between(inner_edge, outer) if half_fan else None,
    )


def _fit_rectangle(views: Views, bases: np.ndarray, *, centred: bool) -> tuple[float, float, float]:
    """How far the window's convex hull reaches left, right and up or down, as positive tangents."""
    inward, upward, distance = _find_edge_lines(views, bases)
    across, is_side, on_left = np.abs(inward), np.abs(inward) > upward, inward > 0
    left = right = up = 0.0
    for _ in range(50):
        room = (distance - upward * up)[is_side] / across[is_side]
        left, right = (float(room[on_left[is_side] == each].min(initial=1e6)) for each in (1, 0))
        if centred:
            left = right = min(left, right)
        reach = across * np.where(on_left, left, right)
        up = float(np.min((distance - reach)[~is_side] / upward[~is_side], initial=1e6))
    if min(left, right, up) <= 0 or max(left, right, up) >= 1e6:
        raise InputError("the detector is rolled too far to hold an upright window")
    return left, right, up


def _make_sphere(
    radius: float, centre: tuple[float, float, float], views: Views, settings: WindowSettings
) -> Sphere:
    bases, _ = Sphere(radius, centre, _OPEN).bases(views)
    *_, distance = _find_edge_lines(views, bases)
    return Sphere(radius, centre, _make_horizontal_window(math.atan(distance.min()), settings))


def _make_horizontal_window(half_angle: float, settings: WindowSettings) -> Window:
    return _make_window(half_angle, settings, "horizontal_edge", min(0.05, 0.1 * half_angle))


def _make_window(half_angle: float, settings: WindowSettings, key: str, default: float) -> Window:
    chosen = getattr(settings, key)
    soft = 0.0 if not settings.soften else default if chosen is None else chosen
    if soft >= half_angle:
        raise InputError(
            f"reconstruction.window.{key} is {soft:.3g} rad, "
            f"but must be less than half the cone angle, {half_angle:.3g} rad"
        )
    return Window(half_angle, soft)


def _find_edge_lines(views: Views, bases: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each edge of each detector, as the line n_right right − |n_up| |up| + distance = 0."""
    normals = find_edge_normals(views, bases)
    missed = np.any(normals[..., 2] <= 0, axis=0)
    if missed.any():
        raise InputError(
            f"in view {missed.argmax()} the detector does not face the source across the axis: "
            "the level ray through the axis misses it. Check geometry.detector and the distances."
        )
    right, up, distance = normals.reshape(-1, 3).T
    return tuple(np.stack([right, np.abs(up), distance]) / np.hypot(right, up))
