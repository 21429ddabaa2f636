"""The inner loop: add to a line of samples a blend of two other lines, resampled linearly.

An upright view maps a column of voxels to a column of the detector by a shift and a stretch, so
backprojecting and projecting both come down to this.
"""

from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline
from gbc_cli.backends.cpu.simd import LANES

# Zeros that a source line needs before and after it. A vector that touches the line reads at most
# four vectors' worth.
GUARD = 4 * 16 + 16

# Positions are fixed-point numbers whose fraction is as wide as a float32's mantissa.
_BITS = 23
_FRACTION = (1 << _BITS) - 1
_FLOAT_ONE = 0x3F800000


def _picking(vectors: int) -> Any:
    """The loop for steps so small that a vector's samples lie within this many vectors."""
    load = simd.loader(vectors)

    @inline
    def add(
        target: Any, first: int, stop: int, a: Any, b: Any, wa: Any, wb: Any, at: Any, step: Any
    ) -> None:
        stride, position = np.int64(step * (1 << _BITS) + 0.5), np.int64(at * (1 << _BITS))
        ramp = simd.lane_numbers() * stride
        while first < stop:
            base = position >> _BITS
            stretch = load(a, base) * wa + load(b, base) * wb
            within = ramp + (position & _FRACTION)
            index = within >> _BITS
            fraction = simd.floats_from_bits(within & _FRACTION | _FLOAT_ONE) - 1
            low, high = simd.pick(stretch, index), simd.pick(stretch, index + 1)
            simd.store(target, first, simd.load(target, first) + low + fraction * (high - low))
            position += LANES * stride
            first += LANES

    return add


_add_1, _add_2, _add_3, _add_4 = map(_picking, (1, 2, 3, 4))
_STEP_1, _STEP_2, _STEP_3, _STEP_4 = (
    np.float32((vectors * LANES - 2) / (LANES - 1) - 1e-5) for vectors in (1, 2, 3, 4)
)


@inline
def add_resampled(
    target: Any,
    first: int,
    stop: int,
    a: Any,
    b: Any,
    length: int,
    wa: Any,
    wb: Any,
    start: Any,
    step: Any,
) -> None:
    """target[k] += (wa·a + wb·b)(start + k·step) for first ≤ k < stop, and the rest of their vectors.

    At least one end of that range must fall on the source lines, give or take a few samples.
    """
    first &= -LANES
    at = np.float64(start) + first * np.float64(step)
    if not (simd.CAN_PICK and 0 < step <= _STEP_4):
        ramp = simd.as_floats(simd.lane_numbers()) * step
        for k in range(first, stop, LANES):
            position = simd.minimum(simd.maximum(ramp + (at + 1), 0), length + 1)
            index = simd.truncated(position)
            a0, a1 = simd.gather_pairs(simd.advanced(a, -1), index)
            b0, b1 = simd.gather_pairs(simd.advanced(b, -1), index)
            low, high = a0 * wa + b0 * wb, a1 * wa + b1 * wb
            fraction = position - simd.as_floats(index)
            simd.store(target, k, simd.load(target, k) + low + fraction * (high - low))
            at += LANES * np.float64(step)
    elif step <= _STEP_1:
        _add_1(target, first, stop, a, b, wa, wb, at, step)
    elif step <= _STEP_2:
        _add_2(target, first, stop, a, b, wa, wb, at, step)
    elif step <= _STEP_3:
        _add_3(target, first, stop, a, b, wa, wb, at, step)
    else:
        _add_4(target, first, stop, a, b, wa, wb, at, step)


def guarded_lines(
    planes: int, lines: int, length: int, *, guard: int = GUARD, border: int = 0
) -> np.ndarray:
    """Zeros of that shape, each line aligned to the cache and flanked by `guard` more zeros.

    Each plane also has `border` lines of zeros on either side.
    """
    # Never a tight fit: the kernels are then compiled for one array layout, not two.
    stride = ((length + guard) // 16 + 1) * 16
    size = planes * (lines + 2 * border) * stride
    memory = np.zeros(size + GUARD + 16, np.float32)
    start = GUARD + -memory.ctypes.data // 4 % 16
    padded = memory[start : start + size].reshape(planes, lines + 2 * border, stride)
    return padded[:, border : border + lines, :length]
