"""`Correction` on the CPU: one vectorised pass, which marks the few pixels to be repaired.

Until it is repaired, an unusable pixel holds +∞ if it would be opaque and otherwise NaN.
"""

import numpy as np

from gbc_cli.backends.correction import LARGEST_LINE_INTEGRAL, Correction
from gbc_cli.backends.cpu.jit import inline, kernel

# Bare literals are float64, which would halve the lanes.
_ZERO, _ONE, _INF, _NAN, _LARGEST = map(np.float32, (0, 1, np.inf, np.nan, LARGEST_LINE_INTEGRAL))
_LOG_2, _C1, _C3, _C5, _C7, _C9 = map(np.float32, (np.log(2), 2, 2 / 3, 2 / 5, 2 / 7, 2 / 9))
_ROOT_HALF_BITS = np.float32(np.sqrt(0.5)).view(np.int32)
_SMALLEST_NORMAL = float(np.finfo(np.float32).tiny)


def correct(
    frame: np.ndarray, correction: Correction, view: int, rows: slice, out: np.ndarray
) -> int:
    """Fill `out[rows]` with line integrals from `frame[rows]` alone; count the pixels repaired.

    `out` may be `frame` itself. That is safe, but slower where there is a flat field.
    """
    stored, integrals = frame[rows], out[rows]
    marked = np.empty(len(stored), np.int32)  # how many in each row
    field = correction.flat_field
    if field is None:
        np.copyto(integrals, stored)
        if correction.pattern is not None:
            integrals -= correction.pattern[rows]
        _mark_out_of_range(integrals, marked)
        opaque = 0.0
    else:
        floor = np.float32(max(field.min_transmission, _SMALLEST_NORMAL))
        opaque = -float(np.log(floor))
        flat_field = (field.dark[rows], *field.flats_around(view)[:, rows], *field.blend[view])
        saturation = np.float32(field.saturation)
        if np.isfinite(field.zinger_threshold):
            bordered = np.zeros((len(stored) + 2, stored.shape[1] + 2), np.float32)
            _find_transmission(stored, *flat_field, saturation, bordered)
        _find_line_integrals(stored, *flat_field, saturation, floor, integrals, marked)
        if np.isfinite(field.zinger_threshold):
            _mark_zingers(bordered, np.float32(field.zinger_threshold), integrals, marked)

    repairs = int(marked.sum())
    if repairs:
        _repair(integrals, marked, opaque, np.empty(repairs, np.int64), np.empty(repairs))
    if correction.hardening:
        coefficients = np.array(correction.hardening, np.float64)
        _correct_hardening(integrals, coefficients, np.empty(integrals.shape[1]))
    return repairs


def needs_correction(frame: np.ndarray, correction: Correction, rows: slice) -> bool:
    """Whether `correct` would change `frame[rows]`, or its type."""
    changed = correction.flat_field or correction.hardening or correction.pattern is not None
    if changed or frame.dtype != np.float32:
        return True
    return _largest_magnitude_bits(frame[rows].reshape(-1).view(np.int32)) > _LARGEST.view(np.int32)


@kernel
def _largest_magnitude_bits(bits: np.ndarray) -> int:
    # Without their signs, floats are ordered as their bits are, with NaN above infinity.
    largest = np.int32(0)
    for index in range(len(bits)):
        largest = max(largest, np.int32(bits[index] & 0x7FFFFFFF))
    return largest  # type: ignore[return-value]


