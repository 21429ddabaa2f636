"""Which method reconstructs which kind of trajectory."""

from collections.abc import Callable
from dataclasses import replace

from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.methods import truncation
from gbc_cli.methods.base import Method
from gbc_cli.methods.direct import DirectMethod
from gbc_cli.methods.fdk.method import set_up_fdk
from gbc_cli.methods.gbc.method import Gbc
from gbc_cli.methods.iterative.method import Iterative
from gbc_cli.methods.katsevich.method import Katsevich
from gbc_cli.methods.refinement.method import Refinement
from gbc_cli.methods.request import Request

# The direct methods, by the names of `reconstruction.method`.
METHODS: dict[str, Callable[[Request], DirectMethod]] = {
    "gbc": Gbc.set_up,
    "fdk": set_up_fdk,
    "katsevich": Katsevich,
}

# Those that take each kind of trajectory. `auto` chooses the first, and so never iterates.
METHODS_FOR: dict[TrajectoryKind, tuple[str, ...]] = {
    TrajectoryKind.CYLINDER: ("gbc", "fdk", "katsevich"),
    TrajectoryKind.SPHERE: ("gbc",),
    TrajectoryKind.CIRCLE: ("fdk",),
    TrajectoryKind.HELIX: ("katsevich",),
    TrajectoryKind.STACKED_CIRCLES: ("fdk",),
    TrajectoryKind.OTHER: (),
}

_FEWEST_VIEWS = 8


def build_method(request: Request) -> Method:
    """Set up the method for a scan, with any refinement and truncation correction.

    Raises InputError if the scan cannot be reconstructed as asked.
    """
    if request.settings.method == "iterative":
        return Iterative(request, _try_default_method(replace(request, usable=None)))
    try:
        set_up = METHODS[choose_method(request)]
        direct = measured = set_up(request)
    except InputError as error:
        if _try_default_method(request):  # the settings are at fault, and not the scan
            raise
        raise InputError(
            f"{str(error).rstrip('.')}. If the geometry is right, set "
            "reconstruction.method: iterative, which takes any views."
        ) from error
    if wider := truncation.widen_detector(request, measured):
        with truncation.explaining_refusals(wider):
            direct = set_up(wider.request)
    method: Method = direct
    if request.settings.refine.passes:
        method = Refinement(direct, request.settings)
    if wider:
        method.sampling = truncation.add_stage(method.sampling, wider)
        method.report = truncation.make_report(measured.report, method.report, wider)
    return method


def choose_method(request: Request) -> str:
    """The name of the direct method to use. Raises InputError if none fits, or not the one set."""
    asked, fit = request.settings.method, METHODS_FOR[request.trajectory]
    if (count := len(request.views)) < _FEWEST_VIEWS:
        views = "1 view is" if count == 1 else f"{count} views are"
        raise InputError(
            f"{views} too few for a direct method; check projections.path and its views"
        )
    if not fit:
        raise InputError(
            f"no direct method reconstructs sources that {request.trajectory.value}. Check the "
            "geometry: z must be the rotation axis, and the sample must turn. If a table's angles "
            "are radians, set geometry.table.angle_unit."
        )
    if asked != "auto" and asked not in fit:
        raise InputError(
            f"reconstruction.method is {asked}, which cannot reconstruct sources that "
            f"{request.trajectory.value}; set it to auto, or to {' or '.join(fit)}"
        )
    return fit[0] if asked == "auto" else asked


def _try_default_method(request: Request) -> Method | None:
    """The direct method that `auto` sets up with default settings, or None if it refuses."""
    plain = replace(request, settings=Reconstruction())
    try:
        return METHODS[choose_method(plain)](plain)
    except InputError:
        return None
