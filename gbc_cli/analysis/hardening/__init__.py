"""The beam-hardening polynomial, fitted to the scan itself."""

from gbc_cli.analysis.hardening import fit
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.reconstruction import Compute, Reconstruction
from gbc_cli.scan.base import Scan


def fit_hardening(
    scan: Scan,
    calibration: Calibration,
    settings: Reconstruction,
    computing: Compute,
    diameter: float | None = None,
) -> tuple[float, ...]:
    """Fit the polynomial of `beam_hardening: auto`."""
    corrections = Corrections(beam_hardening="auto", sample_diameter=diameter)
    return fit.fit_hardening(scan, calibration, corrections, settings, computing)
