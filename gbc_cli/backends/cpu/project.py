"""Joseph's projection of volumes [y, x, z] onto upright images [view, column, row].

Seen from above, the rays of a detector column share one path. Wherever it crosses a plane of
voxels, the column gains a resampled blend of the two voxel columns on either side.
"""

from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.lines import RUNS, add_runs, fetch, plan_runs
from gbc_cli.backends.cpu.simd import LANES
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews

# A block of BLOCK × BLOCK voxel columns stays in the second-level cache while a group of views
# passes over it, and a detector column stays in the first while it crosses the block.
BLOCK = RUNS
GROUP = 16


def project(
    threads: Threads,
    volume: np.ndarray,
    grid: Grid,
    detector: IdealDetector,
    views: IdealViews,
    images: np.ndarray,
    radius: float,
) -> None:
    up, right = (tangents.ravel() for tangents in detector.tangents())
    reach = detector.steepest * np.hypot(1, right)
    window = np.stack([np.searchsorted(up, -reach), np.searchsorted(up, reach, "right")], axis=1)

    # In voxels, from the zeros before the first along x and y. A ray advances by unit depth.
    spacing = np.array(grid.spacing[::-1])
    sources = (views.source - grid.origin[::-1]) / spacing + [1, 1, 0]
    paths = (views.basis[:, None, 2, :2] + right[:, None] * views.basis[:, None, 0, :2]) / spacing[
        :2
    ]
    poses = np.column_stack([sources, views.basis[:, 2, :2]])
    optics = (*map(float, (*detector.pitch, *detector.principal)), *spacing.tolist())
    axis = views.source[0] + views.radius[0] * views.basis[0, 2]
    blocks = _blocks_within(grid, axis, radius)
    # A sample draws on voxels up to one away.
    x, y, _ = ((axis - grid.origin[::-1]) / spacing + 1).tolist()
    circle = x, y, min(radius + max(grid.spacing[1:]), 1e15) ** 2
    squares = np.square(np.append(up, np.zeros(LANES)), dtype=np.float32)

    def fill(group: np.ndarray) -> None:
        for view in group:
            images[view] = 0
        _add_samples(images, group, volume, blocks, circle, poses, paths, window, optics)
        _scale_by_step(images, group, paths, window, squares, right)

    threads.share(fill, _groups(views.source[:, 2] - grid.centre[0], threads.count))


