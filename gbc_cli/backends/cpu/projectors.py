"""Compiled line integrals, as `backends.reference.projectors` defines them."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.views import Views

_BAND_ROWS = 64
# In voxels: keeps rounding from carrying an unchecked sample over an edge.
_MARGIN = 1e-6

Vector = tuple[float, float, float]


def project_ellipsoids(
    threads: Threads, ellipsoids: np.ndarray, views: Views, rays: int
) -> np.ndarray:
    rows = np.ascontiguousarray(ellipsoids, np.float64)
    return _project(threads, views, rays, _ellipsoid_band, rows)


def project_voxels(
    threads: Threads,
    volume: np.ndarray,
    grid: Grid,
    views: Views,
    rays: int,
    centre: Vector = (0.0, 0.0, 0.0),
    radius: float = math.inf,
) -> np.ndarray:
    """The volume must be zero beyond `radius` from `centre`, which is x, y, z."""
    # One kernel serves every layout: it takes flat memory, and strides made positive.
    backwards = np.less(volume.strides, 0)
    volume = np.flip(np.asarray(volume, np.float32), tuple(np.flatnonzero(backwards)))
    origin = np.where(backwards, grid.upper - np.divide(grid.spacing, 2), grid.origin)
    spacing = np.where(backwards, -1, 1) * grid.spacing
    shape, strides = np.array(volume.shape), np.array(volume.strides) // volume.itemsize
    flat = as_strided(volume, (int((shape - 1) @ strides) + 1,), (4,), writeable=False)
    layout = (tuple(values[::-1].tolist()) for values in (shape, strides, origin, spacing))
    reach = min(radius + math.hypot(*grid.spacing), 1e15)  # interpolation carries values further
    return _project(threads, views, rays, _voxel_band, flat, *layout, centre, reach)


def _project(
    threads: Threads, views: Views, rays: int, fill_band: Callable[..., None], *subject: Any
) -> np.ndarray:
    images = np.zeros((len(views), *views.shape), np.float32)
    to_corner = views.position(-0.5 + 0.5 / rays, -0.5 + 0.5 / rays) - views.source
    fans = np.stack([views.source, to_corner, views.u / rays, views.v / rays], axis=1)

    def fill(task: tuple[int, int]) -> None:
        view, top = task
        fill_band(images[view, top : top + _BAND_ROWS], top, fans[view], rays, *subject)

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
def _divided(a: Vector, b: Vector) -> Vector:
    return a[0] / b[0], a[1] / b[1], a[2] / b[2]


@inline
def _vector(rows: np.ndarray, row: int, first: int = 0) -> Vector:
    return rows[row, first], rows[row, first + 1], rows[row, first + 2]


@inline
def _to_ball(ellipsoids: np.ndarray, k: int, a: Vector) -> Vector:
    x, y, z = _vector(ellipsoids, k, 3), _vector(ellipsoids, k, 6), _vector(ellipsoids, k, 9)
    return _dot(x, a), _dot(y, a), _dot(z, a)


@inline
def _squared(a: Vector, b: Vector) -> Vector:
    """|a + t b|², as a polynomial in t."""
    return _dot(a, a), 2 * _dot(a, b), _dot(b, b)


@inline
def _at(polynomial: Vector, t: float) -> float:
    return polynomial[0] + t * (polynomial[1] + t * polynomial[2])


@kernel
def _ellipsoid_band(
    band: np.ndarray, top: int, fan: np.ndarray, rays: int, ellipsoids: np.ndarray
) -> None:
    source, corner, u, v = _vector(fan, 0), _vector(fan, 1), _vector(fan, 2), _vector(fan, 3)
    line = np.empty(band.shape[1] * rays, np.float32)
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
    """Along a row every term is a quadratic in the column. They cancel, so they need float64."""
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


@kernel
def _voxel_band(
    band: np.ndarray,
    top: int,
    fan: np.ndarray,
    rays: int,
    flat: np.ndarray,
    shape: tuple[int, int, int],
    strides: tuple[int, int, int],
    origin: Vector,
    spacing: Vector,
    centre: Vector,
    reach: float,
) -> None:
    """Triples are in the order x, y, z."""
    corner, u, v = _vector(fan, 1), _vector(fan, 2), _vector(fan, 3)
    start = _divided(_moved(_vector(fan, 0), -1.0, origin), spacing)
    inward = _moved(centre, -1.0, _vector(fan, 0))
    for column in range(band.shape[1] * rays):
        for row in range(len(band) * rays):
            ray = _moved(_moved(corner, column, u), top * rays + row, v)
            # The ball holds source + t · ray where |t − middle| < √inside.
            middle = _dot(inward, ray) / _dot(ray, ray)
            inside = middle**2 + (reach**2 - _dot(inward, inward)) / _dot(ray, ray)
            if inside <= 0:
                continue
            step = _divided(ray, spacing)
            x, y, z = abs(step[0]), abs(step[1]), abs(step[2])
            axis = 2 if z >= max(x, y) else 1 if y >= x else 0
            total = _march(
                flat,
                _led_by(axis, shape),
                _led_by(axis, strides),
                _led_by(axis, start),
                _led_by(axis, step),
                max(middle - math.sqrt(inside), 0.0),
                middle + math.sqrt(inside),
            )
            length = math.sqrt(_dot(ray, ray)) / max(x, y, z)
            band[row // rays, column // rays] += total * length / rays**2


@inline
def _led_by(axis: int, triple: Any) -> Any:
    x, y, z = triple
    return (x, y, z) if axis == 0 else (y, x, z) if axis == 1 else (z, x, y)


@inline
def _within(first: int, stop: int, at: float, slope: float, low: float, high: float) -> Any:
    """Those of the planes first..stop in which low ≤ at + plane · slope ≤ high."""
    if high < low:
        return first, first
    if abs(slope) < 1e-13:
        return first, stop if low <= at <= high else first
    one, other = (low - at) / slope, (high - at) / slope
    first = math.ceil(min(max(min(one, other), first), stop))
    return first, math.floor(max(min(max(one, other) + 1, stop), first))


@inline
def _march(
    flat: np.ndarray, shape: Any, strides: Any, start: Vector, step: Vector, t0: float, t1: float
) -> float:
    """The sum of the samples of start + t · step, in the planes across the first axis."""
    di, dj = step[1] / step[0], step[2] / step[0]
    i0, j0 = start[1] - start[0] * di, start[2] - start[0] * dj
    first, stop = _within(0, shape[0], -start[0] / step[0], 1 / step[0], t0, t1)
    first, stop = _within(first, stop, i0, di, -1.0, shape[1])
    first, stop = _within(first, stop, j0, dj, -1.0, shape[2])
    inner, outer = _within(first, stop, i0, di, _MARGIN, shape[1] - 1 - _MARGIN)
    inner, outer = _within(inner, outer, j0, dj, _MARGIN, shape[2] - 1 - _MARGIN)

    total = np.float32(0)
    for plane in range(inner, outer):
        y, x = i0 + plane * di, j0 + plane * dj
        i, j = int(y), int(x)
        at = plane * strides[0] + i * strides[1] + j * strides[2]
        a, b = flat[np.uint64(at)], flat[np.uint64(at + strides[2])]
        c, d = flat[np.uint64(at + strides[1])], flat[np.uint64(at + strides[1] + strides[2])]
        near, far = a + np.float32(x - j) * (b - a), c + np.float32(x - j) * (d - c)
        total += near + np.float32(y - i) * (far - near)

    for ends in ((first, inner), (outer, stop)):  # where a neighbour may lie outside
        for plane in range(ends[0], ends[1]):
            y, x = i0 + plane * di, j0 + plane * dj
            for i in range(max(math.floor(y), 0), min(math.floor(y) + 2, shape[1])):
                for j in range(max(math.floor(x), 0), min(math.floor(x) + 2, shape[2])):
                    voxel = flat[plane * strides[0] + i * strides[1] + j * strides[2]]
                    total += np.float32((1 - abs(y - i)) * (1 - abs(x - j))) * voxel
    return np.float64(total)
