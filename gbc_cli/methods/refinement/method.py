"""Refinement: a few iterations on each slab, with a direct method as the preconditioner.

    x ← P(x + step · (D(m − A S x) − R x))

D is the direct method, m is the scan, A projects, S undoes the blur of A's interpolation, and P
applies what is known of the object. D is local and exact for long objects, so whatever lies above
or below the slab stays in m − A S x without corrupting it.

R damps the finest detail, of which the scan says little. Without it, the passes would slowly fill
that with noise and ringing, and so get worse after their best.
"""

from dataclasses import replace

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.base import Method, SlabTask
from gbc_cli.methods.direct import AccumulatorGroup, DirectMethod
from gbc_cli.methods.refinement import extent, noise
from gbc_cli.methods.refinement.cone import Cone
from gbc_cli.methods.refinement.memory import RefinementMemory
from gbc_cli.methods.refinement.passes import DirectPass, ResidualPass, ScanSums
from gbc_cli.methods.refinement.steps import StepChooser, first_step
from gbc_cli.methods.refinement.voxels import Voxels

_WEIGHT_PER_NOISE = 0.5


class Refinement(Method[ScanSums | None]):
    """A direct method with `reconstruction.refine`. Each slab is iterated alone, with margins."""

    def __init__(self, direct: DirectMethod, settings: Reconstruction) -> None:
        if settings.filter != "ramp":
            raise InputError(
                f"reconstruction.refine.passes would undo reconstruction.filter: {settings.filter}"
                "; leave the filter out, and lower the noise with "
                "reconstruction.refine.total_variation"
            )
        self.settings, self.grid, self.support = settings.refine, direct.grid, direct.support
        self.direct = direct.on_grid(extent.add_margins(direct, self.settings))
        # The filters must come after the residual is formed, so each pass applies them itself.
        self.sampling = replace(self.direct.sampling, filters=())
        self.probes = noise.place_probes(direct) if self.settings.total_variation else []
        self.cone = Cone.of(direct) if extent.is_fdk(direct) else None
        self.memory = RefinementMemory(self.grid, self.direct, self.settings, self.probes)
        self.report = replace(direct.report, most_passes=self.settings.passes)

    def reconstruct_slab(self, task: SlabTask[ScanSums | None]) -> Array:
        backend, direct = task.backend, self.direct
        margins = direct.grid.shape[0] - self.grid.shape[0]
        slices = range(task.slices.start, task.slices.stop + margins)  # of the direct method's grid
        grid = direct.grid.slab(slices.start, slices.stop)
        voxels, x = (
            Voxels(self.support, self.settings, backend, grid),
            backend.allocate_volume(grid.shape),
        )
        steps = StepChooser(backend, x)

        if task.state.passes == 0:
            task.state = replace(task.state, step=first_step(direct))
            start = direct.reconstruct_slab(DirectPass(direct, task, slices))
            self._continue_ends(backend, start, grid)
            voxels.step(x, start, 1.0, task.state.step * _denoising(task))
            del start
            task.state = replace(task.state, passes=1)

        while True:
            residual = ResidualPass(direct, task, slices, voxels, x, also_saved=steps.samples)
            correction = direct.reconstruct_slab(residual)
            voxels.damp(correction, x)
            self._continue_ends(backend, correction, grid)
            task.state, has_settled = steps.choose(task.state, x, correction)
            if not has_settled:
                voxels.step(x, correction, task.state.step, task.state.step * _denoising(task))
            del correction, residual
            if has_settled or task.state.passes == self.settings.passes:
                if self.cone:
                    self.cone.clear_unseen(backend, x, grid)
                output = self.grid.slab(task.slices.start, task.slices.stop)
                return extent.take_box(backend, x, grid, output)
            task.state = replace(task.state, passes=task.state.passes + 1)

    def start_global(self, backend: Backend) -> AccumulatorGroup | None:
        probes = noise.Probes(self.direct, backend, self.probes) if self.probes else None
        parts = [part for part in (probes, self.direct.start_global(backend)) if part]
        return AccumulatorGroup(parts) if parts else None

    def finish_global(self, backend: Backend, sums: list[np.ndarray]) -> ScanSums:
        count = len(self.probes)
        level = noise.measure_noise(self.direct, backend, self.probes, sums[:count]) if count else 0
        return ScanSums(sums[count:], self.settings.total_variation * _WEIGHT_PER_NOISE * level)

    @property
    def accumulator_grids(self) -> tuple[Grid, ...]:
        return self.grid, *self.direct.accumulator_grids, *self.probes

    def _continue_ends(self, backend: Backend, volume: Array, grid: Grid) -> None:
        if self.cone:
            self.cone.continue_ends(backend, volume, grid)


def _denoising(task: SlabTask[ScanSums | None]) -> float:
    return task.global_result.denoising if task.global_result else 0.0
