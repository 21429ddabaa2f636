"""Backprojection into volumes [y, x, z] from images [view, column, row]."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.lines import RUNS, add_runs, fetch, plan_runs
from gbc_cli.backends.cpu.simd import LANES
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.backends.rays import window_reach
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.support import Support

# A tile of TILE × TILE voxel columns stays in the first-level cache while a group of views passes
# over it. The parts of those images that a block of tiles needs stay in the second.
TILE = 4
BLOCK = 32
GROUP = 8
LONGEST_RUN = 384

_TINY = np.float32(1e-6)


def backproject(
    threads: Threads,
    images: np.ndarray,
    detector: IdealDetector,
    views: IdealViews,
    volume: np.ndarray,
    grid: Grid,
    needed: Support | None,
) -> None:
    # Lengths in units of the source radius keep float32 well scaled.
    unit = float(views.radius[0])
    poses = np.column_stack(
        [
            (grid.origin[::-1] - views.source) / unit,
            views.basis.reshape(-1, 9),
            views.radius / unit * (views.weight == VoxelWeight.GBC),
            views.area / unit**2,
        ]
    )
    spacing = tuple(step / unit for step in grid.spacing[::-1])
    optics = np.array([*detector.pitch, *detector.principal, *window_reach(detector)], "f4")
    add = _add_upright if views.upright else _add_oblique

    spans, blocks = _work(grid, needed)
    threads.share(lambda block: add(volume, block, spans, spacing, images, poses, optics), blocks)


@lru_cache(16)
def _work(grid: Grid, needed: Support | None) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """For each tile, the range of slices that it needs; and the blocks that hold those tiles."""
    nz, ny, nx = grid.shape
    spans = np.tile([0, nz], (-(-ny // TILE), -(-nx // TILE), 1))
    if needed:
        tiles = grid.coarsened((1, TILE, TILE))
        gap_y, gap_x = (
            np.maximum(np.abs(tiles.axis(n) - needed.centre[n]) - (TILE - 1) / 2 * step, 0)
            for n, step in enumerate(grid.spacing[1:], 1)
        )
        room = (1 + 1e-9) * needed.radius**2 - gap_y[:, None] ** 2 - gap_x**2
        half = np.sqrt(np.abs(room)) if needed.is_ball else (1 + 1e-9) * needed.height / 2
        heights = grid.axis(0) - needed.centre[0]
        spans[..., 0] = np.searchsorted(heights, -half) // LANES * LANES
        spans[..., 1] = np.searchsorted(heights, half, "right") * (room >= 0)

    blocks: list[tuple[int, ...]] = []
    for y, x in product(range(0, ny, BLOCK), range(0, nx, BLOCK)):
        held = spans[y // TILE : (y + BLOCK) // TILE, x // TILE : (x + BLOCK) // TILE]
        first, stop = int(held[..., 0].min()), int(held[..., 1].max())
        if first < stop:
            run = -((first - stop) // -((first - stop) // LONGEST_RUN) // 16) * 16
            across = y, min(y + BLOCK, ny), x, min(x + BLOCK, nx)
            blocks += [(*across, z, min(z + run, stop)) for z in range(first, stop, run)]
    return spans, blocks


@inline
def _voxel_weight(area: Any, radius: Any, depth: Any, distance_squared: Any) -> Any:
    """area / (R² cos 2θ + ρ²), given cos θ = depth / distance and the law of cosines for ρ."""
    twice = radius * depth * 2
    scaled = twice * twice * 0.5 + distance_squared * (distance_squared - twice)
    return distance_squared * area / simd.maximum(scaled, 1e-20)


@inline
def _image(images: np.ndarray, view: int) -> Any:
    return simd.advanced(
        simd.pointer_to(images), min(view, len(images) - 1) * images.strides[0] // 4
    )


@kernel
def _add_upright(
    volume: np.ndarray,
    block: tuple[int, ...],
    spans: np.ndarray,
    spacing: tuple[float, ...],
    images: np.ndarray,
    poses: np.ndarray,
    optics: np.ndarray,
) -> None:
    y0, y1, x0, x1, z0, z1 = block
    line = images.strides[1] // 4
    strides = volume.strides[0] // 4, volume.strides[1] // 4
    across = (x1 - x0 + TILE - 1) // TILE
    tiles = (y1 - y0 + TILE - 1) // TILE * across

    runs, shadows = simd.scratch(), np.empty((GROUP, 4), np.int64)
    for group in range(0, len(poses), GROUP):
        shadows[:] = 0
        for view in range(group + GROUP, min(group + 2 * GROUP, len(images), len(poses))):
            shadows[view % GROUP] = _shadow(block, spacing, poses[view], optics, images.shape)
        for number in range(tiles):
            y, x = y0 + number // across * TILE, x0 + number % across * TILE
            tile = simd.advanced(simd.pointer_to(volume), y * strides[0] + x * strides[1] + z0)
            is_needed = spans[y // TILE, x // TILE, 1] > z0
            for turn in range(min(GROUP, len(poses) - group) * is_needed):
                # Lines are too short for the processor to foresee, so each turn fetches a share
                # of the next tile, and of what the block will need from the next group's images.
                view = group + turn
                for member in range(turn, RUNS, GROUP):
                    column = (member >> 2) * strides[0] + ((member & 3) + TILE) * strides[1]
                    fetch(tile, column, column + z1 - z0)
                later, low, high = _image(images, view + GROUP), shadows[turn, 2], shadows[turn, 3]
                for column in range(shadows[turn, 0] + number, shadows[turn, 1], tiles):
                    fetch(later, column * line + low, column * line + high)

                rest = (y, y1, x, x1, z0, z1)
                if _plan_tile(runs, rest, strides, spacing, poses, view, optics, images):
                    add_runs(runs, tile, _image(images, view), line, images.shape[2])


@inline
def _plan_tile(
    runs: Any,
    block: tuple[int, ...],
    strides: tuple[int, int],
    spacing: tuple[float, ...],
    poses: np.ndarray,
    view: int,
    optics: np.ndarray,
    images: np.ndarray,
) -> bool:
    """Where the columns of the block's first tile fall on the detector. False if none does."""
    y0, y1, x0, x1, z0, z1 = block
    dx, dy, dz = spacing
    _, columns, rows = images.shape
    row_pitch, column_pitch = optics[0], optics[1]
    principal_row, principal_column, steepest, blur = optics[2], optics[3], optics[4], optics[5]
    lowest, highest = (-1 - principal_row) * row_pitch, (rows - principal_row) * row_pitch
    forward_x, forward_y = poses[view, 9], poses[view, 10]
    level = -poses[view, 2] / dz - z0  # the source's height, in slices
    radius, area = poses[view, 12], poses[view, 13]

    busy = False
    for first in range(0, RUNS, LANES):
        member = simd.lane_numbers() + first
        i, j = simd.as_floats(member >> 2), simd.as_floats(member & 3)
        px = j * dx + (poses[view, 0] + x0 * dx)
        py = i * dy + (poses[view, 1] + y0 * dy)
        depth = px * forward_x + py * forward_y
        depth = simd.where(simd.absolute(depth) < _TINY, _TINY, depth)
        squared = px * px + py * py
        inverse = 1 / depth
        column = (px * forward_y - py * forward_x) * inverse * (1 / column_pitch)
        column = column + (principal_column + 1)

        reach = simd.sqrt(squared) * steepest + simd.absolute(depth) * blur
        a, b = depth * lowest, depth * highest
        below = simd.maximum(simd.minimum(a, b), 0 - reach) * (1 / dz) + level
        above = simd.minimum(simd.maximum(a, b), reach) * (1 / dz) + level
        start = simd.truncated(simd.minimum(simd.maximum(below + 1, 0), z1 - z0))
        stop = simd.truncated(simd.minimum(simd.maximum(above + 1, 0), z1 - z0))
        seen = (column < columns + 1) & (0 - column < 0) & (start < stop)
        seen = seen & (i < y1 - y0) & (j < x1 - x0)
        busy |= simd.any_lane(seen)

        left = simd.truncated(simd.where(seen, column, 0))
        plan_runs(
            runs,
            first,
            seen,
            (member >> 2) * strides[0] + (member & 3) * strides[1],
            start,
            stop,
            (left - 1) * (images.strides[1] // 4),
            simd.where(seen, column, 0) - simd.as_floats(left),
            _voxel_weight(area, radius, depth, squared if radius else depth * depth),
            level,
            principal_row,
            inverse * (dz / row_pitch),
        )
    return busy


@inline
def _shadow(
    block: tuple[int, ...],
    spacing: tuple[float, ...],
    pose: np.ndarray,
    optics: np.ndarray,
    shape: tuple[int, int, int],
) -> tuple[int, int, int, int]:
    """Roughly the columns and rows that a block falls on, or none if it nears the source."""
    y0, y1, x0, x1, z0, z1 = block
    dx, dy, dz = spacing
    row_pitch, column_pitch, principal_row, principal_column, steepest, _ = optics
    left, right, low, high = np.inf, -np.inf, np.inf, -np.inf
    for corner in range(4):
        px, py = pose[0] + (x0, x1)[corner & 1] * dx, pose[1] + (y0, y1)[corner >> 1] * dy
        depth = px * pose[9] + py * pose[10]
        if depth < 0.1:
            return 0, 0, 0, 0
        tangent = (px * pose[10] - py * pose[9]) / depth
        left, right = min(left, tangent), max(right, tangent)
        reach = steepest * np.sqrt(1 + tangent * tangent)
        low = min(low, max((pose[2] + z0 * dz) / depth, -reach))
        high = max(high, min((pose[2] + z1 * dz) / depth, reach))
    return (
        int(max(left / column_pitch + principal_column, 0)),
        int(min(right / column_pitch + principal_column + 2, shape[1])),
        int(max(low / row_pitch + principal_row, 0)),
        int(min(high / row_pitch + principal_row + 2, shape[2])),
    )


@kernel
def _add_oblique(
    volume: np.ndarray,
    block: tuple[int, ...],
    spans: np.ndarray,
    spacing: tuple[float, ...],
    images: np.ndarray,
    poses: np.ndarray,
    optics: np.ndarray,
) -> None:
    y0, y1, x0, x1, z0, z1 = block
    dx, dy, dz = spacing
    _, columns, rows = images.shape
    row_pitch, column_pitch, principal_row, principal_column, _, _ = optics
    line = images.strides[1] // 4
    ramp = simd.as_floats(simd.lane_numbers()) * dz
    for view in range(len(poses)):
        ox, oy, oz, rx, ry, rz, ux, uy, uz, fx, fy, fz, radius, area = poses[view]
        # Positions count from the zeros before the first row and column, so none is negative.
        image = simd.advanced(_image(images, view), -line - 1)
        for y in range(y0, y1):
            for x in range(x0, x1):
                offset = (y * volume.strides[0] + x * volume.strides[1]) // 4
                target = simd.advanced(simd.pointer_to(volume), offset)
                px, py = ox + x * dx, oy + y * dy
                first, stop = spans[y // TILE, x // TILE]
                for z in range(max(z0, first), min(z1, stop), LANES):
                    pz = ramp + (oz + z * dz)
                    depth = pz * fz + (px * fx + py * fy)
                    inverse = 1 / depth
                    column = (pz * rz + (px * rx + py * ry)) * inverse * (1 / column_pitch)
                    row = (pz * uz + (px * ux + py * uy)) * inverse * (1 / row_pitch)
                    column = simd.minimum(
                        simd.maximum(column + (principal_column + 1), 0), columns + 1
                    )
                    row = simd.minimum(simd.maximum(row + (principal_row + 1), 0), rows + 1)
                    seen = (
                        (0 - column < 0) & (column < columns + 1) & (0 - row < 0) & (row < rows + 1)
                    )
                    if not simd.any_lane(seen):
                        continue

                    j, i = simd.truncated(column), simd.truncated(row)
                    a0, a1 = simd.gather_pairs(image, j * line + i)
                    b0, b1 = simd.gather_pairs(simd.advanced(image, line), j * line + i)
                    across, up = column - simd.as_floats(j), row - simd.as_floats(i)
                    low, high = a0 + across * (b0 - a0), a1 + across * (b1 - a1)
                    weight = _voxel_weight(area, radius, depth, pz * pz + (px * px + py * py))
                    simd.store(target, z, simd.load(target, z) + weight * (low + up * (high - low)))
