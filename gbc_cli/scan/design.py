"""A scan that has yet to be made, judged by the code that will reconstruct it.

A crooked or cropped detector, binning and the window all change the support and the views needed.
"""

from contextlib import suppress
from dataclasses import replace

from gbc_cli.config.fields import Range
from gbc_cli.config.geometry import Trajectory
from gbc_cli.config.reconstruction import Reconstruction, Volume, WindowSettings
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Method
from gbc_cli.methods.choice import choose_method
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.fitting import design_locus, fit_locus
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.phantoms.configured import FILL
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.opening import plan_scan
from gbc_cli.scan.trajectory import object_height

_PROBES = 64  # views that are enough to find the window


def design_scanner(described: ScanDescription) -> Scanner:
    """With its detector straight and whole."""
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


def following(described: ScanDescription, **source: object) -> ScanDescription:
    """The same scanner, with its views from another trajectory, table or file of vectors."""
    others = dict.fromkeys(("trajectory", "table", "vectors", "rtk", "motion"))
    return replace(described, geometry=described.geometry.model_copy(update=others | source))


def used_views(described: ScanDescription) -> Views:
    """As `reconstruct` will take them, whatever frames there are now."""
    unwritten = described.projections.model_copy(update={"path": None})
    scan = plan_scan(replace(described, projections=unwritten), "line_integrals")
    if scan is None:
        raise InputError("a scan without frames needs geometry.detector.shape, as [rows, columns]")
    return scan.views


def future_method(described: ScanDescription, window: WindowSettings) -> Method:
    volume, settings = Volume(voxel_size=described.voxel_size), Reconstruction(window=window)
    binning = described.projections.binning
    return choose_method(used_views(described), volume, settings, binning=binning)


def usable_locus(
    described: ScanDescription, trajectory: Trajectory, window: WindowSettings
) -> Cylinder | Sphere:
    """With the window that the real detector leaves. A cylinder starts with no height."""
    radius, sphere = design_scanner(described).source_to_axis, trajectory.kind == "sphere"
    probe = Trajectory(
        kind="sphere" if sphere else "helix", views=_PROBES, height=None if sphere else radius
    )
    locus = fit_locus(used_views(_whole(following(described, trajectory=probe))), window)
    locus = replace(locus, radius=radius, centre=(trajectory.centre, 0.0, 0.0))
    return locus.with_height(0.0) if isinstance(locus, Cylinder) else locus


def enough_views(
    described: ScanDescription, window: WindowSettings, slack: float = 0.0
) -> ScanDescription:
    """With the views that `reconstruct` finds sufficient, if the trajectory leaves them open."""
    trajectory = described.geometry.trajectory or Trajectory()
    step = trajectory.angle_step if trajectory.kind == "circle" else trajectory.height_step
    if trajectory.views or step:
        return described
    # The height that is fitted to an irregular sequence depends a little on its length.
    for attempt in range(4):
        method = future_method(_whole(described), window)
        count, needed = len(method.sampling.usable), method.sufficient_views
        if count >= (1 - slack) * needed and (attempt or count <= (1 + slack) * needed):
            break
        described = following(described, trajectory=trajectory.model_copy(update={"views": needed}))
    return described


def complete_trajectory(described: ScanDescription, window: WindowSettings) -> ScanDescription:
    """With what a simulation's trajectory leaves open made to suit the real detector.

    The defaults for a straight, whole detector stand wherever they serve. Frames state their own
    number, and `gbc simulate` records a height that was raised, so neither moves with `gbc align`.
    """
    geometry = described.geometry
    if geometry.table or geometry.vectors or geometry.rtk:
        return described
    with suppress(InputError):  # any trajectory can be simulated
        described = _tall_enough(described, window)
        described = enough_views(described, window, slack=0.01)
    return described


def _tall_enough(described: ScanDescription, window: WindowSettings) -> ScanDescription:
    """A wide cone that is narrowed at its sides opens vertically, and so loses more at the ends."""
    trajectory = described.geometry.trajectory or Trajectory()
    stated = trajectory.height or (trajectory.views and trajectory.height_step)
    if stated or trajectory.kind in ("sphere", "circle"):
        return described
    ideal = design_locus(design_scanner(described))
    real = usable_locus(described, trajectory, window)
    assert isinstance(ideal, Cylinder) and isinstance(real, Cylinder)
    height = object_height(described, ideal)
    if real.holding(height).height <= ideal.holding(height / FILL).height:
        return described
    raised = trajectory.model_copy(update={"height": real.holding(height / FILL).height})
    return following(described, trajectory=raised)


def _whole(described: ScanDescription) -> ScanDescription:
    return replace(
        described,
        projections=described.projections.model_copy(update={"views": Range()}),
        geometry=described.geometry.model_copy(update={"rows": Range()}),
    )
