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

# Runs are planned this many at a time, in a scratch table with these rows.
RUNS = 16
_FIRST, _STOP, _TARGET, _LINE, _BASE, _PHASE, _STRIDE, _WEIGHT, _RATIO, _AT, _STEP = range(
    0, 11 * RUNS, RUNS
)

# Positions are fixed-point numbers whose fraction is as wide as a float32's mantissa.
_BITS = 23
_ONE = 1 << _BITS
_FLOAT_ONE = 0x3F800000
# The longest strides for which a vector's samples lie within one to four vectors of the source.
_STRIDE_1, _STRIDE_2, _STRIDE_3, _STRIDE_4 = (
    (vectors * LANES - 2) * _ONE // (LANES - 1) if simd.CAN_PICK else -1 for vectors in (1, 2, 3, 4)
)


@inline
def plan_runs(
    runs: Any,
    slot: int,
    wanted: Any,
    target: Any,
    first: Any,
    stop: Any,
    line: Any,
    fraction: Any,
    weight: Any,
    pivot: Any,
    at_pivot: Any,
    step: Any,
) -> None:
    """Plan a vector of runs, of which `add_runs` will do those that are `wanted`:

        target[k] += weight · blend(at_pivot + (k − pivot) step)
        blend = (1 − fraction) line + fraction · next line

    for first ≤ k < stop and the rest of their vectors. `target` and `line` are offsets, the
    fraction is below 1, and the range must stay on the line, give or take a few samples.
    """
    first = first & -LANES
    at = (simd.as_floats(first) - pivot) * step + at_pivot
    pickable = wanted & (0 - step < 0) & (step < 5)
    # Truncation rounds down only if the position is positive.
    base = simd.truncated(simd.where(pickable, at, 0) + GUARD) - GUARD
    phase = simd.maximum(simd.where(pickable, at, 0) - simd.as_floats(base), 0)
    simd.store(runs, slot + _FIRST, first)
    simd.store(runs, slot + _STOP, simd.where(wanted, stop, 0))
    simd.store(runs, slot + _TARGET, target)
    simd.store(runs, slot + _LINE, line)
    simd.store(runs, slot + _BASE, line + base)
    simd.store(runs, slot + _PHASE, simd.truncated(phase * _ONE))
    simd.store(runs, slot + _STRIDE, simd.truncated(simd.where(pickable, step, 5) * _ONE + 0.5))
    # Factoring out the first line's weight saves a multiplication for each vector loaded.
    simd.store(runs, slot + _WEIGHT, weight * (1 - fraction))
    simd.store(runs, slot + _RATIO, fraction / (1 - fraction))
    simd.store(runs, slot + _AT, at)
    simd.store(runs, slot + _STEP, step)


def _picking(vectors: int) -> Any:
    pick = simd.picker(vectors)

    @inline
    def add(run: Any, target: Any, first: int, stop: int, source: Any, gap: int) -> None:
        a = simd.advanced(source, simd.integer_at(run, _BASE))
        b = simd.advanced(a, gap)
        position, stride = simd.integer_at(run, _PHASE), simd.integer_at(run, _STRIDE)
        weight, ratio = run[_WEIGHT], run[_RATIO]
        ramp = simd.lane_numbers() * stride
        while first < stop:
            n = position >> _BITS
            # LLVM drops the vectors that `pick` does not use.
            stretch = (
                simd.load(a, n) + simd.load(b, n) * ratio,
                simd.load(a, n + LANES) + simd.load(b, n + LANES) * ratio,
                simd.load(a, n + 2 * LANES) + simd.load(b, n + 2 * LANES) * ratio,
                simd.load(a, n + 3 * LANES) + simd.load(b, n + 3 * LANES) * ratio,
            )
            within = ramp + (position & _ONE - 1)
            index = within >> _BITS
            fraction = simd.floats_from_bits(within & _ONE - 1 | _FLOAT_ONE) - 1
            low, high = pick(stretch, index), pick(stretch, index + 1)
            value = low + fraction * (high - low)
            simd.store(target, first, simd.load(target, first) + value * weight)
            position += LANES * stride
            first += LANES

    return add


_add_1, _add_2, _add_3, _add_4 = map(_picking, (1, 2, 3, 4))


@inline
def _add_gathering(
    run: Any, target: Any, first: int, stop: int, source: Any, gap: int, length: int
) -> None:
    # Positions count from the zero before the line, so that none is negative.
    a = simd.advanced(source, simd.integer_at(run, _LINE) - 1)
    steps = simd.as_floats(simd.lane_numbers())
    while first < stop:
        position = simd.minimum(simd.maximum(steps * run[_STEP] + run[_AT] + 1, 0), length + 1)
        index = simd.truncated(position)
        a0, a1 = simd.gather_pairs(a, index)
        b0, b1 = simd.gather_pairs(simd.advanced(a, gap), index)
        low, high = a0 + b0 * run[_RATIO], a1 + b1 * run[_RATIO]
        value = low + (position - simd.as_floats(index)) * (high - low)
        simd.store(target, first, simd.load(target, first) + value * run[_WEIGHT])
        steps = steps + LANES
        first += LANES


@inline
def add_runs(runs: Any, targets: Any, source: Any, gap: int, length: int) -> None:
    """Do the planned runs. Source lines have this length, and the next is `gap` further on."""
    for slot in range(RUNS):
        run = simd.advanced(runs, slot)
        first, stop = simd.integer_at(run, _FIRST), simd.integer_at(run, _STOP)
        if first < stop:
            target = simd.advanced(targets, simd.integer_at(run, _TARGET))
            stride = simd.integer_at(run, _STRIDE)
            if stride <= _STRIDE_1:
                _add_1(run, target, first, stop, source, gap)
            elif stride <= _STRIDE_2:
                _add_2(run, target, first, stop, source, gap)
            elif stride <= _STRIDE_3:
                _add_3(run, target, first, stop, source, gap)
            elif stride <= _STRIDE_4:
                _add_4(run, target, first, stop, source, gap)
            else:
                _add_gathering(run, target, first, stop, source, gap, length)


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
