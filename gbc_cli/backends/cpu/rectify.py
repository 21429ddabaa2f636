"""The kernels that take a corrected image [row, column] to a weighted ideal one [column, row]."""

from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.simd import LANES

_pick = simd.picker(2)


@kernel
def transpose(source: np.ndarray, weights: np.ndarray | None, out: np.ndarray) -> None:
    """Set out = source.T · weights. All three have contiguous lines."""
    rows, columns = source.shape
    if min(rows, columns) < LANES:
        for r in range(rows):
            for c in range(columns):
                out[c, r] = source[r, c] if weights is None else source[r, c] * weights[c, r]
        return
    for band in range(0, rows, LANES):
        for square in range(0, columns, LANES):
            # The last squares overlap their neighbours rather than the edge.
            r, c = min(band, rows - LANES), min(square, columns - LANES)
            corner = simd.advanced(simd.pointer_to_item(source, r), c)
            lines = simd.load_transposed(corner, source.strides[0] // 4)
            for k in range(LANES):
                if weights is None:
                    simd.store(simd.pointer_to_item(out, c + k), r, lines[k])
                else:
                    weight = simd.load(simd.pointer_to_item(weights, c + k), r)
                    simd.store(simd.pointer_to_item(out, c + k), r, lines[k] * weight)


@kernel
def resample_lines(
    source: np.ndarray, mapping: np.ndarray, weights: np.ndarray | None, out: np.ndarray
) -> None:
    """Set out[n, k] = source[n](p / q) · weights[n, k], where (p, q) = mapping · (nk, n, k, 1).

    `out` and `weights` are used to the end of the last vector of each line.
    """
    length = source.shape[1]
    ramp = simd.as_floats(simd.lane_numbers())
    for n in range(len(source)):
        line, target = simd.pointer_to_item(source, n), simd.pointer_to_item(out, n)
        p, q = mapping[0, 1] * n + mapping[0, 3], mapping[1, 1] * n + mapping[1, 3]
        p_step, q_step = mapping[0, 0] * n + mapping[0, 2], mapping[1, 0] * n + mapping[1, 2]
        for k in range(0, out.shape[1], LANES):
            position = ((ramp + k) * p_step + p) / ((ramp + k) * q_step + q)
            value = sample_cubic(line, length, simd.minimum(simd.maximum(position, 0), length - 1))
            if weights is not None:
                value = value * simd.load(simd.pointer_to_item(weights, n), k)
            simd.store(target, k, value)


@inline
def sample_cubic(line: Any, length: int, position: Any) -> Any:
    """Samples of a line by Keys' cubic. It is fastest if the positions rise or fall gently."""
    i1 = simd.truncated(position)
    i0, i2, i3 = (
        simd.maximum(i1 - 1, 0),
        simd.minimum(i1 + 1, length - 1),
        simd.minimum(i1 + 2, length - 1),
    )
    base = min(simd.lane(i0, 0), simd.lane(i0, LANES - 1), length - 2 * LANES)
    is_scattered = simd.any_lane(i0 < base) or simd.any_lane(i3 - base > 2 * LANES - 1)
    if simd.CAN_PICK and base >= 0 and not is_scattered:
        stretch = simd.load(line, base), simd.load(line, base + LANES)
        y0, y1 = _pick(stretch, i0 - base), _pick(stretch, i1 - base)
        y2, y3 = _pick(stretch, i2 - base), _pick(stretch, i3 - base)
    else:
        y0, y1 = simd.gather(line, i0), simd.gather(line, i1)
        y2, y3 = simd.gather(line, i2), simd.gather(line, i3)
    t = position - simd.as_floats(i1)
    cubic = (y1 - y2) * 3 + (y3 - y0)
    quadratic = (y0 + y2) - y1 * 2 - cubic
    return y1 + t * 0.5 * (y2 - y0 + t * (quadratic + t * cubic))


def sum_bins(source: np.ndarray, by: tuple[int, int], average_edges: bool, out: np.ndarray) -> None:
    """Set `out` to the mean of each bin. A part-full one is averaged, or else filled with zeros."""
    _average_bins(source, by, average_edges, out, np.zeros(out.shape[1] * by[1], np.float32))


@kernel
def _average_bins(
    source: np.ndarray, by: tuple[int, int], average_edges: bool, out: np.ndarray, sums: np.ndarray
) -> None:
    lines, length = source.shape
    for n in range(len(out)):
        first, stop = n * by[0], min((n + 1) * by[0], lines)
        sums[:length] = 0
        for m in range(first, stop):
            line = simd.pointer_to_item(source, m)
            for k in range(length):
                sums[k] += line[k]
        height = stop - first if average_edges else by[0]
        scale = np.float32(1 / (height * by[1]))
        target = simd.pointer_to_item(out, n)
        for k in range(out.shape[1]):
            target[k] = 0
        for offset in range(by[1]):
            for k in range(out.shape[1]):
                target[k] += sums[np.uint64(k * by[1] + offset)] * scale
        if average_edges and length % by[1]:
            target[out.shape[1] - 1] *= by[1] / (length % by[1])
