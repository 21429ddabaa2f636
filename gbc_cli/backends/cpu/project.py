"""Joseph's projection and its transpose for any views, a box of voxels at a time.

A box is copied into a buffer [y, x, z] that fits the cache and has a halo of zeros, so no sample
needs a bounds check. The lanes of a vector are successive planes along one ray. Forward, a thread
owns some pixels and visits every box. Transposed, it owns a box and visits every view in order.

Triples are in the order x, y, z, and positions in a buffer count from its halo.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.lines import guarded_lines
from gbc_cli.backends.cpu.simd import LANES
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.backends.rays import NEAREST_PLANE, Rays

Box = tuple[slice, ...]  # of a volume [z, y, x]

# The most voxels along z, y and x. They must not depend on the machine, or the rounding would.
_BOX = (64, 44, 44)
_UPRIGHT_BOX = (256, 22, 22)
_MOST_VIEWS_A_TASK = 16
# `_spread_column` takes rays that are at least this many slices apart, and its line of pixels then
# needs this many zeros at either end.
_CLOSEST_RAYS = 0.26
_PADDING = 160


def project(threads: Threads, rays: Rays, volume: np.ndarray, images: np.ndarray) -> None:
    """Overwrite images [view, row, column] with the line integrals of a volume [z, y, x]."""
    fans, boxes = _fans(rays), list(_boxes(volume.shape, _BOX))

    def fill(task: tuple[slice, slice]) -> None:
        views, columns = task
        images[views, :, columns] = 0
        shadows, table = np.empty((len(fans[views]), 4), int), np.empty(LANES, np.float32)
        for box in boxes:
            first, size = _extent(box)
            _find_shadows(shadows, fans[views], first, size, images.shape[1], _ends(columns))
            if shadows.any():
                buffer, voxels = _load(volume, box)
                if voxels.any():
                    geometry = fans[views], shadows, rays.window, rays.axis_bias, rays.grid.spacing
                    _project_box(images[views], buffer, first, size, *geometry, table)

    threads.share(fill, _tasks(len(images), images.shape[2], threads.count))


def project_transposed(
    threads: Threads, rays: Rays, images: np.ndarray, volume: np.ndarray
) -> None:
    """Add the transpose of `project`, applied to the images, to the volume."""
    fans = _fans(rays)

    def fill(box: Box) -> None:
        first, size = _extent(box)
        shadows = np.empty((len(fans), 4), int)
        _find_shadows(shadows, fans, first, size, images.shape[1], (0, images.shape[2]))
        if shadows.any():
            buffer, voxels = _load(volume, box)
            geometry = fans, shadows, rays.window, rays.axis_bias, rays.grid.spacing
            table = np.empty(5 * LANES, np.float32)
            line = np.zeros(images.shape[1] + 2 * _PADDING, np.float32)
            _spread_box(images, buffer, first, size, *geometry, rays.upright, line, table)
            volume[box].transpose(1, 2, 0)[...] = voxels

    threads.share(fill, list(_boxes(volume.shape, _UPRIGHT_BOX if rays.upright else _BOX)))


def _fans(rays: Rays) -> np.ndarray:
    """The views in voxels, with the ray to pixel (0, 0) in place of that to the middle."""
    fans, (rows, columns) = rays.in_voxels(), rays.views.shape
    fans[:, 1] -= (columns - 1) / 2 * fans[:, 2] + (rows - 1) / 2 * fans[:, 3]
    return fans


def _split(length: int, parts: int) -> list[slice]:
    """Cut a length into that many nearly equal parts, none of which is empty."""
    parts = min(parts, length)
    return [slice(*ends) for ends in pairwise(length * n // parts for n in range(parts + 1))]


def _boxes(shape: tuple[int, ...], most: tuple[int, ...]) -> Iterator[Box]:
    return product(*(_split(n, math.ceil(n / size)) for n, size in zip(shape, most, strict=True)))


def _tasks(views: int, columns: int, threads: int) -> list[tuple[slice, slice]]:
    """Ranges of views and of detector columns, enough of them to keep every thread busy."""
    if not views:
        return []
    groups = _split(views, threads * math.ceil(views / (threads * _MOST_VIEWS_A_TASK)))
    return list(product(groups, _split(columns, math.ceil(threads / len(groups)))))


def _ends(part: slice) -> tuple[int, int]:
    return part.start, part.stop


def _extent(box: Box) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The first voxel of a box, and its number of voxels along each axis."""
    z, y, x = box
    return (x.start, y.start, z.start), (x.stop - x.start, y.stop - y.start, z.stop - z.start)