@inline
def _log(value: np.float32) -> np.float32:
    """The logarithm of a positive, normal number, as 2ᵉ m with m near 1 and log m = 2 atanh s."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
    m = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (m - _ONE) / (m + _ONE)
    s2 = s * s
    return np.float32(exponent) * _LOG_2 + s * (
        _C1 + s2 * (_C3 + s2 * (_C5 + s2 * (_C7 + s2 * _C9)))
    )


@kernel
def _find_line_integrals(
    counts: np.ndarray,
    dark: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    first_weight: np.float32,
    second_weight: np.float32,
    saturation: np.float32,
    floor: np.float32,
    out: np.ndarray,
    marked: np.ndarray,
) -> None:
    """Fill `out` with −log of the transmission, and count the unusable pixels of each row."""
    if second_weight == 0:
        second = first  # already in the cache
    for row in range(counts.shape[0]):
        unusable = np.int32(0)
        for column in range(counts.shape[1]):
            count = np.float32(counts[row, column])
            flat = first_weight * first[row, column] + second_weight * second[row, column]
            transmission = (count - dark[row, column]) / flat
            finite = abs(transmission) < _INF
            usable = finite & (transmission > _ZERO) & (count < saturation)
            mark = _INF if finite & (transmission <= _ZERO) else _NAN
            integral = -_log(transmission if transmission > floor else floor)
            out[row, column] = integral if usable else mark
            unusable = np.int32(unusable + np.int32(not usable))
        marked[row] = unusable


@kernel
def _find_transmission(
    counts: np.ndarray,
    dark: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    first_weight: np.float32,
    second_weight: np.float32,
    saturation: np.float32,
    bordered: np.ndarray,
) -> None:
    """Fill `bordered` inside its border with the transmission, or zero for an unusable pixel."""
    for row in range(counts.shape[0]):
        for column in range(counts.shape[1]):
            count = np.float32(counts[row, column])
            flat = first_weight * first[row, column] + second_weight * second[row, column]
            transmission = (count - dark[row, column]) / flat
            usable = (transmission < _INF) & (transmission > _ZERO) & (count < saturation)
            bordered[row + 1, column + 1] = transmission if usable else _ZERO


@kernel
def _mark_zingers(
    bordered: np.ndarray, threshold: np.float32, out: np.ndarray, marked: np.ndarray
) -> None:
    """Mark the pixels that are far brighter than all but one of their neighbours."""
    for row in range(out.shape[0]):
        zingers = np.int32(0)
        for column in range(out.shape[1]):
            limit = bordered[row + 1, column + 1] - threshold
            usable = bright = np.int32(0)
            for down in range(3):
                for across in range(3):
                    neighbour = bordered[row + down, column + across]
                    usable = np.int32(usable + np.int32(neighbour > _ZERO))
                    bright = np.int32(bright + np.int32(neighbour >= limit))
            zinger = (usable >= 3) & (bright <= 2)  # both counts include the pixel itself
            out[row, column] = _NAN if zinger else out[row, column]
            zingers = np.int32(zingers + np.int32(zinger))
        marked[row] += zingers


@kernel
def _mark_out_of_range(integrals: np.ndarray, marked: np.ndarray) -> None:
    for row in range(integrals.shape[0]):
        unusable = np.int32(0)
        for column in range(integrals.shape[1]):
            usable = abs(integrals[row, column]) <= _LARGEST
            integrals[row, column] = integrals[row, column] if usable else _NAN
            unusable = np.int32(unusable + np.int32(not usable))
        marked[row] = unusable


@kernel
def _repair(
    integrals: np.ndarray, marked: np.ndarray, opaque: float, places: np.ndarray, values: np.ndarray
) -> None:
    """Repair the marked pixels. All values are found first, so that no repair feeds another."""
    rows, columns = integrals.shape
    found = 0
    for row in range(rows):
        if not marked[row]:
            continue
        for column in range(columns):
            if abs(integrals[row, column]) < _INF:
                continue
            value = opaque if integrals[row, column] == _INF else 0.0
            for reach in range(1, 3):
                total, usable = 0.0, 0
                for r in range(max(row - reach, 0), min(row + reach + 1, rows)):
                    for c in range(max(column - reach, 0), min(column + reach + 1, columns)):
                        if abs(integrals[r, c]) < _INF:
                            total += integrals[r, c]
                            usable += 1
                if usable:
                    value = total / usable
                    break
            places[found], values[found] = row * columns + column, value
            found += 1
    for index in range(found):
        integrals[places[index] // columns, places[index] % columns] = values[index]


@kernel
def _correct_hardening(integrals: np.ndarray, coefficients: np.ndarray, sums: np.ndarray) -> None:
    """Apply the beam-hardening polynomial, which has no constant term, in place."""
    for row in range(integrals.shape[0]):
        for column in range(len(sums)):
            sums[column] = 0.0
        for power in range(len(coefficients) - 1, -1, -1):
            for column in range(len(sums)):
                sums[column] = (sums[column] + coefficients[power]) * integrals[row, column]
        for column in range(len(sums)):
            integrals[row, column] = min(max(sums[column], -_LARGEST), _LARGEST)
