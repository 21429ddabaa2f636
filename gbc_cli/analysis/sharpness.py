"""How sharp a reconstructed slice is, to compare the same slice under different settings."""

import numpy as np
from scipy.ndimage import gaussian_gradient_magnitude, uniform_filter

_BLUR = 1.0  # voxels, so that edges count for more than noise


def measure_edges(slices: np.ndarray) -> np.ndarray:
    """Measure the size of the gradient within each slice of a [..., y, x] array, per voxel."""
    stack = slices.reshape(-1, *slices.shape[-2:])
    edges = [gaussian_gradient_magnitude(image, _BLUR) for image in stack]
    return np.reshape(edges, slices.shape)


def measure_sharpness(slices: np.ndarray, inside: np.ndarray) -> float:
    """Measure the sharpness of [..., y, x] slices, within the [y, x] mask `inside`.

    It is the mean squared gradient, times its concentration (its r.m.s. over its mean), and only
    ratios of it have a meaning. Either factor alone fails: a wrong centre moves the edges of half a
    turn without weakening them, and blurring a fine mesh away leaves fewer edges.
    """
    edges = measure_edges(slices)[..., inside]
    mean, mean_square = edges.mean(dtype=float), np.square(edges).mean(dtype=float)
    return float(mean_square**1.5 / mean) if mean > 0 else 0.0


def find_detail(image: np.ndarray, inside: np.ndarray) -> tuple[slice, slice]:
    """Find the small square of a [y, x] slice that has the most edges within the mask `inside`."""
    side = min(max(max(image.shape) // 5, 24), 160, *image.shape)
    richness = uniform_filter(np.square(measure_edges(image)) * inside, side, mode="constant")
    middle = np.unravel_index(richness.argmax(), image.shape)
    y, x = np.clip(np.subtract(middle, side // 2), 0, np.subtract(image.shape, side)).tolist()
    return slice(y, y + side), slice(x, x + side)
