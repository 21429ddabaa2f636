"""Whether the darks are too bright for the projections, as when they were summed."""

import logging

import numpy as np

from gbc_cli.backends.correction import FlatField
from gbc_cli.calibration.flats import read_rows
from gbc_cli.calibration.spot_check import SpotCheck
from gbc_cli.io.frames import Frames

log = logging.getLogger(__name__)

_HIGH_DARK = 0.15  # of the open beam
_WEAK_BEAM = 2000  # counts above the dark; beside less, a sound detector's offset may be high
_LEAST_IMPRINT = 0.65  # of the darks' pattern, which the projections must show
_LEAST_ERROR = 0.002  # of the open beam


def check_darks(darks: Frames, field: FlatField, spots: SpotCheck) -> None:
    """Warn of darks whose pattern the projections hardly show or, failing that, that are high."""
    dark, beam = spots.pick(field.dark), spots.open_beam(field).mean(axis=0)
    good = np.isfinite(dark)
    if not good.any():
        return
    level, lit = float(np.median(dark[good])), float(np.median(beam[good]))
    imprint, error = _measure_imprint(darks, dark, beam, spots)
    darks.close()
    # The noise of a single dark passes for a pattern, so then the imprint is only a lower bound.
    is_faint = darks.shape[0] > 1 and imprint + 5 * error < _LEAST_IMPRINT
    is_confirmed = imprint - 2 * error > _LEAST_IMPRINT
    is_high = level > _HIGH_DARK * (level + lit) and lit > _WEAK_BEAM
    if is_faint and level > _LEAST_ERROR * lit:
        evidence = f"the projections show only {max(imprint, 0):.0%} of the darks' fixed pattern"
    elif is_high and not is_confirmed:
        evidence = (
            f"the darks hold {level:.5g} counts, {level / (level + lit):.0%} of the open beam"
        )
    else:
        return
    log.warning(
        f"{evidence}, so they may have been summed and not averaged, or have had a longer "
        "exposure, and dense parts would come out too high; give as projections.darks the single "
        "frames, of the projections' exposure"
    )


def _measure_imprint(
    darks: Frames, dark: np.ndarray, beam: np.ndarray, spots: SpotCheck
) -> tuple[float, float]:
    """Measure the share of the darks' pattern that the projections hold, and its standard error.

    A frame is d + T (flat - d), so its fine detail, less T times the flat's, is (1 - T) times the
    true dark's. That is regressed on one dark frame, with another as the instrument, since the two
    share their pattern and not their noise.
    """
    numbers = darks.shape[0] // 3, 2 * darks.shape[0] // 3
    first, second = (_fine_detail(spots.pick(read_rows(darks, n))) for n in numbers)
    with np.errstate(all="ignore"):
        mean = spots.stored.mean(axis=0)
        transmission = (mean - dark) / beam
        transmission = (transmission[:, :-2] + transmission[:, 2:]) / 2
        measured = _fine_detail(mean) - transmission * _fine_detail(dark + beam)
        expected, instrument = (1 - transmission) * first, (1 - transmission) * second
        known = np.isfinite(measured + expected + instrument)
    if np.count_nonzero(known) < 100:
        return 0.0, np.inf
    measured, expected, instrument = (
        x[known].astype(float) for x in (measured, expected, instrument)
    )
    limit = np.quantile(np.abs(instrument), 0.9)  # so that a few hot pixels do not decide
    instrument = instrument.clip(-limit, limit)
    shared = expected @ instrument
    if shared <= 5 * np.linalg.norm(expected * instrument):
        return 0.0, np.inf  # the darks have no pattern
    imprint = measured @ instrument / shared
    return imprint, np.linalg.norm((measured - imprint * expected) * instrument) / shared


def _fine_detail(lines: np.ndarray) -> np.ndarray:
    """Each inner pixel less the mean of its two neighbours."""
    with np.errstate(invalid="ignore"):
        return lines[:, 1:-1] - (lines[:, :-2] + lines[:, 2:]) / 2
