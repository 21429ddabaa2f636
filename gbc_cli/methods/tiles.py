"""Tiles: the small boxes in which iterations work on a volume, to keep their temporaries small."""

import math
from itertools import product
from types import ModuleType

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.projector import THIN
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.total_variation import HALO, LOWER, UPPER

Tile = tuple[slice, ...]

TILE = (128, 48, 48)  # suits a processor's cache
_STRIP = 2**16  # voxels


def cut_tiles(backend: Backend, grid: Grid) -> list[Tile]:
    """Cut a grid into tiles that suit the back end."""
    shape = _tile_shape(grid, on_gpu=backend.xp is not np)
    ranges = (
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(grid.shape, shape, strict=True)
    )
    return list(product(*ranges))


def cut_strips(backend: Backend, grid: Grid) -> list[Tile]:
    """Cut a grid into tiles for work that needs no halo. On the CPU those are contiguous."""
    if backend.xp is not np:
        return cut_tiles(backend, grid)
    nz, ny, nx = grid.shape
    rows = math.ceil(_STRIP / (nz * nx))
    starts = range(0, ny, rows)
    return [(slice(0, nz), slice(y, min(y + rows, ny)), slice(0, nx)) for y in starts]


def tile_bytes(grid: Grid, threads: int) -> int:
    """The bytes of one temporary for each tile that is being worked on, on any back end."""
    on_cpu, on_gpu = (
        int(np.minimum(np.add(_tile_shape(grid, on_gpu=kind), 2 * HALO), grid.shape).prod())
        for kind in (False, True)
    )
    return 4 * max(threads * on_cpu, on_gpu)


def add_halo(tile: Tile, halo: int) -> tuple[Tile, Tile]:
    """Return a tile with a halo, and where the tile lies in that."""
    wider = tuple(slice(max(s.start - halo, 0), s.stop + halo) for s in tile)
    core = (slice(s.start - w.start, s.stop - w.start) for s, w in zip(tile, wider, strict=True))
    return wider, tuple(core)


def tile_grid(grid: Grid, tile: Tile) -> Grid:
    """The part of a grid that a tile covers."""
    starts, stops = np.array([(s.start, s.stop) for s in tile]).T
    return grid.padded(-starts, stops - grid.shape)


def laplacian(xp: ModuleType, values: Array) -> Array:
    """The sum of the second differences along the three axes. A tile needs a halo of one."""
    result = xp.zeros_like(values)
    for lower, upper in zip(LOWER, UPPER, strict=True):
        rise = values[upper] - values[lower]
        result[lower] += rise
        result[upper] -= rise
    return result


def _tile_shape(grid: Grid, *, on_gpu: bool) -> list[int]:
    """The shape of a tile. Launches would bound a GPU, so it gets a few large ones."""
    if grid.shape[0] <= THIN and not on_gpu:
        return [THIN, TILE[1], grid.shape[2]]
    return [
        max(size, math.ceil(n / 3)) if on_gpu else size
        for n, size in zip(grid.shape, TILE, strict=True)
    ]
