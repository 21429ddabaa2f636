"""Which method reconstructs which kind of trajectory."""

from collections.abc import Callable

from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.methods import truncation
from gbc_cli.methods.base import Method
from gbc_cli.methods.direct import DirectMethod
from gbc_cli.methods.fdk.method import set_up_fdk
from gbc_cli.methods.gbc.method import Gbc
from gbc_cli.methods.katsevich.method import Katsevich
from gbc_cli.methods.refinement.method import Refinement
from gbc_cli.methods.request import Request

# By the names of `reconstruction.method`.
METHODS: dict[str, Callable[[Request], Method]] = {
    "gbc": Gbc.set_up,
    "fdk": set_up_fdk,
    "katsevich": Katsevich,
}

# The methods that take each kind of trajectory. `auto` chooses the first.
METHODS_FOR: dict[TrajectoryKind, tuple[str, ...]] = {
    TrajectoryKind.CYLINDER: ("gbc", "fdk", "katsevich"),
    TrajectoryKind.SPHERE: ("gbc",),
    TrajectoryKind.CIRCLE: ("fdk",),
    TrajectoryKind.HELIX: ("katsevich",),
    TrajectoryKind.STACKED_CIRCLES: ("fdk",),
    TrajectoryKind.OTHER: (),
}


def build_method(request: Request) -> Method:
    """Set up the method for a scan, with any refinement and truncation correction.

    Raises InputError if the scan cannot be reconstructed as asked.
    """
    set_up = METHODS[choose_method(request)]
    method = measured = set_up(request)
    if wider := truncation.widen_detector(request, measured):
        with truncation.explaining_refusals(wider):
            method = set_up(wider.request)
    if request.settings.refine.passes and isinstance(method, DirectMethod):
        method = Refinement(method, request.settings)
    if wider:
        method.sampling = truncation.add_stage(method.sampling, wider)
        method.report = truncation.report(measured.report, method.report, wider)
    return method


def choose_method(request: Request) -> str:
    """The name of the method to use. Raises InputError if the settings ask for an unfit one."""
    asked, fit = request.settings.method, METHODS_FOR[request.trajectory]
    if not fit:
        raise InputError(
            f"no method reconstructs sources that {request.trajectory.value}. Check the geometry: "
            "z must be the rotation axis, and the sample must turn. If a table's angles are "
            "radians, set geometry.table.angle_unit."
        )
    if asked != "auto" and asked not in fit:
        raise InputError(
            f"reconstruction.method is {asked}, which cannot reconstruct sources that "
            f"{request.trajectory.value}; set it to auto, or to {' or '.join(fit)}"
        )
    return fit[0] if asked == "auto" else asked
