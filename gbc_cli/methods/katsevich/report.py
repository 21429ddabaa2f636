"""What to tell the user of a helical scan."""

import math

from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import Circle
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.redundancy import CENTRED
from gbc_cli.geometry.support import Support
from gbc_cli.methods.katsevich.path import SourcePath
from gbc_cli.methods.katsevich.window import TamWindow
from gbc_cli.methods.report import Report

_HARMFUL_GAP, _LARGEST_GAP = math.radians(8), math.radians(45)


def make_report(
    path: SourcePath,
    window: TamWindow,
    seen: Circle,
    support: Support,
    grid: Grid,
    settings: Reconstruction,
) -> Report:
    """The report on a helix, whose detector is `seen`. Raises InputError for too wide a gap."""
    helix, voxel = path.helix, grid.spacing[0]
    turns = float(path.steps.sum()) / math.tau
    hand = "right" if helix.rise > 0 else "left"
    horizontal, vertical = seen.cone_angles
    share = window.area / ((seen.right - seen.left) * (seen.top - seen.bottom))
    sufficient = math.ceil(math.pi * support.radius / voxel * turns - 1e-6)
    warnings = _judge_gap(path) + _judge_views(path, sufficient, voxel)
    if seen.short_side < CENTRED * seen.long_side:
        warnings.append(
            "the detector is offset, and Katsevich's method sees only as far as its nearer side, "
            f"{support.radius:.4g} mm from the axis; for a wider sample set reconstruction.method: "
            "iterative"
        )
    if ignored := settings.keys_of_gbc_alone():
        keys = " and ".join(ignored)
        warnings.append(f"Katsevich's method, which this helix gets, takes no notice of {keys}")
    return Report(
        name="katsevich",
        field_of_view=support,
        sufficient_views=sufficient,
        summary=[
            ("source helix", f"radius {helix.radius:.5g} mm, pitch {helix.pitch:.5g} mm"),
            ("scan", f"{turns:.2f} turns, {hand}-handed"),
            ("cone angles", f"{horizontal:.2f}° horizontal, {vertical:.2f}° vertical"),
            ("detector used", f"{share:.0%}, the part between the turns above and below"),
            ("field of view", support.describe()),
        ],
        values={
            "source_radius": helix.radius,
            "horizontal_cone_angle": horizontal,
            "vertical_cone_angle": vertical,
            "pitch": helix.pitch,
            "turns": turns,
            "detector_used": share,
        },
        warnings=warnings,
    )


def _judge_gap(path: SourcePath) -> list[str]:
    """Warn of the longest step, if it is a hole among the others, or refuse it."""
    view = int(path.steps.argmax())
    step = path.steps[view]
    if step < max(4.5 * path.typical_step, _HARMFUL_GAP):
        return []
    height = path.sources[[view, path.following[view]], 2].mean()
    gap = f"the helix has a gap of {math.degrees(step):.3g}° at height {height:.4g} mm"
    if step > _LARGEST_GAP:
        raise InputError(
            f"{gap}, so the slices near it are not determined. Take the views on one side of it "
            "with projections.views, or set reconstruction.method: iterative."
        )
    return [f"{gap}; expect streaks in the slices within half a pitch of it"]


def _judge_views(path: SourcePath, sufficient: int, voxel: float) -> list[str]:
    views = len(path.order)
    if 2 * views >= sufficient:
        return []
    return [
        f"{views} views are under half of the {sufficient} estimated to be sufficient for voxels "
        f"of {voxel:.4g} mm; expect streaks, and blur away from the axis"
    ]
