"""Total-variation denoising, and a measure of how much of it a volume needs."""

import math
from types import ModuleType

import numpy as np

from gbc_cli.backends.base import Array

ITERATIONS = 10
# Voxels that a part of a volume needs around it to be denoised nearly as if in the whole.
HALO = 4

LOWER = (np.s_[:-1], np.s_[:, :-1], np.s_[:, :, :-1])
UPPER = (np.s_[1:], np.s_[:, 1:], np.s_[:, :, 1:])


def denoise(xp: ModuleType, volume: Array, weight: float, iterations: int = ITERATIONS) -> Array:
    """The u that minimises ½ |u − volume|² + weight · Σ |∇u|.

    This is Beck and Teboulle's fast gradient projection. It seeks a field of vectors, none longer
    than `weight`, whose divergence is u − volume.
    """
    volume = volume / weight  # so that squares neither overflow nor vanish
    field = [xp.zeros_like(volume) for _ in range(3)]
    ahead = [xp.zeros_like(volume) for _ in range(3)]
    pace = 1.0
    for _ in range(iterations):
        estimate = _plus_divergence(volume, ahead)
        estimate /= 12  # the largest eigenvalue of the Laplacian
        for component, lower, upper in zip(ahead, LOWER, UPPER, strict=True):
            component[lower] += estimate[upper] - estimate[lower]
        length = xp.maximum(xp.sqrt(ahead[0] ** 2 + ahead[1] ** 2 + ahead[2] ** 2), 1)
        last_pace, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        for new, old in zip(ahead, field, strict=True):
            new /= length
            old -= new
            old *= (1 - last_pace) / pace
            old += new
        field, ahead = ahead, field
    return _plus_divergence(volume, field) * weight


def _plus_divergence(volume: Array, field: list[Array]) -> Array:
    result = volume + field[0] + field[1] + field[2]
    for component, lower, upper in zip(field, LOWER, UPPER, strict=True):
        result[upper] -= component[lower]
    return result


def noise_level(slices: np.ndarray, inside: np.ndarray) -> float:
    """The standard deviation of white noise as rough as these slices are, within a mask.

    A median of mixed differences ignores edges, so long as most voxels lie on none.
    """
    mixed = np.diff(np.diff(slices, axis=1), axis=2)[inside[:, 1:, 1:]]
    return float(np.median(np.abs(mixed))) / (2 * 0.6745) if mixed.size else 0.0
