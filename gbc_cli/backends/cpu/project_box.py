"""The kernels that project one box of voxels, and that apply the transpose to it.

The box is in a buffer [y, x, z] with a halo of zeros, so no sample needs a bounds check. Positions
are in voxels from that halo, and triples are in the order x, y, z.

Rays are followed in one of two ways. For any ray, the lanes of a vector are successive planes
along it. If a detector column is nearly vertical, its rays cross each plane close to one column of
voxels; the lanes then run along z, which needs no gathering and is several times as fast.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.simd import LANES
from gbc_cli.backends.rays import NEAREST_PLANE

PADDING = 160  # the zeros at either end of a line of pixels
# In slices. If rays are further apart than the least, a vector of voxels draws on four vectors of
# pixels at most. If they are closer than the most, a vector of rays draws on two of voxels.
_LEAST_STEP, _MOST_STEP = 0.26, 1.8
TABLE_SIZE = 5 * LANES


class BoxLayout(NamedTuple):
    """A box's size, strides and spacing in mm, and the `Rays.axis_bias`, along x, y and z."""

    size: tuple[int, ...]
    strides: tuple[int, ...]
    spacing: tuple[float, ...]
    bias: tuple[float, ...]


class Axis(NamedTuple):
    """A ray and a box along one axis."""

    source: float
    speed: float  # from the source to the ray's pixel
    rise: float  # what the speed gains from that ray to the next higher one of its column
    size: int  # of the box, without the halo
    stride: int
    spacing: float  # in mm


class Sheet(NamedTuple):
    """The rays of a detector column, counted upwards from the one whose axes are given.

    At `depth` times the way from the source to that ray's pixel, ray n crosses a plane of voxels
    depth · g · `aside` from it along `across`, and depth · g · `up` from it along z. Perspective
    makes g = n / (1 + `bend` n).
    """

    along: Axis
    across: Axis
    z: Axis
    rays: int
    aside: float
    up: float
    bend: float
    stretch: float  # neither dg/dn nor its inverse is larger, on the rays or in a vector's reach


# Which rays touch a box.


@inline
def _triple_product(a: Any, b: Any, c: Any) -> float:
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return float(x * c[0] + y * c[1] + z * c[2])


@kernel
def find_shadows(shadows: np.ndarray, fans: np.ndarray, size: Any, rows: int, columns: Any) -> None:
    """Find the pixels whose rays may touch a box, among a range of columns.

    `fans` is (views, 4, 3): the source, the ray to pixel (0, 0), and the steps u and v.
    `shadows` gets, for each view, the start and stop of the rows and of the columns, or four zeros.
    """
    for view in range(len(fans)):
        source, ray, u, v = fans[view, 0], fans[view, 1], fans[view, 2], fans[view, 3]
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


# One ray at a time.


@inline
def _axis(fans: np.ndarray, view: int, row: int, column: int, layout: BoxLayout, n: int) -> Axis:
    speed = fans[view, 1, n] + column * fans[view, 2, n] + row * fans[view, 3, n]
    rise = fans[view, 3, n] if fans[view, 3, 2] > 0 else -fans[view, 3, n]
    return Axis(fans[view, 0, n], speed, rise, layout.size[n], layout.strides[n], layout.spacing[n])


@inline
def _ray(fans: np.ndarray, view: int, row: int, column: int, layout: BoxLayout) -> Any:
    """The axes of a pixel's ray: first that along which it is fastest, and else z last."""
    x = _axis(fans, view, row, column, layout, 0)
    y = _axis(fans, view, row, column, layout, 1)
    z = _axis(fans, view, row, column, layout, 2)
    along_x, along_y = abs(x.speed) * layout.bias[0], abs(y.speed) * layout.bias[1]
    if abs(z.speed) * layout.bias[2] > max(along_x, along_y):
        return z, y, x
    return (x, y, z) if along_x > along_y else (y, x, z)


@inline
def _crossing(along: Axis, across: Axis, margin: float) -> tuple[float, float]:
    """The planes between which a ray is within the halo, or a margin of it, on another axis."""
    run = along.speed / (across.speed if abs(across.speed) > 1e-30 else 1e-30)
    one = along.source - (across.source + margin) * run
    other = along.source + (across.size + 1 + margin - across.source) * run
    return min(one, other), max(one, other)


