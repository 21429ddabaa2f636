"""Line integrals in plain NumPy.

A ray starts at the source and runs on through the detector, which may thus be a virtual one.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.views import Views


def project_ellipsoids(ellipsoids: np.ndarray, views: Views, rays: int) -> np.ndarray:
    """`ellipsoids` is `Ellipsoids.as_rows()`. Each pixel is the mean of rays × rays rays."""
    return _project(partial(_through_ellipsoids, ellipsoids), views, rays)


def project_voxels(volume: np.ndarray, grid: Grid, views: Views, rays: int) -> np.ndarray:
    """Joseph's method, with zeros outside the volume."""
    return _project(partial(_through_voxels, volume, grid), views, rays)


def _project(
    integrate: Callable[[np.ndarray, np.ndarray], np.ndarray], views: Views, rays: int
) -> np.ndarray:
    rows, columns = views.shape
    down, across = ((np.arange(n * rays) + 0.5) / rays - n / 2 for n in views.shape)
    images = np.empty((len(views), rows, columns), np.float32)
    for image, vectors in zip(images, views.as_rows(), strict=True):
        source, centre, u, v = vectors.reshape(4, 3)
        directions = (centre - source + down[:, None, None] * v + across[:, None] * u).reshape(
            -1, 3
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        image[...] = integrate(source, directions).reshape(rows, rays, columns, rays).mean((1, 3))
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


def _through_voxels(
    volume: np.ndarray, grid: Grid, source: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Each ray is sampled bilinearly in the planes of voxels that it crosses fastest."""
    start, steps = (source[::-1] - grid.origin) / grid.spacing, directions[:, ::-1] / grid.spacing
    total = np.zeros(len(directions))
    for axis in range(3):
        chosen = np.abs(steps).argmax(axis=1) == axis
        step, others = steps[chosen], [other for other in range(3) if other != axis]
        for index, plane in enumerate(np.moveaxis(volume, axis, 0)):
            distance = (index - start[axis]) / step[:, axis]
            points = start[others] + distance[:, None] * step[:, others]
            total[chosen] += (distance >= 0) * _bilinear(plane, points) / np.abs(step[:, axis])
    return total


def _bilinear(plane: np.ndarray, points: np.ndarray) -> np.ndarray:
    total = np.zeros(len(points))
    for corner in product((0, 1), repeat=2):
        index = np.floor(points).astype(int) + corner
        inside = np.all((index >= 0) & (index < plane.shape), axis=1)
        weight = np.prod(1 - np.abs(points - index), axis=1)
        total[inside] += weight[inside] * plane[tuple(index[inside].T)]
    return total
