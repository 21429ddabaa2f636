"""Iteration on one slab, with the direct inversion as the preconditioner.

    x ← P(x + step · (GBC(m − A S x) − R x))

m is the scan, A projects, S undoes the blur of A's interpolation, and P applies what is known of
the object. The inversion is local and exact for long objects, so whatever lies above or below the
slab stays in m − A S x without corrupting it.

R damps the finest detail, of which the scan says little. Without it, the passes would slowly fill
that with noise and ringing, and so get worse after their best.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.base import State
from gbc_cli.methods.gbc.inversion import CoarseLevels, Inversion
from gbc_cli.methods.gbc.method import Backprojection
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.refinement.extent import moved
from gbc_cli.methods.refinement.residual import Residual
from gbc_cli.methods.refinement.voxels import Voxels

log = logging.getLogger(__name__)

SAMPLES = 2**17  # at most about this many voxels are kept from the last pass, to choose the step
_LONGEST_STEP = 1.45
# A step must change the squared residual by this share of its whole fall, whatever its floor.
_LEAST_CHANGE = 0.03


@dataclass(frozen=True, eq=False)
class Common:
    """What all slabs know of the scan."""

    sums: list[np.ndarray]  # the coarse levels of m, as they were accumulated
    weight: float  # of total variation


class Iteration:
    """Pass 0 is the direct reconstruction. `slices` are those of `problem`, margins included."""

    def __init__(
        self, problem: Problem, backend: Backend, slices: range, output: Grid, state: State
    ) -> None:
        self.problem, self.backend, self.slices, self.output = problem, backend, slices, output
        self.state: State = {"pass": 0, "step": first_step(problem), "squares": [], **state}
        self.voxels = Voxels(problem, backend, problem.grid.slab(slices.start, slices.stop))
        self.volume = backend.allocate_volume(self.voxels.grid.shape)
        self._sample = (slice(None, None, math.ceil((self.volume.size / SAMPLES) ** (1 / 3))),) * 3
        self._last = [backend.xp.zeros(self.volume[self._sample].shape, np.float32) for _ in "xc"]
        self._begin_pass()

    def _begin_pass(self) -> None:
        problem, backend = self.problem, self.backend
        self._backprojection = Backprojection(problem, backend, self.slices)
        self.rows, self.volumes = self._backprojection.rows, [*self._backprojection.volumes]
        if self.state["pass"]:
            self._residual = Residual(problem, backend, self.voxels, self.volume)
            self._coarse = CoarseLevels(_without_weights(problem), backend)
            self.volumes += [self.volume, *self._last, self._residual.squares]
            self.volumes += self._coarse.volumes

    def add(self, numbers: np.ndarray, images: Array) -> None:
        if self.state["pass"]:
            self._coarse.add(numbers, self._residual.subtract(numbers, images, self.rows[numbers]))
        self._backprojection.add(numbers, images)

    def advance(self, surroundings: Common | None) -> Array | None:
        state, common = self.state, surroundings or Common([], 0.0)
        correction = self._correction(common.sums)
        if going_on := not state["pass"] or self._choose_step(correction):
            length = state["step"] if state["pass"] else 1.0
            self.voxels.step(self.volume, correction, length, state["step"] * common.weight)
        del correction
        if not going_on or state["pass"] == self.problem.settings.refine.passes:
            return moved(self.backend, self.volume, self.voxels.grid, self.output)
        state["pass"] += 1
        self._begin_pass()
        return None

    def _correction(self, measured: list[np.ndarray]) -> Array:
        """GBC(m − A S x).

        The coarse levels need every ray, of which only some were read. But they are linear, and
        A S x is zero on the others.
        """
        backprojection, self.volumes = self._backprojection, []
        del self._backprojection
        if number := self.state["pass"]:
            squares = self._residual.totals()
            log.info("pass %d: residual %.4g %%", number, 100 * relative(squares))
            self.state["squares"] = [*self.state["squares"], squares]
            del self._residual
            modelled = map(self.backend.download, self._coarse.volumes)
            sums = [whole - part for whole, part in zip(measured, modelled, strict=True)]
            del self._coarse, modelled
        else:
            sums = [whole.copy() for whole in measured]
        return backprojection.advance(Inversion(self.problem, self.backend).surroundings(sums))

    def _choose_step(self, correction: Array) -> bool:
        """Damp the correction and find its length. False if the passes have done what they can."""
        self.voxels.damp(correction, self.volume)
        now = [self.volume[self._sample].copy(), correction[self._sample].copy()]
        taken = self.state["step"]
        if self.state["pass"] > 1:
            self.state["step"] = self._best_step(now)
        self._last = now
        # A step of twice the best length says nothing of what a shorter one can do.
        return 2 * self.state["step"] < taken or not _has_settled(self.state["squares"])

    def _best_step(self, now: list[Array]) -> float:
        """Barzilai and Borwein's: the length at which the last step would have left the least."""
        move, change = (
            self.backend.download(new - old).astype(float)
            for new, old in zip(now, self._last, strict=True)
        )
        along, squared = -np.sum(move * change), np.sum(change[move != 0] ** 2)
        return min(float(along / squared), _LONGEST_STEP) if along > 0 else self.state["step"] / 2


def first_step(problem: Problem) -> float:
    """The fewer the views, or the less even, the more the inversion exaggerates what each sees.

    With enough of them it is over 1, since the inversion blurs.
    """
    areas = problem.views.area
    views = float(areas.sum() ** 2 / np.square(areas).sum())
    needed = problem.locus.views_needed(problem.grid.spacing[0])
    return min(2 * views / (views + 0.55 * needed), _LONGEST_STEP)


def relative(squares: list[float]) -> float:
    measured, unexplained = squares
    return math.sqrt(unexplained / (measured or 1))


def _has_settled(squares: list[list[float]]) -> bool:
    found = [unexplained for _, unexplained in squares]
    return len(found) > 1 and abs(found[-1] - found[-2]) < _LEAST_CHANGE * float(np.ptp(found))


def _without_weights(problem: Problem) -> Problem:
    """S_A is among the shared sums already."""
    off = problem.settings.normalisation.model_copy(update={"enabled": False})
    return replace(problem, settings=problem.settings.model_copy(update={"normalisation": off}))
