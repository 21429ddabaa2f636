"""Interpolation, binning and resampling of images [row, column], in plain NumPy."""

from collections.abc import Iterator

import numpy as np


def bilinear(image: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Bilinear samples of an image at fractional pixels. The image is zero beyond its edge."""
    bordered = np.pad(image, (1, 2))
    i, up = np.divmod(np.clip(row + 1, 0, image.shape[0] + 1), 1)
    j, right = np.divmod(np.clip(column + 1, 0, image.shape[1] + 1), 1)
    i, j = i.astype(int), j.astype(int)
    below = (1 - right) * bordered[i, j] + right * bordered[i, j + 1]
    above = (1 - right) * bordered[i + 1, j] + right * bordered[i + 1, j + 1]
    return (1 - up) * below + up * above


def binned(image: np.ndarray, by: tuple[int, int]) -> np.ndarray:
    """The mean of each bin, the last of which may be part full."""
    for axis, size in enumerate(by):
        starts = np.arange(0, image.shape[axis], size)
        counts = np.diff(starts, append=image.shape[axis])
        image = np.add.reduceat(image, starts, axis) / np.expand_dims(counts, 1 - axis)
    return image


def resampled(image: np.ndarray, homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample an image on to that shape, by the two cubic passes of `Rectification`."""
    i, j = np.indices(shape)
    h, g = homography, np.linalg.inv(homography)
    rows = (h[1, 0] * j + h[1, 1] * i + h[1, 2]) / (h[2, 0] * j + h[2, 1] * i + h[2, 2])
    result = np.zeros(shape)
    for r, row_weight in cubic_taps(rows, image.shape[0]):
        crossing = (j * (g[2, 1] * r + g[2, 2]) - g[0, 1] * r - g[0, 2]) / (g[0, 0] - j * g[2, 0])
        for c, column_weight in cubic_taps(crossing, image.shape[1]):
            result += row_weight * column_weight * image[r, c]
    return result


def cubic_taps(position: np.ndarray, length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The index and the weight of each of the four taps of Keys' cubic, with a = −1/2."""
    position = np.clip(position, 0, length - 1)
    for offset in (-1, 0, 1, 2):
        tap = np.floor(position) + offset
        d = np.abs(position - tap)
        weight = np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2)
        yield np.clip(tap, 0, length - 1).astype(int), weight
