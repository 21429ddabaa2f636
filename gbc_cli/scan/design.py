"""A scan that has yet to be made, judged by the code that will reconstruct it.

A crooked or cropped detector, binning and the window all change the field of view, and the number
of views that are needed.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gbc_cli.config.fields import Range, Shift
from gbc_cli.config.geometry import Trajectory
from gbc_cli.config.reconstruction import Reconstruction, Volume, WindowSettings
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import LARGEST_PITCH
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import even_angle_step
from gbc_cli.methods.base import Method
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.fitting import design_locus, fit_locus
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.methods.request import Request
from gbc_cli.phantoms.configured import FILL
from gbc_cli.scan.base import Scan
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.opening import plan_scan
from gbc_cli.scan.trajectory import build_trajectory, object_height

_PROBES = 64  # views that are enough to find the window
_LEAST_OVERLAP = 0.1  # the inner side of a half-fan scan over its outer one, below which it streaks
_PITCH_MARGIN = 0.95  # leaves room for a detector that proves to be a little crooked


def design_scanner(described: ScanDescription) -> Scanner:
    """The scanner that a config describes, with its detector straight and whole."""
    geometry, detector = described.geometry, described.geometry.detector
    needed = {
        "source_to_axis": geometry.source_to_axis,
        "source_to_detector": geometry.source_to_detector,
        "detector.pixel_size": detector.pixel_size,
        "detector.shape": detector.shape,
    }
    if missing := [f"geometry.{key}" for key, value in needed.items() if value is None]:
        raise InputError(f"to describe the scanner, set {', '.join(missing)}")
    scanner = Scanner(*needed.values())  # type: ignore[arg-type]
    if scanner.source_to_detector < scanner.source_to_axis:
        raise InputError("geometry.source_to_detector must be at least geometry.source_to_axis")
    if described.projections.transpose:
        return replace(scanner, shape=scanner.shape[::-1])
    return scanner


def with_trajectory(described: ScanDescription, **source: object) -> ScanDescription:
    """The same scanner, with its views from another trajectory, table or file of vectors."""
    others = dict.fromkeys(("trajectory", "table", "vectors", "rtk", "motion"))
    return replace(described, geometry=described.geometry.model_copy(update=others | source))


def plan_unwritten_scan(described: ScanDescription) -> Scan:
    """The scan as `reconstruct` will take it, whatever frames there are now."""
    unwritten = described.projections.model_copy(update={"path": None})
    scan = plan_scan(replace(described, projections=unwritten), "line_integrals")
    if scan is None:
        raise InputError("a scan without frames needs geometry.detector.shape, as [rows, columns]")
    return scan


def build_future_method(described: ScanDescription, window: WindowSettings) -> Method:
    """The method that `reconstruct` will use, for the whole field of view."""
    return build_method(make_future_request(described, window))


def make_future_request(described: ScanDescription, window: WindowSettings) -> Request:
    """What `reconstruct` will ask of a method, for the whole field of view."""
    scan, binning = plan_unwritten_scan(described), described.projections.binning
    volume, settings = Volume(voxel_size=described.voxel_size), Reconstruction(window=window)
    return Request(scan.views, scan.trajectory, volume, settings, binning)


def find_usable_locus(
    described: ScanDescription, trajectory: Trajectory, window: WindowSettings
) -> Cylinder | Sphere:
    """The locus with the window that the real detector leaves. A cylinder has no height yet."""
    radius, sphere = design_scanner(described).source_to_axis, trajectory.kind == "sphere"
    probe = Trajectory(
        kind="sphere" if sphere else "helix", views=_PROBES, height=None if sphere else radius
    )
    views = plan_unwritten_scan(with_every_view(with_trajectory(described, trajectory=probe))).views
    locus = fit_locus(views, window, sphere=sphere)
    locus = replace(locus, radius=radius, centre=(trajectory.centre, 0.0, 0.0))
    return locus.with_height(0.0) if isinstance(locus, Cylinder) else locus


def find_half_fan_offset(
    described: ScanDescription, window: WindowSettings, diameter: float
) -> int | None:
    """The least horizontal offset of the detector, in pixels, at which a sample fits; if any."""
    geometry, scanner = described.geometry, design_scanner(described)
    detector = geometry.detector
    side = -1 if detector.offset.horizontal.amount < 0 else 1
    for pixels in np.unique(np.linspace(0, side * scanner.shape[1] / 2, 41).round()).tolist()[
        ::side
    ]:
        offset = detector.offset.model_copy(update={"horizontal": Shift(pixels, in_pixels=True)})
        moved = geometry.model_copy(
            update={"detector": detector.model_copy(update={"offset": offset})}
        )
        with suppress(InputError):
            locus = find_usable_locus(replace(described, geometry=moved), Trajectory(), window)
            has_overlap = (
                locus.overlap and abs(locus.overlap.edge) >= _LEAST_OVERLAP * locus.extent[1]
            )
            if has_overlap and 2 * locus.support.radius >= 1.001 * diameter:
                return int(pixels)
    return None


def choose_view_count(
    described: ScanDescription, window: WindowSettings, slack: float = 0.0, multiple: int = 1
) -> ScanDescription:
    """Give a trajectory that leaves its views open as many as `reconstruct` finds sufficient.

    Their number is rounded up to a `multiple`, and may be off by the share `slack`.
    """
    trajectory = described.geometry.trajectory or Trajectory()
    step = trajectory.angle_step if trajectory.kind == "circle" else trajectory.height_step
    if trajectory.views or step:
        return described
    # The height that is fitted to an irregular sequence depends a little on its length.
    for attempt in range(4):
        method = build_future_method(with_every_view(limit_pitch(described, window)), window)
        count = len(method.sampling.usable)
        needed = math.ceil(method.report.sufficient_views / multiple) * multiple
        if count >= (1 - slack) * needed and (attempt or count <= (1 + slack) * needed):
            break
        described = with_trajectory(
            described, trajectory=trajectory.model_copy(update={"views": needed})
        )
    return described


def limit_pitch(described: ScanDescription, window: WindowSettings) -> ScanDescription:
    """Give a helix whose angle step is open one with which its turns are close enough for GBC.

    The default step itself must not depend on the window, since stored scans rely on it.
    """
    trajectory = described.geometry.trajectory or Trajectory()
    if trajectory.kind != "helix" or trajectory.angle_step is not None:
        return described
    locus = find_usable_locus(described, trajectory, window)
    assert isinstance(locus, Cylinder)
    heights = build_trajectory(described, design_scanner(described)).source[:, 2]
    if not (rise := float(np.ptp(heights)) / max(len(heights) - 1, 1)):
        return described
    largest = _PITCH_MARGIN * LARGEST_PITCH * 2 * locus.radius * math.tan(locus.vertical.half_angle)
    step = even_angle_step(locus.radius, rise, largest)
    return with_trajectory(described, trajectory=trajectory.model_copy(update={"angle_step": step}))


def complete_trajectory(described: ScanDescription, window: WindowSettings) -> ScanDescription:
    """Make what a simulation's trajectory leaves open suit the real detector.

    The defaults for a straight, whole detector stand wherever they serve. Frames state their own
    number, and `gbc simulate` records a height that was raised, so neither moves with `gbc align`.
    """
    geometry = described.geometry
    if geometry.table or geometry.vectors or geometry.rtk:
        return described
    with suppress(InputError):  # any trajectory can be simulated
        described = _make_tall_enough(described, window)
        described = choose_view_count(described, window, slack=0.01)
    return described


def _make_tall_enough(described: ScanDescription, window: WindowSettings) -> ScanDescription:
    """Lengthen a scan whose cone, narrowed at its sides, opens vertically and loses more."""
    trajectory = described.geometry.trajectory or Trajectory()
    stated = trajectory.height or (trajectory.views and trajectory.height_step)
    if stated or trajectory.kind in ("sphere", "circle"):
        return described
    ideal = design_locus(design_scanner(described))
    real = find_usable_locus(described, trajectory, window)
    assert isinstance(ideal, Cylinder) and isinstance(real, Cylinder)
    height = object_height(described, ideal)
    if real.holding(height).height <= ideal.holding(height / FILL).height:
        return described
    raised = trajectory.model_copy(update={"height": real.holding(height / FILL).height})
    return with_trajectory(described, trajectory=raised)


def with_every_view(described: ScanDescription) -> ScanDescription:
    """The same scan, with no selection of its views."""
    return replace(
        described,
        projections=described.projections.model_copy(update={"views": Range()}),
        geometry=described.geometry.model_copy(update={"rows": Range()}),
    )
