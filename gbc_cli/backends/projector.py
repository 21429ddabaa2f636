"""The projector: line integrals through a volume, and their transpose, on any back end."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.ideal import IdealDetector


@dataclass(frozen=True, eq=False)
class Projector:
    """The matrix A that takes a volume [z, y, x] in 1/mm to line integrals [view, row, column].

    Volumes and images are the back end's own arrays. A step of Landweber's method reads:

        projector = Projector(backend, Rays.of_views(views, grid))
        volume, images = projector.allocate_volume(), projector.allocate_images()
        projector.forward(volume, images)
        images -= measured
        images *= -step
        projector.add_transpose(images, volume)
    """

    backend: Backend
    rays: Rays

    def __len__(self) -> int:
        return len(self.rays.views)

    def subset(self, which: slice | np.ndarray) -> Self:
        """The projector of some of the views, in the order given. It is cheap to make."""
        return replace(self, rays=self.rays[which])

    def allocate_volume(self) -> Array:
        """A volume of zeros, laid out for the fastest kernels. Any other is right, but slower."""
        return self.backend.allocate_bordered_volume(self.rays.grid.shape)

    def allocate_images(self, count: int | None = None) -> Array:
        """Images of zeros, by default one for each view. Any range of them may be passed on."""
        pixels = IdealDetector(self.rays.views.shape, pitch=(1, 1), principal=(0, 0))
        return self.backend.allocate_images(len(self) if count is None else count, pixels)

    def forward(self, volume: Array, images: Array) -> None:
        """Overwrite the images, which are from `allocate_images`, with A · volume."""
        self._check_shapes(volume, images)
        self.backend.project(self.rays, volume, images)

    def add_transpose(self, images: Array, volume: Array) -> None:
        """Add Aᵀ · images to the volume, and leave the images as they are.

        On the CPU the result is the same to the last bit for any number of threads, and however
        the views are cut into consecutive subsets. On a GPU it is the same to rounding.
        """
        self._check_shapes(volume, images)
        self.backend.project_transposed(self.rays, images, volume)

    def _check_shapes(self, volume: Array, images: Array) -> None:
        """Raise ValueError for arrays that the kernels, which check no bounds, would overrun."""
        expected = self.rays.grid.shape, (len(self), *self.rays.views.shape)
        if (volume.shape, images.shape) != expected:
            raise ValueError(f"expected the shapes {expected}, not {volume.shape, images.shape}")
