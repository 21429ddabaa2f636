"""The passes of refinement. Each is a task for the direct method, which sees no difference."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.methods.base import Accumulator, SlabTask
from gbc_cli.methods.direct import DirectMethod
from gbc_cli.methods.refinement.residual import Residual
from gbc_cli.methods.refinement.voxels import Voxels
from gbc_cli.methods.report import relative_residual
from gbc_cli.methods.stages import Batch, Pipeline

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ScanSums:
    """What every slab needs to know of the whole scan."""

    direct: list[np.ndarray]  # the direct method's global sums of m, as they were accumulated
    denoising: float  # the weight of total variation, in 1/mm


class DirectPass:
    """The task of reconstructing the scan itself, m."""

    def __init__(
        self, direct: DirectMethod, task: SlabTask[ScanSums | None], slices: range
    ) -> None:
        self.direct, self.task = direct, task
        self.slices, self.backend, self.state = slices, task.backend, task.state
        self.global_result: object = None

    def accumulate(self, accumulator: Accumulator, views: np.ndarray, rows: np.ndarray) -> None:
        self.task.accumulate(_Filtered(accumulator, self.make_filters()), views, rows)
        sums = [whole.copy() for whole in self.measured_sums]
        self.global_result = self.direct.finish_global(self.backend, sums)

    def make_filters(self) -> Pipeline:
        return Pipeline(self.backend, self.direct.sampling.filters)

    @property
    def measured_sums(self) -> list[np.ndarray]:
        return self.task.global_result.direct if self.task.global_result else []


class ResidualPass(DirectPass):
    """The task of reconstructing m − A S x. It adds the residual's size to the slab's state."""

    def __init__(
        self,
        direct: DirectMethod,
        task: SlabTask[ScanSums | None],
        slices: range,
        voxels: Voxels,
        x: Array,
        also_saved: Sequence[Array],
    ) -> None:
        super().__init__(direct, task, slices)
        self.voxels, self.x, self.also_saved = voxels, x, also_saved

    def accumulate(self, accumulator: Accumulator, views: np.ndarray, rows: np.ndarray) -> None:
        backend, task = self.backend, self.task
        residual = Residual(self.direct.sampling, backend, self.voxels, self.x)
        modelled = self.direct.start_global_change(backend)
        filtered = _Filtered(accumulator, self.make_filters())
        kept = [self.x, *self.also_saved]
        task.accumulate(_OfResidual(filtered, residual, modelled, kept), views, rows)

        measured, unexplained = residual.totals()
        task.state = replace(task.state, squares=(*task.state.squares, (measured, unexplained)))
        size = relative_residual(measured, unexplained)
        log.info("pass %d: residual %.4g %%", task.state.passes, 100 * size)
        del residual, filtered

        # Global sums need every ray, of which only some were read. But they are linear, and
        # A S x is zero on the others.
        pairs = zip(self.measured_sums, modelled.volumes if modelled else [], strict=True)
        sums = [whole - backend.download(part) for whole, part in pairs]
        del modelled, pairs
        self.global_result = self.direct.finish_global(backend, sums)


@dataclass(frozen=True)
class _Filtered:
    """An accumulator that is given its images through the direct method's filters."""

    accumulator: Accumulator
    filters: Pipeline

    @property
    def volumes(self) -> Sequence[Array]:
        return self.accumulator.volumes

    def add(self, batch: Batch) -> None:
        self.accumulator.add(self.filters.apply(batch))


@dataclass(frozen=True)
class _OfResidual:
    """An accumulator that is given m − A S x in place of m."""

    accumulator: Accumulator
    residual: Residual
    modelled: Accumulator | None  # the global sums of A S x
    kept: Sequence[Array]  # what else a checkpoint must hold

    @property
    def volumes(self) -> list[Array]:
        modelled = self.modelled.volumes if self.modelled else []
        return [*self.accumulator.volumes, *self.kept, self.residual.squares, *modelled]

    def add(self, batch: Batch) -> None:
        predicted = self.residual.subtract(batch)
        if self.modelled:
            self.modelled.add(replace(batch, images=predicted))
        self.accumulator.add(batch)
