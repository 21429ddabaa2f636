"""Exact line integrals through ellipsoids."""

import math
from itertools import product

import numpy as np

from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.geometry.views import Views

_BAND_ROWS = 64

Vector = tuple[float, float, float]


def project_ellipsoids(
    threads: Threads, ellipsoids: np.ndarray, views: Views, rays: int
) -> np.ndarray:
    """Compute images [view, row, column] in which a pixel is the mean of rays × rays rays."""
    ellipsoids = np.ascontiguousarray(ellipsoids, np.float64)
    images = np.zeros((len(views), *views.shape), np.float32)
    to_corner = views.position(-0.5 + 0.5 / rays, -0.5 + 0.5 / rays) - views.source
    fans = np.stack([views.source, to_corner, views.u / rays, views.v / rays], axis=1)
    width = views.shape[1] * rays

    def fill(task: tuple[int, int]) -> None:
        view, top = task
        band, line = images[view, top : top + _BAND_ROWS], np.empty(width, np.float32)
        _ellipsoid_band(band, top, fans[view], rays, ellipsoids, line)

    threads.map(fill, product(range(len(views)), range(0, views.shape[0], _BAND_ROWS)))
    return images


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _moved(a: Vector, amount: float, b: Vector) -> Vector:
    return a[0] + amount * b[0], a[1] + amount * b[1], a[2] + amount * b[2]


@inline
def _vector(rows: np.ndarray, row: int, first: int = 0) -> Vector:
    return rows[row, first], rows[row, first + 1], rows[row, first + 2]


@inline
def _to_ball(ellipsoids: np.ndarray, k: int, a: Vector) -> Vector:
    x, y, z = _vector(ellipsoids, k, 3), _vector(ellipsoids, k, 6), _vector(ellipsoids, k, 9)
    return _dot(x, a), _dot(y, a), _dot(z, a)


@inline
def _squared(a: Vector, b: Vector) -> Vector:
    """The coefficients of |a + t b|², as a polynomial in t."""
    return _dot(a, a), 2 * _dot(a, b), _dot(b, b)


@inline
def _at(polynomial: Vector, t: float) -> float:
    return polynomial[0] + t * (polynomial[1] + t * polynomial[2])


@kernel
def _ellipsoid_band(
    band: np.ndarray, top: int, fan: np.ndarray, rays: int, ellipsoids: np.ndarray, line: np.ndarray
) -> None:
    """Fill a band of an image, from row `top` on. `line` has room for one row of rays."""
    source, corner, u, v = _vector(fan, 0), _vector(fan, 1), _vector(fan, 2), _vector(fan, 3)
    for row in range(len(band)):
        line[:] = 0
        for sub_row in range(rays):
            first = _moved(corner, (top + row) * rays + sub_row, v)
            for k in range(len(ellipsoids)):
                _add_chords(line, source, first, u, ellipsoids, k)
        for sub_column in range(rays):
            for column in range(band.shape[1]):
                band[row, column] += line[np.uint64(column * rays + sub_column)] / rays**2


@inline
def _add_chords(
    line: np.ndarray, source: Vector, first: Vector, u: Vector, ellipsoids: np.ndarray, k: int
) -> None:
    """Add the chords of one ellipsoid to a row of rays.

    Every term is a quadratic in the column. The terms cancel, so they need float64.
    """
    start = _to_ball(ellipsoids, k, _moved(source, -1.0, _vector(ellipsoids, k)))
    ray, step = _to_ball(ellipsoids, k, first), _to_ball(ellipsoids, k, u)
    speed, length = _squared(ray, step), _squared(first, u)
    inside = _moved(speed, -1.0, _squared(_cross(start, ray), _cross(start, step)))
    ahead = (-_dot(start, ray), -_dot(start, step), 0.0)

    low, high = 0.0, float(len(line))
    if inside[2] < 0:  # else the shadow has no bounds along this row
        middle = -inside[1] / (2 * inside[2])
        if _at(inside, middle) <= 0:
            return
        reach = math.sqrt(-_at(inside, middle) / inside[2])
        low, high = min(max(middle - reach, low), high), max(min(middle + reach + 1, high), low)

    value, zero = np.float32(ellipsoids[k, 12]), np.float32(0)
    for column in range(int(low), int(high)):
        t = float(np.int32(column))
        half = np.sqrt(max(np.float32(_at(inside, t)), zero))
        chord = min(half + half, max(half + np.float32(_at(ahead, t)), zero))
        to_millimetres = np.sqrt(np.float32(_at(length, t))) / np.float32(_at(speed, t))
        line[np.uint64(column)] += value * chord * to_millimetres
