"""The ends of a circular scan's cone, beyond which refinement takes the sample to go on unchanged.

FDK's values fade where only some views see a voxel. It is exact for a sample that does not change
along z, but would turn that fading into errors within the field of view.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.direct import DirectMethod
from gbc_cli.methods.tiles import Tile, cut_tiles, tile_grid


@dataclass(frozen=True, eq=False)
class Cone:
    """The lowest rays of the lowest circle, and the highest rays of the highest."""

    axis: tuple[float, float]  # y, x
    source_radius: float
    heights: np.ndarray  # (2,): of the lowest and the highest source
    slopes: np.ndarray  # (2,): of the first and the last row

    @classmethod
    def of(cls, direct: DirectMethod) -> Self:
        sampling = direct.sampling
        views, slopes = sampling.views[sampling.usable], sampling.detector.tangents()[0].ravel()
        heights = np.array([views.source[:, 2].min(), views.source[:, 2].max()])
        return cls(direct.support.centre[1:], float(views.radius.mean()), heights, slopes[[0, -1]])

    def continue_ends(self, backend: Backend, volume: Array, grid: Grid) -> None:
        """Repeat, along z, the last voxel of each column that is seen from every side."""
        xp, z = backend.xp, backend.upload(np.arange(grid.shape[0])[:, None, None])

        def continue_columns(tile: Tile) -> None:
            values, (bottoms, tops) = volume[tile], self._find_ends(tile_grid(grid, tile))
            low, high = np.ceil(bottoms.max(axis=0)), np.floor(tops.min(axis=0))
            # A cone that is thinner than a slice keeps the slice that is nearest to it.
            nearest = np.rint((bottoms.max(axis=0) + tops.min(axis=0)) / 2)
            ends = np.where(low <= high, [low, high], nearest).clip(0, len(values) - 1)
            first, last = (backend.upload(end.astype(int)) for end in ends)
            y, x = map(backend.upload, np.indices(values.shape[1:]))
            values[...] = xp.where(z < first, values[first, y, x], values)
            values[...] = xp.where(z > last, values[last, y, x], values)

        backend.for_each(continue_columns, _cut_columns(backend, grid))

    def clear_unseen(self, backend: Backend, volume: Array, grid: Grid) -> None:
        """Set to zero the voxels that are more than a slice from any ray."""
        z = backend.upload(np.arange(grid.shape[0])[:, None, None])

        def clear_columns(tile: Tile) -> None:
            bottoms, tops = self._find_ends(tile_grid(grid, tile))
            low, high = np.floor(bottoms.min(axis=0)), np.ceil(tops.max(axis=0))
            first, last = (backend.upload(end.astype(int)) for end in (low, high))
            volume[tile] *= (z >= first) & (z <= last)

        backend.for_each(clear_columns, _cut_columns(backend, grid))

    def _find_ends(self, grid: Grid) -> np.ndarray:
        """[bottom or top, nearest or furthest source, y, x]: where the rays cross, in slices."""
        _, y, x = grid.mesh()
        aside = np.hypot(y - self.axis[0], x - self.axis[1])
        depths = self.source_radius + np.concatenate([-aside, aside])
        heights = self.heights.reshape(2, 1, 1, 1) + self.slopes.reshape(2, 1, 1, 1) * depths
        return np.asarray((heights - grid.origin[0]) / grid.spacing[0]).round(6)


def _cut_columns(backend: Backend, grid: Grid) -> list[Tile]:
    """Tiles that run the whole height of a grid."""
    lowest = (tile for tile in cut_tiles(backend, grid) if tile[0].start == 0)
    return [(slice(0, grid.shape[0]), *tile[1:]) for tile in lowest]
