"""The contract between a reconstruction method and the engine that runs it.

A `Method` reconstructs one slab of slices at a time. It never reads a file: it gives the engine an
`Accumulator`, and the engine feeds that the views, saving checkpoints on the way.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.memory import SlabMemory
from gbc_cli.methods.report import Report
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.stages import Batch

# What a method computes once from all the views, for every slab to use.
Global = TypeVar("Global", covariant=True)


class Accumulator(Protocol):
    """A running sum over views, such as `Backprojection` in `direct.py`."""

    @property
    def volumes(self) -> Sequence[Array]:
        """The back end's float32 arrays that hold the whole sum. A checkpoint saves these."""

    def add(self, batch: Batch) -> None:
        """Add some views. A slab's accumulator may overwrite their images; a global one may not."""


@dataclass(frozen=True)
class IterationState:
    """How far the iteration of a slab has come. A direct method leaves it as it is."""

    passes: int = 0  # that are complete
    step: float = 0.0  # the length of the next update, or 0 if none has been chosen
    # For each pass: the squared norms of the measured line integrals and of their residual.
    squares: tuple[tuple[float, float], ...] = ()


class SlabTask(Protocol[Global]):
    """One slab to reconstruct, with what the engine offers for that: `_Task` in jobs/engine.py."""

    slices: range  # of the method's grid
    backend: Backend
    # Checkpoints record this. On resuming it is the saved one, and the method must begin with the
    # pass that it describes.
    state: IterationState

    @property
    def global_result(self) -> Global:
        """What `Method.finish_global` gave. It is known once `accumulate` has returned."""

    def accumulate(self, accumulator: Accumulator, views: np.ndarray, rows: np.ndarray) -> None:
        """Make one pass over the views with these numbers, in this order.

        `rows` is (all views, 2): the first row of each ideal image that is needed, and one past
        the last. Other rows may hold anything finite. The volumes must start as zeros if a
        checkpoint may be restored into them, which is so in a slab's first call.
        """


class Method(ABC, Generic[Global]):
    """A reconstruction algorithm, set up for one scan and one volume. `choice.py` lists them."""

    sampling: Sampling  # how frames become the images that the accumulators take
    grid: Grid  # of the output
    # The region whose values it computes. That is wider than `report.field_of_view` if some of them
    # rest on rays that were not measured, as with truncation correction.
    support: Support
    memory: SlabMemory
    report: Report

    @abstractmethod
    def reconstruct_slab(self, task: SlabTask[Global]) -> Array:
        """Reconstruct `task.slices`. The result is [z, y, x] in 1/mm, on the back end.

        Call `task.accumulate` at least once, even with no views: other workers may wait for that.
        """

    def start_global(self, backend: Backend) -> Accumulator | None:
        """An empty accumulator for the whole of every view, if all slabs need one sum in common.

        Workers divide the views between them, and the engine adds their volumes together.
        """
        return None

    def finish_global(self, backend: Backend, sums: list[np.ndarray]) -> Global | None:
        """Turn that accumulator's volumes into each task's `global_result`. They may be reused."""
        return None

    @property
    def accumulator_grids(self) -> Sequence[Grid]:
        """The grids of the accumulators. A checkpoint can be restored only on the same grids."""
        return (self.grid,)
