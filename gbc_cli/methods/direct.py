"""What the direct methods have in common. They are linear in the line integrals."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import Accumulator, Global, Method
from gbc_cli.methods.stages import Batch


class DirectMethod(Method[Global]):
    """A method that makes a slab from one pass over the views, and so can be refined."""

    @abstractmethod
    def on_grid(self, grid: Grid) -> Self:
        """The same method for another box of the same voxels."""

    def start_global_change(self, backend: Backend) -> Accumulator | None:
        """As `start_global`, but leaving at zero any volume that does not depend on the images."""
        return self.start_global(backend)

    def start_probe(self, backend: Backend, grid: Grid) -> Accumulator:
        """The accumulator of one small box, from which only the noise will be judged."""
        sampling, volume = self.sampling, backend.allocate_volume(grid.shape)
        detector = sampling.filters[-1].detector if sampling.filters else sampling.detector
        return Backprojection(backend, sampling.views, detector, volume, grid)

    def finish_probe(self, backend: Backend, volume: Array, grid: Grid) -> None:
        """Give that box, in place, the fine detail of a tomogram. Its level does not matter."""


@dataclass(frozen=True, eq=False)
class Backprojection:
    """The accumulator that backprojects each view into one volume."""

    backend: Backend
    views: IdealViews  # of the whole scan
    detector: IdealDetector
    volume: Array
    grid: Grid
    needed: Support | None = None  # voxels outside this may be skipped

    @property
    def volumes(self) -> list[Array]:
        return [self.volume]

    def add(self, batch: Batch) -> None:
        views = self.views[batch.numbers]
        self.backend.backproject(
            batch.images, self.detector, views, self.volume, self.grid, self.needed
        )