@inline
def _planes_between(along: Axis, low: float, high: float) -> tuple[int, int]:
    """The start and stop of the box's planes that are within limits, and ahead of the source."""
    if along.speed > 0:
        low = max(low, along.source + NEAREST_PLANE)
    else:
        high = min(high, along.source - NEAREST_PLANE)
    low, high = max(low, 1), min(high, along.size)
    return (math.ceil(low), int(high) + 1) if low <= high else (0, 0)


@inline
def _planes_of_ray(along: Axis, a: Axis, b: Axis) -> tuple[int, int]:
    (a_low, a_high), (b_low, b_high) = _crossing(along, a, 0.0), _crossing(along, b, 0.0)
    return _planes_between(along, max(a_low, b_low), min(a_high, b_high))


@inline
def _clamp(vector: Any, most: float) -> Any:
    return simd.minimum(simd.maximum(vector, 0), most)


@inline
def _taps(plane: int, along: Axis, across: Axis) -> Any:
    """The offsets of the lower neighbours along an axis, and the shares of the upper ones.

    They are for a vector of planes, from the given one on.
    """
    slope = across.speed / along.speed
    # The source may be 1e5 voxels away, so the ray is brought to the plane in double precision.
    first = across.source + (plane - along.source) * slope
    position = _clamp(simd.as_floats(simd.lane_numbers()) * slope + first, across.size + 1)
    below = simd.truncated(position)
    return below * across.stride, position - simd.as_floats(below)


@inline
def _step_length(along: Axis, a: Axis, b: Axis) -> float:
    """The length of a ray from one plane to the next, in mm."""
    aside = (a.speed * a.spacing) ** 2 + (b.speed * b.spacing) ** 2
    return math.sqrt(along.spacing**2 + aside / along.speed**2)


@inline
def _project_ray(corner: Any, table: Any, along: Axis, a: Axis, b: Axis) -> float:
    """Compute the line integral of one ray."""
    start, stop = _planes_of_ray(along, a, b)
    if start >= stop:
        return 0.0
    beside, sums = simd.advanced(corner, a.stride), simd.as_floats(simd.lane_numbers() * 0)
    for first in range(start, stop, LANES):
        planes = simd.lane_numbers() + first
        (i, a_share), (j, b_share) = _taps(first, along, a), _taps(first, along, b)
        at = simd.minimum(planes, stop - 1) * along.stride + i + j
        if b.stride == 1:
            (v00, v01), (v10, v11) = simd.gather_pairs(corner, at), simd.gather_pairs(beside, at)
        else:
            v00, v01 = simd.gather(corner, at), simd.gather(simd.advanced(corner, b.stride), at)
            v10, v11 = simd.gather(beside, at), simd.gather(simd.advanced(beside, b.stride), at)
        near, far = v00 + b_share * (v01 - v00), v10 + b_share * (v11 - v10)
        sums = sums + simd.where(planes < stop, near + a_share * (far - near), 0)
    simd.store(table, 0, sums)
    total = np.float32(0)
    for lane in range(LANES):
        total += table[lane]
    return float(total * _step_length(along, a, b))


@inline
def _spread_ray(corner: Any, table: Any, pixel: float, along: Axis, a: Axis, b: Axis) -> None:
    """Add the transpose of `_project_ray`: the pixel goes to the four voxels of each sample."""
    start, stop = _planes_of_ray(along, a, b)
    value = pixel * _step_length(along, a, b)
    for first in range(start, stop, LANES):
        (i, a_share), (j, b_share) = _taps(first, along, a), _taps(first, along, b)
        far = a_share * value
        near = value - far
        simd.store(table, 0, (simd.lane_numbers() + first) * along.stride + i + j)
        simd.store(table, LANES, near - near * b_share)
        simd.store(table, 2 * LANES, near * b_share)
        simd.store(table, 3 * LANES, far - far * b_share)
        simd.store(table, 4 * LANES, far * b_share)
        for lane in range(min(LANES, stop - first)):
            voxel = simd.advanced(corner, simd.integer_at(table, lane))
            voxel[0] += table[lane + LANES]
            voxel[b.stride] += table[lane + 2 * LANES]
            voxel[a.stride] += table[lane + 3 * LANES]
            voxel[a.stride + b.stride] += table[lane + 4 * LANES]


