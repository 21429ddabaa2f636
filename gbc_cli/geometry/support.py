"""The region that a scan determines."""

from dataclasses import dataclass

import numpy as np

from gbc_cli.geometry.grid import Grid, Triple


@dataclass(frozen=True)
class Support:
    """An upright cylinder or, if `is_ball`, a ball."""

    centre: Triple  # z, y, x
    radius: float
    height: float
    is_ball: bool = False

    @property
    def extent(self) -> np.ndarray:
        return np.array([self.height, 2 * self.radius, 2 * self.radius])

    def distance(self, grid: Grid) -> np.ndarray:
        """Of each voxel from the cylinder's axis, or from the ball's centre. Broadcasts."""
        z, y, x = (axis - middle for axis, middle in zip(grid.mesh(), self.centre, strict=True))
        return np.sqrt(x**2 + y**2 + z**2 if self.is_ball else x**2 + y**2)

    def mask(self, grid: Grid) -> np.ndarray:
        """Which voxels have their centre inside."""
        level = np.abs(grid.mesh()[0] - self.centre[0]) <= self.height / 2
        return level & (self.distance(grid) <= self.radius)