def _groups(heights: np.ndarray, threads: int) -> list[np.ndarray]:
    """Views at like heights need the same slices. Those nearest the middle take longest."""
    size = min(GROUP, -(-len(heights) // (2 * threads)))
    groups = np.split(np.argsort(heights), range(size, len(heights), size))
    return sorted(groups, key=lambda group: abs(heights[group].mean()))


def _blocks_within(grid: Grid, axis: np.ndarray, radius: float) -> np.ndarray:
    """The first x and y of each block that comes this near to an upright axis."""
    firsts, gaps = [], []
    for index, middle in ((2, axis[0]), (1, axis[1])):
        step, first = grid.spacing[index], np.arange(0, grid.shape[index] + 1, BLOCK)
        centres = grid.origin[index] + (first - 1 + BLOCK / 2) * step
        firsts.append(first)
        gaps.append(np.maximum(np.abs(centres - middle) - BLOCK / 2 * step, 0))
    y, x = np.nonzero(np.hypot(gaps[0], gaps[1][:, None]) <= radius)
    return np.stack([firsts[0][x], firsts[1][y]], axis=1)


@inline
def _line(images: np.ndarray, view: int, column: int) -> Any:
    offset = view * images.strides[0] + column * images.strides[1]
    return simd.advanced(simd.pointer_to(images), offset >> 2)


@inline
def _shadow(x: int, y: int, pose: np.ndarray, optics: Any, columns: int) -> tuple[int, int]:
    """The range of detector columns whose paths may cross a block."""
    _, column_pitch, _, principal_column, dx, dy, _ = optics
    low, high = float(columns), -1.0
    for corner in range(4):
        px = (x + BLOCK * (corner & 1) - pose[0]) * dx
        py = (y + BLOCK * (corner >> 1) - pose[1]) * dy
        depth = px * pose[3] + py * pose[4]
        if depth <= 0:
            return 0, columns
        column = (px * pose[4] - py * pose[3]) / (depth * column_pitch) + principal_column
        low, high = min(low, column), max(high, column)
    return int(max(low, 0)), int(min(high + 2, columns))


@kernel
def _add_samples(
    images: np.ndarray,
    group: np.ndarray,
    volume: np.ndarray,
    blocks: np.ndarray,
    circle: tuple[float, float, float],
    poses: np.ndarray,
    paths: np.ndarray,
    window: np.ndarray,
    optics: tuple[float, ...],
) -> None:
    row_pitch, _, principal_row, _, dx, dy, dz = optics
    ny, nx, nz = volume.shape
    y_stride, x_stride = volume.strides[0] >> 2, volume.strides[1] >> 2
    corner = simd.advanced(simd.pointer_to(volume), -y_stride - x_stride)
    runs = simd.scratch()
    for block in range(len(blocks)):
        x, y = blocks[block, 0], blocks[block, 1]
        voxels = simd.advanced(corner, y * y_stride + x * x_stride)
        for view in group:
            level = poses[view, 2]
            along_x = x, nx, x_stride, poses[view, 0], circle[0], dx
            along_y = y, ny, y_stride, poses[view, 1], circle[1], dy
            leftmost, rightmost = _shadow(x, y, poses[view], optics, images.shape[1])
            for column in range(leftmost, rightmost):
                speed, drift = paths[view, column, 0], paths[view, column, 1]
                along, across = along_x, along_y
                if abs(drift) >= abs(speed):
                    along, across, speed, drift = along_y, along_x, drift, speed
                first_plane, planes, plane_stride, source_plane, middle_plane, plane_step = along
                first_line, lines, line_stride, source_line, middle_line, line_step = across
                bottom, top = window[column, 0], window[column, 1]

                # Where the path crosses each plane of the block, a vector at a time.
                for first in range(0, BLOCK, LANES):
                    plane = simd.as_floats(simd.lane_numbers() + (first_plane + first))
                    depth = (plane - source_plane) * (1 / speed)
                    position = depth * drift + source_line
                    step = simd.maximum(depth * (row_pitch / dz), 1e-12)
                    below = (-1 - level) / step + (principal_row + 1)
                    above = (nz - level) / step + (principal_row + 1)
                    start = simd.truncated(simd.minimum(simd.maximum(below, bottom), top))
                    stop = simd.truncated(simd.minimum(simd.maximum(above, bottom), top))
                    line = (
                        simd.truncated(simd.minimum(simd.maximum(position + 1, 0), lines + 2)) - 1
                    )
                    seen = (first_line - 1 < line) & (line < min(first_line + BLOCK, lines + 1))
                    seen = seen & (plane < planes + 1) & (0 - depth < 0) & (start < stop)
                    u, v = (plane - middle_plane) * plane_step, (position - middle_line) * line_step
                    seen = seen & (u * u + v * v < circle[2])
                    line = simd.where(seen, line, first_line)
                    plan_runs(
                        runs,
                        first,
                        seen,
                        simd.lane_numbers() * 0,
                        start,
                        stop,
                        (simd.lane_numbers() + first) * plane_stride
                        + (line - first_line) * line_stride,
                        simd.minimum(position - simd.as_floats(line), 1 - 1e-7),
                        1.0,
                        principal_row,
                        level,
                        step,
                    )
                    if first == 0:  # the next column's rays reach much the same rows
                        low, high = simd.lane(start, LANES - 1), simd.lane(stop, LANES - 1)
                        fetch(_line(images, view, column + 1), low, high)
                add_runs(runs, _line(images, view, column), voxels, line_stride, nz)


@kernel
def _scale_by_step(
    images: np.ndarray,
    group: np.ndarray,
    paths: np.ndarray,
    window: np.ndarray,
    up_squared: np.ndarray,
    right: np.ndarray,
) -> None:
    """Multiply by each ray's length between planes, and clear what spilled past the window."""
    for view in group:
        for column in range(images.shape[1]):
            target = _line(images, view, column)
            depth = 1 / max(abs(paths[view, column, 0]), abs(paths[view, column, 1]))
            for first in range(0, images.shape[2], LANES):
                row = simd.lane_numbers() + first
                inside = (window[column, 0] - 1 < row) & (row < window[column, 1])
                squared = simd.load(simd.pointer_to(up_squared), first) + (1 + right[column] ** 2)
                scaled = simd.load(target, first) * simd.sqrt(squared) * depth
                simd.store(target, first, simd.where(inside, scaled, 0))