def _load(volume: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Copy a box into a new buffer. Returns the buffer, and the part of it inside the halo."""
    nz, ny, nx = volume[box].shape
    # A sample on the far face of the halo has a neighbour beyond it, with a weight of zero.
    buffer = guarded_lines(ny + 3, nx + 3, nz, guard=2)
    voxels = buffer[1 : ny + 1, 1 : nx + 1]
    voxels[...] = volume[box].transpose(1, 2, 0)
    return buffer, voxels


@inline
def _triple_product(a: Any, b: Any, c: Any) -> float:
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return float(x * c[0] + y * c[1] + z * c[2])


@inline
def _source(fans: np.ndarray, view: int, first: Any) -> Any:
    """The position of a view's source in the buffer of the box with that first voxel."""
    x, y, z = fans[view, 0, 0], fans[view, 0, 1], fans[view, 0, 2]
    return x - first[0] + 1, y - first[1] + 1, z - first[2] + 1


@inline
def _direction(fans: np.ndarray, view: int, row: int, column: int) -> Any:
    return (
        fans[view, 1, 0] + column * fans[view, 2, 0] + row * fans[view, 3, 0],
        fans[view, 1, 1] + column * fans[view, 2, 1] + row * fans[view, 3, 1],
        fans[view, 1, 2] + column * fans[view, 2, 2] + row * fans[view, 3, 2],
    )


@kernel
def _find_shadows(
    shadows: np.ndarray, fans: np.ndarray, first: Any, size: Any, rows: int, columns: Any
) -> None:
    """Find the pixels whose rays may touch a box, among a range of columns.

    `shadows` gets, for each view, the start and stop of the rows and of the columns, or four zeros.
    """
    for view in range(len(fans)):
        source, ray, u, v = _source(fans, view, first), fans[view, 1], fans[view, 2], fans[view, 3]
        handedness = _triple_product(u, v, ray)
        top, bottom, left, right, ahead = 1e18, -1e18, 1e18, -1e18, 0
        for corner in range(8):
            point = (
                (corner & 1) * (size[0] + 1) - source[0],
                (corner >> 1 & 1) * (size[1] + 1) - source[1],
                (corner >> 2) * (size[2] + 1) - source[2],
            )
            depth = _triple_product(u, v, point)
            if depth * handedness > 0:
                row = _triple_product(ray, u, point) / depth
                column = _triple_product(v, ray, point) / depth
                top, bottom = min(top, row), max(bottom, row)
                left, right = min(left, column), max(right, column)
                ahead += 1
        if 0 < ahead < 8:  # the box reaches behind the source, so its shadow has no bounds
            top, bottom, left, right = -1e18, 1e18, -1e18, 1e18
        start, stop = math.ceil(max(top, 0)), math.floor(min(bottom, rows - 1)) + 1
        begin, end = math.ceil(max(left, columns[0])), math.floor(min(right, columns[1] - 1)) + 1
        seen = start < stop and begin < end
        for n, limit in enumerate((start, stop, begin, end)):
            shadows[view, n] = limit if seen else 0


@inline
def _axes(source: Any, ray: Any, size: Any, buffer: np.ndarray, bias: Any) -> Any:
    """A ray along the axis on which it is fastest, and along the two others, with z last.

    Each is the source's position, the ray's speed, and the box's size and stride.
    """
    x = source[0], ray[0], size[0], buffer.strides[1] >> 2
    y = source[1], ray[1], size[1], buffer.strides[0] >> 2
    z = source[2], ray[2], size[2], 1
    along_x, along_y = abs(ray[0]) * bias[0], abs(ray[1]) * bias[1]
    if abs(ray[2]) * bias[2] > max(along_x, along_y):
        return z, y, x
    return (x, y, z) if along_x > along_y else (y, x, z)


@inline
def _planes_ahead(along: Any) -> tuple[float, float]:
    """The ends of the range of a box's planes that lie ahead of the source."""
    source, speed, size, _ = along
    if speed > 0:
        return max(1.0, source + NEAREST_PLANE), float(size)
    return 1.0, min(float(size), source - NEAREST_PLANE)


@inline
def _clip(low: float, high: float, along: Any, across: Any) -> tuple[float, float]:
    """Narrow a range of planes to those in which the ray is within the halo on another axis."""
    source, speed, size, _ = across
    run = along[1] / (speed if abs(speed) > 1e-30 else 1e-30)
    one, other = along[0] - source * run, along[0] + (size + 1 - source) * run
    return max(low, min(one, other)), min(high, max(one, other))


@inline
def _planes(along: Any, a: Any, b: Any) -> tuple[int, int]:
    """The start and stop of the planes in which a ray touches a box."""
    low, high = _planes_ahead(along)
    low, high = _clip(low, high, along, a)
    low, high = _clip(low, high, along, b)
    return (math.ceil(low), int(high) + 1) if low <= high else (0, 0)


@inline
def _taps(plane: int, along: Any, across: Any) -> Any:
    """The offsets of the lower neighbours along an axis, and the shares of the upper ones.

    They are for a vector of planes, from the given one on.
    """
    source, speed, size, stride = across
    slope = speed / along[1]
    # The source may be 1e5 voxels away, so the ray is brought to the plane in double precision.
    position = simd.as_floats(simd.lane_numbers()) * slope + (source + (plane - along[0]) * slope)
    position = simd.minimum(simd.maximum(position, 0), size + 1)
    below = simd.truncated(position)
    return below * stride, position - simd.as_floats(below)


@inline
def _step_length(ray: Any, speed: float, spacing: Any) -> float:
    """The length of a ray from one plane to the next, in mm."""
    x, y, z = ray[0] * spacing[2], ray[1] * spacing[1], ray[2] * spacing[0]
    return math.sqrt(x * x + y * y + z * z) / abs(speed)


@inline
def _sample(corner: Any, start: int, stop: int, along: Any, a: Any, b: Any) -> Any:
    """The bilinear samples of a ray in a range of planes, summed into one vector."""
    total = simd.as_floats(simd.lane_numbers() * 0)
    for first in range(start, stop, LANES):
        planes = simd.lane_numbers() + first
        (i, a_share), (j, b_share) = _taps(first, along, a), _taps(first, along, b)
        at = simd.minimum(planes, stop - 1) * along[3] + i + j
        beside = simd.advanced(corner, a[3])
        if b[3] == 1:
            (v00, v01), (v10, v11) = simd.gather_pairs(corner, at), simd.gather_pairs(beside, at)
        else:
            v00, v01 = simd.gather(corner, at), simd.gather(simd.advanced(corner, b[3]), at)
            v10, v11 = simd.gather(beside, at), simd.gather(simd.advanced(beside, b[3]), at)
        near, far = v00 + b_share * (v01 - v00), v10 + b_share * (v11 - v10)
        total = total + simd.where(planes < stop, near + a_share * (far - near), 0)
    return total


@kernel
def _project_box(
    images: np.ndarray,
    buffer: np.ndarray,
    first: Any,
    size: Any,
    fans: np.ndarray,
    shadows: np.ndarray,
    window: np.ndarray,
    bias: Any,
    spacing: Any,
    scratch: np.ndarray,
) -> None:
    """Add the line integrals of one box to the images."""
    corner, lanes = simd.advanced(simd.pointer_to(buffer), -1), simd.pointer_to(scratch)
    for view in range(len(fans)):
        source = _source(fans, view, first)
        top, bottom, left, right = shadows[view]
        for column in range(left, right):
            for row in range(max(top, window[column, 0]), min(bottom, window[column, 1])):
                ray = _direction(fans, view, row, column)
                along, a, b = _axes(source, ray, size, buffer, bias)
                start, stop = _planes(along, a, b)
                if start < stop:
                    simd.store(lanes, 0, _sample(corner, start, stop, along, a, b))
                    total = np.float32(0)
                    for lane in range(LANES):
                        total += lanes[lane]
                    images[view, row, column] += total * _step_length(ray, along[1], spacing)


@inline
def _spread_ray(corner: Any, table: Any, value: float, along: Any, a: Any, b: Any) -> None:
    """Add a value to the four voxels around each sample of a ray, by their shares."""
    start, stop = _planes(along, a, b)
    for first in range(start, stop, LANES):
        (i, a_share), (j, b_share) = _taps(first, along, a), _taps(first, along, b)
        far = a_share * value
        near = value - far
        simd.store(table, 0, (simd.lane_numbers() + first) * along[3] + i + j)
        simd.store(table, LANES, near - near * b_share)
        simd.store(table, 2 * LANES, near * b_share)
        simd.store(table, 3 * LANES, far - far * b_share)
        simd.store(table, 4 * LANES, far * b_share)
        for lane in range(min(LANES, stop - first)):
            voxel = simd.advanced(corner, simd.integer_at(table, lane))
            voxel[0] += table[lane + LANES]
            voxel[b[3]] += table[lane + 2 * LANES]
            voxel[a[3]] += table[lane + 3 * LANES]
            voxel[a[3] + b[3]] += table[lane + 4 * LANES]


def _transposed_interpolation(vectors: int) -> Any:
    """Make the function that spreads pixels whose stretch for LANES voxels fits those vectors."""
    pick = simd.picker(vectors)

    @inline
    def spread(pixels: Any, position: Any, step: float) -> Any:
        """The sums of the pixels, by tents one slice wide, about those positions among them."""
        index = simd.truncated(position - 1 / step) + 1
        base = simd.lane(index, 0)
        within, distance = index - base, (simd.as_floats(index) - position) * step
        total = position * 0
        for at in range(base, base + math.ceil(2 / step)):
            # LLVM drops the vectors that `pick` does not use.
            stretch = (
                simd.load(pixels, at),
                simd.load(pixels, at + LANES),
                simd.load(pixels, at + 2 * LANES),
                simd.load(pixels, at + 3 * LANES),
            )
            total = total + pick(stretch, within) * simd.maximum(1 - simd.absolute(distance), 0)
            distance = distance + step
        return total

    return spread


_spread_2, _spread_4 = _transposed_interpolation(2), _transposed_interpolation(4)


@inline
def _spread_column(
    corner: Any, pixels: Any, count: int, rise: float, along: Any, across: Any, z: Any
) -> None:
    """Do as `_spread_ray` for all the rays of an upright detector column, in vectors along z.

    `pixels` has their values after the padding, from the lowest ray up. The axes are those of that
    ray, and the speed along z of each next one is greater by `rise`.
    """
    low, high = _planes_ahead(along)
    low, high = _clip(low, high, along, across)
    if high < low:
        return
    for plane in range(math.ceil(low), int(high) + 1):
        depth = (plane - along[0]) / along[1]
        position = min(max(across[0] + depth * across[1], 0), across[2] + 1)
        share = np.float32(position - int(position))
        near = simd.advanced(corner, plane * along[3] + int(position) * across[3])
        far = simd.advanced(near, across[3])
        lowest, step = z[0] + depth * z[1], depth * rise
        start = int(min(max(lowest, 1), z[2] + 1))
        stop = int(min(max(lowest + (count - 1) * step + 1, 0), z[2])) + 1
        if start >= stop:
            continue
        ramp = simd.as_floats(simd.lane_numbers()) * (1 / step)
        for k in range(start - (start - 1) % LANES, stop, LANES):
            among_pixels = ramp + ((k - lowest) / step + _PADDING)
            if step > 2 * _CLOSEST_RAYS:
                total = _spread_2(pixels, among_pixels, step)
            else:
                total = _spread_4(pixels, among_pixels, step)
            simd.store(near, k, simd.load(near, k) + total * (1 - share))
            simd.store(far, k, simd.load(far, k) + total * share)


@kernel
def _spread_box(
    images: np.ndarray,
    buffer: np.ndarray,
    first: Any,
    size: Any,
    fans: np.ndarray,
    shadows: np.ndarray,
    window: np.ndarray,
    bias: Any,
    spacing: Any,
    upright: bool,
    line: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add the transpose of `_project_box` to the buffer. What lands in its halo is of no use."""
    corner, table = simd.advanced(simd.pointer_to(buffer), -1), simd.pointer_to(scratch)
    for view in range(len(fans)):
        source, rise = _source(fans, view, first), fans[view, 3, 2]
        for column in range(shadows[view, 2], shadows[view, 3]):
            top = max(shadows[view, 0], window[column, 0])
            bottom = min(shadows[view, 1], window[column, 1])
            if top >= bottom:
                continue
            lowest, up = (top, 1) if rise > 0 else (bottom - 1, -1)
            ray = _direction(fans, view, lowest, column)
            along, a, b = _axes(source, ray, size, buffer, bias)
            nearest = min((1 - along[0]) / along[1], (along[2] - along[0]) / along[1])
            if upright and nearest * abs(rise) >= _CLOSEST_RAYS:
                for n in range(bottom - top):
                    line[_PADDING + n] = images[view, lowest + up * n, column]
                line[_PADDING + bottom - top : 2 * _PADDING + bottom - top] = 0
                pixels = simd.pointer_to(line)
                _scale_by_step(pixels, bottom - top, ray, abs(rise), along[1], spacing)
                _spread_column(corner, pixels, bottom - top, abs(rise), along, a, b)
                continue
            for row in range(top, bottom):
                if images[view, row, column] != 0:
                    ray = _direction(fans, view, row, column)
                    along, a, b = _axes(source, ray, size, buffer, bias)
                    value = images[view, row, column] * _step_length(ray, along[1], spacing)
                    _spread_ray(corner, table, value, along, a, b)


@inline
def _scale_by_step(
    pixels: Any, count: int, ray: Any, rise: float, speed: float, spacing: Any
) -> None:
    """Multiply the pixels of an upright column by `_step_length`. `ray` is the lowest."""
    level = ((ray[0] * spacing[2]) ** 2 + (ray[1] * spacing[1]) ** 2) / speed**2
    for first in range(0, count, LANES):
        z = (simd.as_floats(simd.lane_numbers() + first) * rise + ray[2]) * (spacing[0] / speed)
        at = _PADDING + first
        simd.store(pixels, at, simd.load(pixels, at) * simd.sqrt(z * z + level))
