"""What a pass does to the voxels: S, R and P, a tile at a time to keep temporaries small."""

import math
from types import ModuleType

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.config.reconstruction import Refine
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods import total_variation
from gbc_cli.methods.refinement import extent
from gbc_cli.methods.tiles import Tile, add_halo, cut_tiles, laplacian, tile_grid
from gbc_cli.methods.total_variation import LOWER, UPPER

_DAMPING = 0.11
_SPREADS = total_variation.HALO  # how many voxels along each axis a negative value may travel


class Voxels:
    """The operators that act on the volume of one slab."""

    def __init__(self, support: Support, settings: Refine, backend: Backend, grid: Grid) -> None:
        self.backend, self.grid = backend, grid
        self.support, self.settings = support, settings
        self.radius = math.inf  # beyond which they are zero
        if self.settings.support:
            self.radius = self.support.radius + grid.spacing[1] / 2
        self._fade = backend.upload(extent.fade(support, grid))
        self._tiles = cut_tiles(backend, grid)

    def sharpen(self, volume: Array) -> Array:
        """Apply S, whose three taps along each axis cancel the blur of the projector."""
        result = self.backend.allocate_bordered_volume(self.grid.shape)

        def sharpen_tile(tile: Tile) -> None:
            wider, core = add_halo(tile, 1)
            values = volume[wider] * self._fade[wider[0]]
            for lower, upper in zip(LOWER, UPPER, strict=True):
                flow = values[upper] - values[lower]
                flow *= 1 / 12
                values[upper] += flow
                values[lower] -= flow
            result[tile] = values[core]

        self.backend.for_each(sharpen_tile, self._tiles)
        return result

    def damp(self, correction: Array, volume: Array) -> None:
        """Subtract R x, and what was faded out: that is unexplained, but already there."""
        xp = self.backend.xp

        def subtract(tile: Tile) -> None:
            wider, core = add_halo(tile, 2)
            excess = laplacian(xp, laplacian(xp, volume[wider]))[core]
            excess *= _DAMPING / 16
            correction[tile] -= excess

        self.backend.for_each(subtract, self._tiles)
        for end in (np.s_[: extent.FADE], np.s_[-extent.FADE :]):
            correction[end] -= (1 - self._fade[end]) * volume[end]

    def step(self, volume: Array, correction: Array, length: float, weight: float) -> None:
        """x ← P(x + length · correction), which overwrites the correction too."""
        backend, xp = self.backend, self.backend.xp
        spreads = _SPREADS if self.settings.non_negative else 0

        def move(tile: Tile) -> None:
            values = correction[tile]
            values *= length
            values += volume[tile]

        def constrain(tile: Tile) -> None:
            inside = self.support.distance(tile_grid(self.grid, tile)) <= self.radius
            if not inside.any():
                return
            wider, core = add_halo(tile, max(spreads, total_variation.HALO if weight else 0))
            values = correction[wider]
            # Either way a copy, and in the same memory order.
            values = total_variation.denoise(xp, values, weight) if weight else values * 1
            if spreads:
                _cancel_negatives(xp, values)
            volume[tile] = values[core] * backend.upload(inside.astype(np.float32))

        backend.for_each(move, self._tiles)
        backend.for_each(constrain, self._tiles)


def _cancel_negatives(xp: ModuleType, values: Array) -> None:
    """Hand negative values to their neighbours, and clip only what is left.

    Clipping alone would keep the upper half of every streak, as a haze in air and pores.
    """
    half = xp.empty_like(values)
    for lower, upper in [*zip(LOWER, UPPER, strict=True)] * _SPREADS:
        xp.minimum(values, 0, out=half)
        values -= half
        half *= 0.5
        values[lower] += half[upper]
        values[upper] += half[lower]
    xp.maximum(values, 0, out=values)