# A detector column at a time.


@inline
def _sheet(
    fans: np.ndarray, view: int, lowest: int, highest: int, column: int, layout: BoxLayout
) -> Any:
    """The `Sheet` from one row to another, and the least and most slices between its rays.

    Those are zero unless the rays share their planes, and a vector of them three voxel columns.
    """
    along, across, z = _ray(fans, view, lowest, column, layout)
    other, _, _ = _ray(fans, view, highest, column, layout)
    count, bend = abs(highest - lowest) + 1, along.rise / along.speed
    aside, up = across.rise - across.speed * bend, z.rise - z.speed * bend
    bent = abs(bend) * (count + PADDING / 2)
    sheet = Sheet(along, across, z, count, aside, up, bend, 1 / (1 - bent) ** 2)
    same_planes = z.stride == 1 and other.stride == along.stride
    if not (same_planes and bent < 0.1 and abs(aside) * (LANES + 1) < up):
        return sheet, 0.0, 0.0
    one, last = (1 - along.source) / along.speed, (along.size - along.source) / along.speed
    return sheet, min(one, last) * up / sheet.stretch, max(one, last) * up * sheet.stretch


@inline
def _planes_of_sheet(sheet: Sheet) -> tuple[int, int]:
    along = sheet.along
    farthest = max(abs(along.source), abs(along.size - along.source)) / abs(along.speed)
    drift = farthest * abs(sheet.aside) * sheet.rays * sheet.stretch
    low, high = _crossing(along, sheet.across, drift)
    return _planes_between(along, low, high)


@inline
def _in_plane(sheet: Sheet, plane: int) -> tuple[float, float, float, float]:
    """Where ray 0 crosses a plane, across and along z; and how far each moves for each g."""
    depth = (plane - sheet.along.source) / sheet.along.speed
    across = sheet.across.source + depth * sheet.across.speed
    return across, sheet.z.source + depth * sheet.z.speed, depth * sheet.aside, depth * sheet.up


@inline
def _bent(n: Any, bend: float) -> Any:
    """The g of ray n. With the opposite bend, this is its inverse."""
    return n / (n * bend + 1)


@inline
def _scale_by_step(line: Any, sheet: Sheet) -> None:
    """Multiply each of a sheet's pixels by its ray's `_step_length`."""
    along, across, z = sheet.along, sheet.across, sheet.z
    for first in range(0, sheet.rays, LANES):
        g = _bent(simd.as_floats(simd.lane_numbers() + first), sheet.bend)
        aside = (g * sheet.aside + across.speed) * (across.spacing / along.speed)
        up = (g * sheet.up + z.speed) * (z.spacing / along.speed)
        length = simd.sqrt(aside * aside + up * up + along.spacing**2)
        simd.store(line, first, simd.load(line, first) * length)


_pick_2, _pick_4 = simd.picker(2), simd.picker(4)


@inline
def _interpolate(voxels: Any, at: int, index: Any, share: Any) -> Any:
    """Interpolate a column of voxels, at indices from `at` that are below 2 · LANES − 1."""
    stretch = simd.load(voxels, at), simd.load(voxels, at + LANES)
    low = _pick_2(stretch, index)
    return low + share * (_pick_2(stretch, index + 1) - low)


@inline
def _project_sheet(corner: Any, line: Any, sheet: Sheet) -> None:
    """Add the samples of a sheet's rays to a line of pixels."""
    across, slices = sheet.across, sheet.z.size
    start, stop = _planes_of_sheet(sheet)
    for first in range(0, sheet.rays, LANES):
        g = _bent(simd.as_floats(simd.lane_numbers() + first), sheet.bend)
        ends = simd.lane(g, 0), simd.lane(g, LANES - 1)
        g_nearest = ends[0] if sheet.aside > 0 else ends[1]
        total = simd.load(line, first)
        for plane in range(start, stop):
            side, height, aside, up = _in_plane(sheet, plane)
            z = _clamp(g * up + height, slices + 1)
            below = simd.truncated(z)
            at = simd.lane(below, 0)
            index, share = below - at, z - simd.as_floats(below)
            nearest = int(min(max(side + g_nearest * aside, 0), across.size))
            past = _clamp(g * aside + (side - nearest), min(2, across.size + 1 - nearest))
            at += plane * sheet.along.stride + nearest * across.stride
            near = _interpolate(corner, at, index, share)
            middle = _interpolate(corner, at + across.stride, index, share)
            far = _interpolate(corner, at + 2 * across.stride, index, share)
            beyond = simd.maximum(past - 1, 0)
            total = total + (near + (past - beyond) * (middle - near) + beyond * (far - middle))
        simd.store(line, first, total)


