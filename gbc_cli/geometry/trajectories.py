"""Source positions that fill a cylinder or a sphere evenly. Heights are centred on 0."""

import math

import numpy as np

_GOLDEN = (math.sqrt(5) - 1) / 2
_PLASTIC = 1.324717957244746
# Fractions are held as integers over this, so that the sequence is exact at any index.
_ONE = 2**64


def low_discrepancy(count: int, radius: float, height: float) -> tuple[np.ndarray, np.ndarray]:
    """Angles and heights of the paper's sequence, of which every leading part is even too.

    It is drawn on a square, and points outside the unrolled cylinder are rejected.
    """
    side = max(height, 2 * math.pi * radius)
    up, around = int(_ONE / _PLASTIC), int(_ONE / _PLASTIC**2)
    step, length = (up, height) if height < side else (around, 2 * math.pi * radius)
    kept = _visits(step, max(int(_ONE * length / side), 2**24), count)
    x1, x2 = (kept * np.uint64(stride) / float(_ONE) for stride in (up, around))
    return x2 * side / radius, x1 * side - height / 2


def _visits(step: int, limit: int, count: int) -> np.ndarray:
    """The first indices i ≥ 1 with i · step mod 1 < limit, without trying those between.

    By the three-gap theorem, the next is always one of three jumps away.
    """
    jump_up, rise, jump_down, fall = 1, step, 1, _ONE - step
    while max(rise, fall) >= limit:
        if rise > fall:
            jump_up, rise = jump_up + jump_down, rise - fall
        else:
            jump_down, fall = jump_down + jump_up, fall - rise

    indices, index, position = np.empty(count, np.uint64), 0, 0
    for n in range(count):
        if position + rise < limit:
            index, position = index + jump_up, position + rise
        elif position >= fall:
            index, position = index + jump_down, position - fall
        else:
            index, position = index + jump_up + jump_down, position + rise - fall
        indices[n] = index
    return indices


def helix(count: int, angle_step: float, height_step: float) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(count)
    return index * angle_step, (index - (count - 1) / 2) * height_step


def even_angle_step(radius: float, height_step: float, largest_pitch: float = math.inf) -> float:
    """The step with which a helix is close to a hexagonal lattice on the unrolled cylinder.

    If that would put its turns more than `largest_pitch` apart, each turn gets fewer views.
    """
    per_turn = math.sqrt(math.sqrt(3) * math.pi * radius / abs(height_step))
    # A golden fraction staggers the turns, and no angle is ever taken twice.
    whole, fraction = divmod(max(per_turn, 2.5), 1)
    per_turn = whole + (_GOLDEN if fraction >= 0.5 else 1 - _GOLDEN)
    if per_turn * abs(height_step) > largest_pitch:
        per_turn = max(math.floor(largest_pitch / abs(height_step) - _GOLDEN), 2) + _GOLDEN
    return 2 * math.pi / per_turn


def even_sphere(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Angles and elevations of a Fibonacci lattice, from the bottom up."""
    index = np.arange(count)
    return 2 * np.pi * (index * _GOLDEN % 1), np.arcsin((2 * index + 1) / count - 1)
