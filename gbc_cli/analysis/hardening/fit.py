"""`corrections.beam_hardening: auto` and `uniform`."""

import logging

import numpy as np

from gbc_cli.analysis.hardening.polynomials import CannotFitError, Coefficients
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.backends.base import Backend
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.reconstruction import Compute, Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.scan.base import Scan
from gbc_cli.system import machine

log = logging.getLogger(__name__)

_LONGEST = 4  # of a long scan, the middle is used: this many times its width
_FAILED = "beam hardening cannot be fitted and is left uncorrected"


def fit_hardening(
    scan: Scan,
    calibration: Calibration,
    corrections: Corrections,
    settings: Reconstruction,
    computing: Compute,
) -> Coefficients:
    """Fit the coefficients for `Correction.hardening`, in the way that `corrections` names.

    There are none if the scan shows no hardening, or if the fit fails, which a warning explains.
    """
    # These load parts of SciPy that would slow the start of every other run.
    from gbc_cli.analysis.hardening.consistency import fit_consistent
    from gbc_cli.analysis.hardening.uniformity import fit_uniform

    is_uniform = corrections.beam_hardening == "uniform"
    try:
        _refuse_truncation(calibration)
        # Always on the CPU, so that a job resumed on another machine gets the same polynomial.
        backend = select_backend(computing.model_copy(update={"device": "cpu"}))
        diameter = corrections.sample_diameter
        previews = _open_linear_previews(scan, calibration, settings, backend, diameter)
        fit = fit_uniform if is_uniform else fit_consistent
        return fit(previews, _middle_views(previews))
    except CannotFitError as reason:
        others = "coefficients"
        if not is_uniform:
            others = "uniform, for a sample of one material and air, or coefficients"
        log.warning(f"{_FAILED}, because {reason}. corrections.beam_hardening also takes {others}")
        return ()
    finally:
        machine.release_freed_memory()


def _open_linear_previews(
    scan: Scan,
    calibration: Calibration,
    settings: Reconstruction,
    backend: Backend,
    diameter: float | None,
) -> PreviewReconstructor:
    """The fit needs a linear method, which the iterative one is not."""
    if settings.method != "iterative":
        return PreviewReconstructor(scan, calibration, settings, backend, diameter)
    try:
        return PreviewReconstructor(scan, calibration, Reconstruction(), backend, diameter)
    except InputError as error:
        raise CannotFitError("the fit needs a direct method, and none takes this scan") from error


def describe_fit(coefficients: Coefficients, warnings: list[str]) -> str:
    """Say what came of `fit_hardening`, for a summary. `warnings` are those of the run."""
    if coefficients:
        return f"[{', '.join(f'{term:.4g}' for term in coefficients)}], fitted"
    if any(warning.startswith(_FAILED) for warning in warnings):
        return "not corrected, as the fit failed (see the warning)"
    return "none found, so none is corrected"


def _refuse_truncation(calibration: Calibration) -> None:
    if calibration.truncated:
        raise CannotFitError(
            "the sample reaches past the side of the detector, which would be mistaken for "
            "hardening; give a core's width as corrections.sample_diameter"
        )
    if calibration.truncated_lines:
        raise CannotFitError(
            "a part of the frames is truncated, which would be mistaken for hardening; leave it "
            "out with projections.crop"
        )


def _middle_views(previews: PreviewReconstructor) -> np.ndarray:
    """The numbers of the usable views, without the ends of a long scan."""
    sample, heights = previews.sample, previews.scan.views.source[previews.views, 2]
    spare = max(sample.height / 2 - _LONGEST * sample.radius, 0)
    return previews.views[(heights >= heights.min() + spare) & (heights <= heights.max() - spare)]
