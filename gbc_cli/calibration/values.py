"""Whether the frames hold the kind of values that they are said to."""

import logging

import numpy as np

from gbc_cli.calibration.survey import Survey
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout

log = logging.getLogger(__name__)


def missing_open_beam(lines: np.ndarray, layout: Layout) -> InputError:
    """The error for counts that have neither flats nor an open-beam level."""
    kind = guess_kind(lines, layout)
    if kind not in (None, "counts"):
        return _wrong_kind("counts", kind, lines)
    return InputError(
        "counts need the level of the open beam: give projections.flats, or projections.open_beam "
        f"(the brightest pixels hold about {_value_range(lines)[1]:.5g}). "
        "If the frames are not counts, set projections.values"
    )


def check_values(declared: str, lines: np.ndarray, survey: Survey, layout: Layout) -> None:
    """Refuse frames that are not of the `declared` kind. `lines` come from `sample_rows`."""
    kind = guess_kind(lines, layout)
    brightest = np.median(np.fmax(survey.mean, np.fmax(*survey.margin.T)))
    if kind not in (None, declared):
        # Counts may be in any unit, so they are doubted only if the open beam disagrees too.
        dark_sides = np.mean(survey.edge[:, layout.outer_sides] < 0.02) > 0.5
        if declared != "counts" or (dark_sides and np.any(lines % 1 > 0)):
            raise _wrong_kind(declared, kind, lines)
    implausible = brightest > 10 or max(brightest, survey.mean.max()) < 1e-4
    if declared != "line_integrals" and implausible and survey.valid.any():
        raise InputError(
            f"taken as {declared}, the brightest parts of the frames have a transmission of "
            f"{brightest:.3g}, where air has 1; check projections.values, and the flats or "
            "projections.open_beam"
        )


def check_sign(integrals: np.ndarray) -> None:
    """Warn of line integrals that are mostly negative. A difference of two scans may be so."""
    values = integrals[np.isfinite(integrals)]
    if not values.size:
        return
    low, high = np.quantile(values, [2e-4, 1 - 2e-4])
    if values.mean() < 0 and -low > 2 * high:
        log.warning(
            f"the line integrals are mostly negative (from {low:.3g} to {high:.3g}), so the "
            "tomogram will be too; if they are log(transmission), give -log(transmission)"
        )


def guess_kind(lines: np.ndarray, layout: Layout) -> str | None:
    """The kind of values that lines from `sample_rows` appear to hold, or None if it is unclear.

    Air tells them apart: it is 0 in line integrals, and the brightest part of the other two.
    """
    sides = lines[:, [0, -1]][:, layout.outer_sides]
    values, sides = lines[np.isfinite(lines)], sides[np.isfinite(sides)]
    if not sides.size:
        return None
    air = np.median(sides)
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    whole = np.mean(values == np.round(values)) > 0.99
    if low >= 0 and air > 20 and (whole or air >= middle or air > 2000):
        return "counts"
    if 0.7 < air < 1.2 and -0.05 < low < 0.9 * air and high - air < 0.5 * (air - low):
        return "transmission"
    if abs(air) < 0.02 * max(high, -low):
        return "line_integrals"
    return None


def _wrong_kind(declared: str, kind: str | None, lines: np.ndarray) -> InputError:
    low, high = _value_range(lines)
    return InputError(
        f"projections.values is {declared}, but the frames look like "
        f"{str(kind).replace('_', ' ')} (from {low:.5g} to {high:.5g}); "
        f"set projections.values: {kind}"
    )


def _value_range(lines: np.ndarray) -> np.ndarray:
    """The lowest and highest values, without the outliers."""
    return np.quantile(np.nan_to_num(lines, posinf=0, neginf=0), [0.01, 0.99])
