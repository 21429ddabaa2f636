"""What to tell the user of a circular scan."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.redundancy import CENTRED, Redundancy
from gbc_cli.geometry.support import Support
from gbc_cli.methods.fdk.blending import Blend
from gbc_cli.methods.report import Report

# Of a short scan's arc, beyond one step. The largest error grows by half at 3°, and doubles at 4°.
_HARMLESS_LACK = math.radians(3)


def make_report(
    redundancy: Redundancy, support: Support, grid: Grid, settings: Reconstruction
) -> Report:
    """FDK's report on a circle, of which `redundancy` holds the usable views."""
    circle, voxel = redundancy.circle, grid.spacing[0]
    horizontal, vertical = circle.cone_angles
    steepest = math.degrees(math.atan(max(-circle.bottom, circle.top)))
    sufficient = math.ceil(math.pi * support.radius / voxel * redundancy.arc / math.tau - 1e-6)
    warnings = _warn_of_geometry(redundancy, sufficient, voxel)
    if ignored := settings.keys_of_gbc_alone():
        keys = " and ".join(ignored)
        warnings.insert(0, f"this scan is reconstructed by FDK, which takes no notice of {keys}")
    return Report(
        name="fdk",
        field_of_view=support,
        sufficient_views=sufficient,
        summary=[
            ("source circle", f"radius {circle.radius:.5g} mm, at z {circle.centre[0] + 0:.5g} mm"),
            ("scan", _describe_scan(redundancy)),
            ("cone angles", f"{horizontal:.2f}° horizontal, {vertical:.2f}° vertical"),
            ("field of view", support.describe()),
            (
                "accuracy",
                f"values away from the mid-plane are approximate; rays leave it by {steepest:.1f}°",
            ),
        ],
        values={
            "source_radius": circle.radius,
            "horizontal_cone_angle": horizontal,
            "vertical_cone_angle": vertical,
            "arc": math.degrees(redundancy.arc),
            "mid_plane": circle.centre[0],
        },
        warnings=warnings,
    )


def make_stacked_report(
    turns: Sequence[Redundancy], blend: Blend, grid: Grid, settings: Reconstruction
) -> Report:
    """FDK's report on stacked circles, which is made from that on each of them."""
    field, heights, circle = blend.field_of_view, blend.heights, turns[0].circle
    reports = [make_report(turn, field, grid, settings) for turn in turns]
    first, lines = reports[0], dict(reports[0].summary)
    listed = ", ".join(f"{height + 0:.5g}" for height in heights.round(9))
    extent = field.describe()
    if field.radius < blend.support.radius:
        extent += f"; the circles overlap too little for a radius of {blend.support.radius:.5g} mm"
    return replace(
        first,
        sufficient_views=sum(report.sufficient_views for report in reports),
        summary=[
            ("source circles", f"{len(turns)} of radius {circle.radius:.5g} mm, at z {listed} mm"),
            ("scans", "; ".join(dict.fromkeys(map(_describe_scan, turns)))),
            ("cone angles", lines["cone angles"]),
            ("field of view", extent),
            ("accuracy", "values between the planes of the circles are approximate"),
        ],
        values={**first.values, "mid_plane": field.centre[0], "circles": len(turns)},
        warnings=list(dict.fromkeys(text for report in reports for text in report.warnings)),
    )


def _describe_scan(redundancy: Redundancy) -> str:
    circle, arc = redundancy.circle, math.degrees(redundancy.arc)
    if len(redundancy.holes):
        return f"a short scan of {arc:.4g}°" if arc < 340 else f"{arc:.4g}° of a full turn"
    if circle.short_side >= CENTRED * circle.long_side:
        return "a full turn"
    overlap = 2 * circle.short_side / (circle.right - circle.left)
    return f"a full turn with an offset detector, of which {overlap:.0%} overlaps"


def _warn_of_geometry(redundancy: Redundancy, sufficient: int, voxel: float) -> list[str]:
    warnings, views = [], int((redundancy.intervals > 0).sum())
    if redundancy.bridged:
        middle, width = map(math.degrees, redundancy.bridged)
        warnings.append(
            f"the sources leave a gap of {width:.3g}° about source angle {middle % 360:.0f}°, "
            "which the opposite rays do not make up for; expect streaks in that direction"
        )
    if redundancy.lack > redundancy.step + _HARMLESS_LACK:
        warnings.append(
            f"the arc is {math.degrees(redundancy.lack):.2g}° short of 180° and the fan angle, so "
            "expect faint streaks near the rim of the field of view. Scan that much further, or "
            "set reconstruction.method: iterative"
        )
    if 2 * views < sufficient:
        warnings.append(
            f"{views} views are under half of the {sufficient} estimated to be sufficient for "
            f"voxels of {voxel:.4g} mm; expect streaks, which reconstruction.method: "
            "iterative reduces"
        )
    return warnings
