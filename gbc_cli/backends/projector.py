"""The projector: line integrals through a volume, and their transpose, on any back end."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.views import Views

THIN = 5  # slices, up to which the kernels do better across the volume than along z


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

    def allocate_plain_volume(self) -> Array:
        """A volume of zeros in the same memory order but less room, which is slow to project."""
        return self.backend.allocate_volume(self.rays.grid.shape)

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


class _ThinProjector(Projector):
    """A projector whose rays have x and z exchanged, and rows and columns, but not its arrays."""

    def allocate_volume(self) -> Array:
        return super().allocate_volume().T

    def allocate_plain_volume(self) -> Array:
        return super().allocate_plain_volume().T

    def allocate_images(self, count: int | None = None) -> Array:
        return super().allocate_images(count).transpose(0, 2, 1)

    def forward(self, volume: Array, images: Array) -> None:
        super().forward(volume.T, images.transpose(0, 2, 1))

    def add_transpose(self, images: Array, volume: Array) -> None:
        super().add_transpose(images.transpose(0, 2, 1), volume.T)


def make_projector(backend: Backend, views: Views, grid: Grid) -> Projector:
    """The fastest projector for some views. It should be given only arrays that it allocated.

    The CPU's vectors run along z, so a grid of very few slices is stood on its edge.
    """
    if backend.xp is not np or grid.shape[0] > THIN:
        return Projector(backend, Rays.of_views(views, grid))
    vectors = views.as_rows().reshape(-1, 4, 3)[..., ::-1].reshape(-1, 12)
    on_edge = Grid(grid.shape[::-1], grid.spacing[::-1], grid.origin[::-1])
    exchanged = Views.from_rows(vectors, views.shape).transposed()
    return _ThinProjector(backend, Rays.of_views(exchanged, on_edge))
