"""`Correction`, step by step as it is defined."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.backends.correction import LARGEST_LINE_INTEGRAL, Correction, FlatField


def correct(
    frame: np.ndarray, correction: Correction, view: int, rows: slice, out: np.ndarray
) -> int:
    """Fill `out[rows]` with line integrals from `frame[rows]` alone; count the pixels repaired.

    `out` may be `frame` itself.
    """
    stored = frame[rows].astype(np.float64)
    if not stored.size:
        return 0
    if correction.flat_field is None:
        if correction.pattern is not None:
            stored -= correction.pattern[rows]
        integrals = np.where(np.abs(stored) <= LARGEST_LINE_INTEGRAL, stored, np.nan)
        last_resort = np.zeros_like(stored)
    else:
        integrals, last_resort = _line_integrals(stored, correction.flat_field, view, rows)

    unusable = np.isnan(integrals)
    repaired = last_resort[unusable]
    for side in (5, 3):
        squares = _squares(integrals, side, np.nan)[unusable]
        usable = np.isfinite(squares).sum(axis=(1, 2))
        mean = np.nansum(squares, axis=(1, 2)) / np.maximum(usable, 1)
        repaired = np.where(usable > 0, mean, repaired)
    integrals[unusable] = repaired

    if correction.hardening:
        integrals = np.polynomial.polynomial.polyval(integrals, (0, *correction.hardening))
    out[rows] = np.clip(integrals, -LARGEST_LINE_INTEGRAL, LARGEST_LINE_INTEGRAL)
    return len(repaired)


def _line_integrals(
    counts: np.ndarray, field: FlatField, view: int, rows: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The line integrals, NaN if unusable, and what each becomes if no neighbour is usable."""
    with np.errstate(all="ignore"):
        flats = field.flats_around(view)[:, rows]
        flat = np.tensordot(field.blend[view].astype(np.float64), flats, axes=1)
        transmission = ((counts - field.dark[rows]) / flat).astype(np.float32).astype(np.float64)
    finite = np.isfinite(transmission)
    last_resort = np.where(finite & (transmission <= 0), -np.log(field.min_transmission), 0.0)
    transmission[~(finite & (transmission > 0) & (counts < field.saturation))] = np.nan

    if np.isfinite(field.zinger_threshold):
        squares = _squares(np.nan_to_num(transmission), 3, 0.0).reshape(*counts.shape, 9)
        second = np.sort(np.delete(squares, 4, axis=-1))[..., -2]
        transmission[(second > 0) & (transmission > second + field.zinger_threshold)] = np.nan
    return -np.log(np.maximum(transmission, field.min_transmission)), last_resort


def _squares(image: np.ndarray, side: int, outside: float) -> np.ndarray:
    """The square around each pixel, as (rows, columns, side, side)."""
    return sliding_window_view(np.pad(image, side // 2, constant_values=outside), (side, side))
