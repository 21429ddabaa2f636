"""Whether the frames hold the kind of values that they are said to."""

import numpy as np

from gbc_cli.calibration.survey import Survey
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout


def no_open_beam(lines: np.ndarray, layout: Layout) -> InputError:
    looks = apparent(lines, layout)
    if looks not in (None, "counts"):
        return _misdeclared("counts", looks, lines)
    return InputError(
        "counts need the level of the open beam: give projections.flats, or projections.open_beam "
        f"(the brightest pixels hold about {_range(lines)[1]:.5g}). "
        "If the frames are not counts, set projections.values"
    )


def check_values(declared: str, lines: np.ndarray, found: Survey, layout: Layout) -> None:
    """`lines` are stored values that cross the rotation axis."""
    looks = apparent(lines, layout)
    brightest = np.median(np.fmax(found.mean, np.fmax(*found.margin.T)))
    if looks not in (None, declared):
        # Counts may be in any unit, so they are doubted only if the open beam disagrees too.
        dark_sides = np.mean(found.edge[:, layout.outer_sides] < 0.02) > 0.5
        if declared != "counts" or (dark_sides and np.any(lines % 1 > 0)):
            raise _misdeclared(declared, looks, lines)
    implausible = brightest > 10 or max(brightest, found.mean.max()) < 1e-4
    if declared != "line_integrals" and implausible and found.valid.any():
        raise InputError(
            f"taken as {declared}, the brightest parts of the frames have a transmission of "
            f"{brightest:.3g}, where air has 1; check projections.values, and the flats or "
            "projections.open_beam"
        )


def apparent(lines: np.ndarray, layout: Layout) -> str | None:
    """What stored values look like, if that is plain.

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


def _misdeclared(declared: str, looks: str | None, lines: np.ndarray) -> InputError:
    low, high = _range(lines)
    return InputError(
        f"projections.values is {declared}, but the frames look like "
        f"{str(looks).replace('_', ' ')} (from {low:.5g} to {high:.5g}); "
        f"set projections.values: {looks}"
    )


def _range(lines: np.ndarray) -> np.ndarray:
    return np.quantile(np.nan_to_num(lines, posinf=0, neginf=0), [0.01, 0.99])
