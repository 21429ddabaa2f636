"""The support: the paper's word for the field of view, the region that a scan determines."""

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
        """Its size along z, y and x."""
        return np.array([self.height, 2 * self.radius, 2 * self.radius])

    def describe(self) -> str:
        """Its size in words, for a summary."""
        if self.is_ball:
            return f"a ball of radius {self.radius:.5g} mm"
        return f"radius {self.radius:.5g} mm, height {self.height:.5g} mm"

    def distance(self, grid: Grid) -> np.ndarray:
        """Each voxel's distance from the axis or the ball's centre, shaped to broadcast."""
        z, y, x = (axis - middle for axis, middle in zip(grid.mesh(), self.centre, strict=True))
        return np.sqrt(x**2 + y**2 + z**2 if self.is_ball else x**2 + y**2)

    def mask(self, grid: Grid) -> np.ndarray:
        """Which voxels have their centre inside."""
        level = np.abs(grid.mesh()[0] - self.centre[0]) <= self.height / 2
        return level & (self.distance(grid) <= self.radius)