@inline
def _pick_pixels(line: Any, at: int, index: Any, many: bool) -> Any:
    """Pick from the two vectors of pixels that start at `at`, or from four if there are `many`."""
    stretch = simd.load(line, at), simd.load(line, at + LANES)
    if not many:
        return _pick_2(stretch, index)
    further = simd.load(line, at + 2 * LANES), simd.load(line, at + 3 * LANES)
    return _pick_4(stretch + further, index)


@inline
def _spread_sheet(corner: Any, line: Any, sheet: Sheet) -> None:
    """Add the transpose of `_project_sheet`: each voxel takes the rays within a slice of it."""
    across, slices = sheet.across, sheet.z.size
    start, stop = _planes_of_sheet(sheet)
    last, lean = _bent(sheet.rays - 1.0, sheet.bend), sheet.aside / sheet.up
    lanes = simd.as_floats(simd.lane_numbers())
    for plane in range(start, stop):
        side, height, aside, up = _in_plane(sheet, plane)
        bottom = int(min(max(height, 1), slices + 1))
        top = int(min(max(height + last * up + 1, 0), slices))
        if top < bottom:
            continue
        taps, many = math.ceil(2 * sheet.stretch / up), up < 2 * _LEAST_STEP * sheet.stretch
        for k in range(bottom - (bottom - 1) % LANES, top + 1, LANES):
            own = lanes * (1 / up) + (k - height) / up  # the g of a ray through each voxel
            # Truncation rounds down only what is positive.
            ray = simd.truncated(_bent(own - 1 / up, -sheet.bend) + PADDING) - (PADDING - 1)
            at = simd.lane(ray, 0)
            index, n = ray - at, simd.as_floats(ray)
            leftmost = side + (k - height) * lean + min(-lean, LANES * lean)
            nearest = int(min(max(leftmost, 0), across.size))
            # The three columns of voxels share the sum by how far `past` the nearest the rays are.
            whole = moment = beyond = lanes * 0
            for tap in range(at, at + taps):
                g = _bent(n, sheet.bend)
                share = simd.maximum(1 - simd.absolute(g - own) * up, 0)
                value = _pick_pixels(line, tap, index, many) * share
                past = _clamp(g * aside + (side - nearest), 2)
                whole, moment = whole + value, moment + value * past
                beyond = beyond + value * simd.maximum(past - 1, 0)
                n = n + 1
            voxels = simd.advanced(corner, plane * sheet.along.stride + nearest * across.stride + k)
            _add(voxels, 0, whole - moment + beyond)
            _add(voxels, across.stride, moment - beyond * 2)
            _add(voxels, 2 * across.stride, beyond)


@inline
def _spread_upright_sheet(corner: Any, line: Any, sheet: Sheet) -> None:
    """Do as `_spread_sheet`, sooner, for a sheet that neither leans aside nor bends."""
    across, slices = sheet.across, sheet.z.size
    start, stop = _planes_of_sheet(sheet)
    lanes = simd.as_floats(simd.lane_numbers())
    for plane in range(start, stop):
        side, height, _, up = _in_plane(sheet, plane)
        bottom = int(min(max(height, 1), slices + 1))
        top = int(min(max(height + (sheet.rays - 1) * up + 1, 0), slices))
        if top < bottom:
            continue
        side = min(max(side, 0), across.size + 1)
        past, taps, many = side - int(side), math.ceil(2 / up), up < 2 * _LEAST_STEP
        voxels = simd.advanced(corner, plane * sheet.along.stride + int(side) * across.stride)
        for k in range(bottom - (bottom - 1) % LANES, top + 1, LANES):
            own = lanes * (1 / up) + (k - height) / up
            ray = simd.truncated(own + (PADDING - 1 / up)) - (PADDING - 1)
            at = simd.lane(ray, 0)
            index, distance, whole = ray - at, (simd.as_floats(ray) - own) * up, lanes * 0
            for tap in range(at, at + taps):
                share = simd.maximum(1 - simd.absolute(distance), 0)
                whole = whole + _pick_pixels(line, tap, index, many) * share
                distance = distance + up
            _add(voxels, k, whole * (1 - past))
            _add(voxels, k + across.stride, whole * past)


