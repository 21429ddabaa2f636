"""What the direct methods have in common. They are linear in the line integrals."""

from abc import abstractmethod
from collections.abc import Sequence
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
        """A global accumulator in which any volume that does not depend on the images stays 0."""
        return self.start_global(backend)

    def start_probe(self, backend: Backend, grid: Grid) -> Accumulator:
        """The accumulator of one small box, from which only the noise will be judged."""
        sampling, volume = self.sampling, backend.allocate_volume(grid.shape)
        return Backprojection(backend, sampling.views, sampling.filtered_detector, volume, grid)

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


@dataclass(frozen=True)
class AccumulatorGroup:
    """Several accumulators as one, each of which is given every batch."""

    parts: Sequence[Accumulator]

    @property
    def volumes(self) -> list[Array]:
        return [volume for part in self.parts for volume in part.volumes]

    def add(self, batch: Batch) -> None:
        for part in self.parts:
            part.add(batch)
