"""Line integrals in plain NumPy.

A ray starts at the source and runs on through the detector, which may thus be a virtual one.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gbc_cli.backends.rays import NEAREST_PLANE, Rays
from gbc_cli.geometry.views import Views


def project(rays: Rays, volume: np.ndarray, images: np.ndarray) -> None:
    """Overwrite images [view, row, column] with the line integrals of a volume [z, y, x]."""
    for image, fan in zip(images, rays.in_voxels(), strict=True):
        total = np.zeros(image.size)
        for pixels, voxels, weights in _matrix_entries(rays, fan):
            total += np.bincount(pixels, weights * volume[voxels], image.size)
        image[...] = total.reshape(image.shape)


def project_transposed(rays: Rays, images: np.ndarray, volume: np.ndarray) -> None:
    """Add the transpose of `project`, applied to the images, to the volume."""
    for image, fan in zip(images, rays.in_voxels(), strict=True):
        values, total = image.ravel(), np.zeros(volume.shape)
        for pixels, voxels, weights in _matrix_entries(rays, fan):
            np.add.at(total, voxels, weights * values[pixels])
        volume += total


def _matrix_entries(
    rays: Rays, fan: np.ndarray
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray]]:
    """Yield the entries of one view's matrix in lots: flat pixels, voxels and weights in mm."""
    (rows, columns), shape = rays.views.shape, rays.grid.shape
    source, central, u, v = fan[:, ::-1]  # in the order z, y, x
    row, column = np.divmod(np.arange(rows * columns), columns)
    steps = central + np.outer(row - (rows - 1) / 2, v) + np.outer(column - (columns - 1) / 2, u)
    fastest = (np.abs(steps) * rays.axis_bias[::-1]).argmax(axis=1)
    in_window = (rays.window[column, 0] <= row) & (row < rays.window[column, 1])

    for axis in range(3):
        pixels = np.flatnonzero(in_window & (fastest == axis))
        per_plane = steps[pixels] / np.abs(steps[pixels, axis, None])
        length = np.linalg.norm(per_plane * rays.grid.spacing, axis=1)
        for plane in range(shape[axis] if len(pixels) else 0):
            ahead = (plane - source[axis]) * per_plane[:, axis]
            points = source + ahead[:, None] * per_plane
            points[:, axis] = plane
            for corner in product((0, 1), repeat=2):
                voxels = np.floor(points).astype(int) + np.insert(corner, axis, 0)
                used = (ahead >= NEAREST_PLANE) & np.all((voxels >= 0) & (voxels < shape), axis=1)
                shares = np.prod(1 - np.abs(points - voxels), axis=1)
                yield pixels[used], tuple(voxels[used].T), (shares * length)[used]


def project_ellipsoids(ellipsoids: np.ndarray, views: Views, rays: int) -> np.ndarray:
    """Compute images [view, row, column] in which a pixel is the mean of rays × rays rays."""
    rows, columns = views.shape
    down, across = ((np.arange(n * rays) + 0.5) / rays - n / 2 for n in views.shape)
    images = np.empty((len(views), rows, columns), np.float32)
    for image, vectors in zip(images, views.as_rows(), strict=True):
        source, centre, u, v = vectors.reshape(4, 3)
        directions = centre - source + down[:, None, None] * v + across[:, None] * u
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        integrals = _through_ellipsoids(ellipsoids, source, directions.reshape(-1, 3))
        image[...] = integrals.reshape(rows, rays, columns, rays).mean((1, 3))
    return images


def _through_ellipsoids(
    ellipsoids: np.ndarray, source: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    total = np.zeros(len(directions))
    for row in ellipsoids:
        matrix = row[3:12].reshape(3, 3)
        start, step = matrix @ (source - row[:3]), directions @ matrix.T
        speed = np.linalg.norm(step, axis=1)
        nearest = -(step @ start) / speed**2
        miss = np.linalg.norm(start + nearest[:, None] * step, axis=1)
        half = np.sqrt(np.maximum(1 - miss**2, 0)) / speed
        total += row[12] * np.clip(nearest + half, 0, 2 * half)
    return total