@inline
def _add(pointer: Any, at: int, vector: Any) -> None:
    simd.store(pointer, at, simd.load(pointer, at) + vector)


@inline
def _clear(line: Any, start: int, stop: int) -> None:
    for at in range(start, stop, LANES):
        simd.store(line, at, simd.as_floats(simd.lane_numbers() * 0))


# A box at a time.


@inline
def _rows(fans: np.ndarray, shadows: np.ndarray, window: np.ndarray, view: int, column: int) -> Any:
    """The rows of a column that are in both the shadow and the window, from the lowest ray up."""
    start, stop = max(shadows[view, 0], window[column, 0]), min(shadows[view, 1], window[column, 1])
    return (start, 1, stop - start) if fans[view, 3, 2] > 0 else (stop - 1, -1, stop - start)


@kernel
def project_box(
    images: np.ndarray,
    buffer: np.ndarray,
    layout: BoxLayout,
    fans: np.ndarray,
    shadows: np.ndarray,
    window: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add the line integrals of a box to images [view, row, column].

    `scratch` has room for a table, and for a column of pixels with its padding.
    """
    corner, table = simd.advanced(simd.pointer_to(buffer), -1), simd.pointer_to(scratch)
    line = simd.advanced(table, TABLE_SIZE + PADDING)
    for view in range(len(fans)):
        for column in range(shadows[view, 2], shadows[view, 3]):
            lowest, up, count = _rows(fans, shadows, window, view, column)
            if count <= 0:
                continue
            highest = lowest + up * (count - 1)
            sheet, least, most = _sheet(fans, view, lowest, highest, column, layout)
            narrow = most * abs(sheet.aside) * LANES < sheet.up
            if least > 0 and most < _MOST_STEP and narrow:
                _clear(line, 0, count)
                _project_sheet(corner, line, sheet)
                _scale_by_step(line, sheet)
                for n in range(count):
                    images[view, lowest + up * n, column] += line[n]
                continue
            for n in range(count):
                along, a, b = _ray(fans, view, lowest + up * n, column, layout)
                images[view, lowest + up * n, column] += _project_ray(corner, table, along, a, b)


@kernel
def spread_box(
    images: np.ndarray,
    buffer: np.ndarray,
    layout: BoxLayout,
    fans: np.ndarray,
    shadows: np.ndarray,
    window: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add the transpose of `project_box` to the buffer. What lands in its halo is of no use."""
    corner, table = simd.advanced(simd.pointer_to(buffer), -1), simd.pointer_to(scratch)
    line = simd.advanced(table, TABLE_SIZE + PADDING)
    _clear(line, -PADDING, 0)
    for view in range(len(fans)):
        for column in range(shadows[view, 2], shadows[view, 3]):
            lowest, up, count = _rows(fans, shadows, window, view, column)
            if count <= 0:
                continue
            highest = lowest + up * (count - 1)
            sheet, least, _ = _sheet(fans, view, lowest, highest, column, layout)
            if least > _LEAST_STEP:
                for n in range(count):
                    line[n] = images[view, lowest + up * n, column]
                _clear(line, count, count + PADDING)
                _scale_by_step(line, sheet)
                if sheet.aside == 0 and sheet.bend == 0:
                    _spread_upright_sheet(corner, line, sheet)
                else:
                    _spread_sheet(corner, line, sheet)
                continue
            for n in range(count):
                pixel = images[view, lowest + up * n, column]
                if pixel != 0:
                    along, a, b = _ray(fans, view, lowest + up * n, column, layout)
                    _spread_ray(corner, table, pixel, along, a, b)
