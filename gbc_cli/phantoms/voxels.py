"""A volume of voxels as the object of a simulation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.views import Views


@dataclass(frozen=True, eq=False)
class Voxels:
    """A phantom that is given as attenuations, in 1/mm, on a grid."""

    volume: np.ndarray  # [z, y, x], float32
    grid: Grid

    @cached_property
    def radius(self) -> float:
        """The greatest distance from the z axis of any voxel that is not zero, in mm."""
        _, y, x = self.grid.mesh()
        centres = np.hypot(y, x)[0][self.volume.any(axis=0)].max(initial=0)
        return float(centres) + math.hypot(*self.grid.spacing[1:]) / 2

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and highest z, in mm."""
        return float(self.grid.lower[0]), float(self.grid.upper[0])

    @property
    def height(self) -> float:
        return self.ends[1] - self.ends[0]

    def voxelised(self, grid: Grid) -> np.ndarray:
        """The mean over each voxel of `grid`, taking this volume's voxels as uniform boxes."""
        along_z, along_y, along_x = (self._overlaps(grid, axis) for axis in range(3))
        result = np.empty(grid.shape, np.float32)
        for plane, weights in zip(result, along_z, strict=True):
            blend = np.zeros(self.grid.shape[1:], np.float32)
            for k in np.flatnonzero(weights):
                blend += weights[k] * self.volume[k]
            plane[...] = along_y @ blend @ along_x.T
        return result

    def _overlaps(self, grid: Grid, axis: int) -> np.ndarray:
        """The fraction of each new voxel that each old one fills, along one axis."""
        new, old = grid.spacing[axis], self.grid.spacing[axis]
        apart = np.abs(grid.axis(axis)[:, None] - self.grid.axis(axis))
        fractions = np.clip((new + old) / 2 - apart, 0, min(new, old)) / new
        return np.where(fractions > 1e-9, fractions, 0).astype(np.float32)


def project_voxels(
    backend: Backend, volume: Array, grid: Grid, views: Views, rays: int
) -> np.ndarray:
    """Project an uploaded volume to host images, in which a pixel is a mean of rays × rays rays."""
    total = np.zeros((len(views), *views.shape), np.float32)
    offsets = (np.arange(rays) + 0.5) / rays - 0.5
    with backend.activate():
        images = Projector(backend, Rays.of_views(views, grid)).allocate_images()
        for down, across in product(offsets, repeat=2):
            shifted = replace(views, centre=views.centre + down * views.v + across * views.u)
            Projector(backend, Rays.of_views(shifted, grid)).forward(volume, images)
            total += backend.download(images)
    total /= rays**2
    return total
