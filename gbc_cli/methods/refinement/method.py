"""Refinement as the engine sees it: a piece is a slab that is iterated alone, with its margins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes, volume_bytes
from gbc_cli.errors import InputError
from gbc_cli.methods.base import Method, Needs, Rows, State, Sum
from gbc_cli.methods.gbc.method import Gbc
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.refinement import extent
from gbc_cli.methods.refinement.iteration import SAMPLES, Common, Iteration, relative
from gbc_cli.methods.refinement.noise import Probes, probe_grids, probed_noise
from gbc_cli.methods.refinement.voxels import tile_bytes

_WEIGHT_PER_NOISE = 0.5


def refined(problem: Problem) -> Method:
    if (window := problem.settings.filter) != "ramp":
        raise InputError(
            f"reconstruction.refine.passes would undo reconstruction.filter: {window}; leave the "
            "filter out, and lower the noise with reconstruction.refine.total_variation"
        )
    return Refined(problem)


class Refined:
    name = "gbc"

    def __init__(self, problem: Problem) -> None:
        self.settings, self.grid = problem.settings.refine, problem.grid
        self.sampling = self.problem = extent.widened(problem)
        self._direct = direct = Gbc(self.problem)
        self.support, self.sufficient_views = direct.support, direct.sufficient_views
        self.summary, self.figures, self.cautions = direct.summary, direct.figures, direct.cautions

        self._probes = probe_grids(problem) if self.settings.total_variation else []
        self._margins = direct.grid.shape[0] - self.grid.shape[0]
        self.boxes = (self.grid, *direct.boxes, *self._probes)
        self.halo = direct.halo + self._margins // 2
        # There streaks run at every angle, so a slab's margins would be the whole ball.
        on_sphere = (
            "with reconstruction.refine.passes on a sphere" if self.support.is_ball else None
        )
        self.indivisible = direct.indivisible or on_sphere

    def shared(self, backend: Backend) -> Sum | None:
        probes = Probes(self.problem, backend, self._probes) if self._probes else None
        parts = [part for part in (probes, self._direct.shared(backend)) if part]
        return _Together(parts) if parts else None

    def surroundings(self, backend: Backend, sums: list[np.ndarray]) -> Common:
        count = len(self._probes)
        noise = probed_noise(self.problem, backend, self._probes, sums[:count]) if count else 0.0
        return Common(sums[count:], self.settings.total_variation * _WEIGHT_PER_NOISE * noise)

    def piece(self, backend: Backend, slices: range, state: State) -> Iteration:
        iterated = range(slices.start, slices.stop + self._margins)
        output = self.grid.slab(slices.start, slices.stop)
        return Iteration(self.problem, backend, iterated, output, state)

    def needs(self, slices: int, threads: int) -> Needs:
        """Beside the direct method's: x, S x, and the coarse levels of A S x."""
        grid = self._direct.grid.slab(0, slices + self._margins)
        direct, image = (
            self._direct.needs(grid.shape[0], threads),
            image_bytes(self.problem.detector),
        )
        kept = volume_bytes(grid) + 2 * 4 * min(grid.size, 2 * SAMPLES)
        projected = volume_bytes(grid.padded((32, 1, 1), (32, 1, 1)))  # with zeros around it
        tile = tile_bytes(grid, threads)
        stepping = tile * (14 if self.settings.total_variation else 4) + 16 * SAMPLES
        coarse, output = direct.shared, volume_bytes(self.grid.slab(0, slices))
        return Needs(
            piece=kept + max(direct.piece + projected + coarse + 3 * tile + 4 * image, output),
            advancing=kept + max(direct.advancing, direct.piece + max(stepping, coarse), output),
            advancing_host=direct.advancing_host + 2 * coarse,
            shared=coarse + sum(map(volume_bytes, self._probes)),
            a_view=direct.a_view + math.ceil(1.25 * image),
        )

    def outcome(self, states: Sequence[State]) -> Rows:
        """The residuals are of all slabs together. One that has stopped keeps its last."""
        if not (found := [state["squares"] for state in states if state.get("squares")]):
            return []
        fewest, most, limit = min(map(len, found)), max(map(len, found)), self.settings.passes
        passes = f"{fewest} to " * (fewest < most) + f"{most} of {limit} passes"
        if fewest < limit:
            passes += ", after which the residual no longer fell"
        totals = np.sum([squares + squares[-1:] * (most - len(squares)) for squares in found], 0)
        residuals = ", ".join(f"{100 * relative(squares):.4g} %" for squares in totals)
        return [("refinement", passes), ("residuals", residuals)]


@dataclass(frozen=True)
class _Together:
    parts: Sequence[Sum]

    @property
    def volumes(self) -> list[Array]:
        return [volume for part in self.parts for volume in part.volumes]

    def add(self, numbers: np.ndarray, images: Array) -> None:
        for part in self.parts:
            part.add(numbers, images)
