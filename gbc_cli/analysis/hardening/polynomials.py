"""The polynomials that a fit chooses among, and how it chooses."""

import numpy as np

LEAST_CHANGE = 0.01  # of shape, which is worth correcting
LEAST_EXPLAINED = 0.4  # the error that a polynomial must explain, against what it leaves
_HANDICAP = 0.2  # of a polynomial with no cubic term

Coefficients = tuple[float, ...]  # of p, p², ...; none if there is no hardening


class CannotFitError(Exception):
    """The scan does not determine its hardening. The message completes "because ..."."""


def search_polynomials(totals: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the coefficients of p, p² and p³ that give the least error, and that error's norm.

    `errors` is (3, samples): the error of each power, which is linear in it. `totals` is (3,): how
    much there is of each. The total is held, or else the best values would be none at all.
    """
    # c2 is tried in units of the typical line integral. Spectra give a c3 from 0 to 2 c2², the last
    # if their attenuations are spread evenly. A scan hardly tells which, so that one is preferred.
    bends = np.sinh(np.linspace(-0.5, 3, 3501))[:, None] * totals[0] / totals[1]
    ratios = np.linspace(0, 2, 9)
    tried = np.stack(np.broadcast_arrays(1, bends, ratios * np.maximum(bends, 0) ** 2), axis=-1)
    scaled = tried * (totals[0] / (tried @ totals))[..., None]
    norms = np.sqrt(np.maximum(np.vecdot(scaled @ (errors @ errors.T), scaled), 0))
    handicapped = norms * (1 + _HANDICAP * (1 - ratios / 2))
    best = np.unravel_index(handicapped.argmin(), handicapped.shape)
    return tried[best], float(norms[best])


def round_coefficients(coefficients: np.ndarray) -> Coefficients:
    """Round to three figures, so that the printed polynomial is the one that is used."""
    return tuple(float(f"{term:.3g}") for term in coefficients if term)


def monomial(power: int) -> Coefficients:
    """The coefficients of p to that power."""
    return (0.0,) * (power - 1) + (1.0,)
