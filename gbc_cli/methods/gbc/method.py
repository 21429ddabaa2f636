"""GBC as the engine sees it: the coarse levels are shared, and a piece is one backprojection."""

import math
from collections.abc import Sequence

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes, volume_bytes
from gbc_cli.methods.base import Needs, Rows, State
from gbc_cli.methods.gbc.inversion import CoarseLevels, Inversion, Surroundings
from gbc_cli.methods.gbc.problem import Problem


class Gbc:
    name = "gbc"

    def __init__(self, problem: Problem) -> None:
        self.sampling = self.problem = problem
        self.grid, self.support, levels = problem.grid, problem.locus.support, problem.levels
        self.boxes, self.halo = (self.grid, levels.padded, *levels.coarse), levels.halo
        self.indivisible = None if levels.coarse else "without reconstruction.low_pad"
        self.sufficient_views = problem.locus.views_needed(self.grid.spacing[0])

    def shared(self, backend: Backend) -> CoarseLevels | None:
        return CoarseLevels(self.problem, backend) if self.problem.levels.coarse else None

    def surroundings(self, backend: Backend, sums: list[np.ndarray]) -> Surroundings | None:
        return Inversion(self.problem, backend).surroundings(sums)

    def piece(self, backend: Backend, slices: range, state: State) -> "Backprojection":
        return Backprojection(self.problem, backend, slices)

    def needs(self, slices: int, threads: int) -> Needs:
        problem, levels = self.problem, self.problem.levels
        # A box starts on a coarse voxel, so its depth depends on where the slab does.
        starts = range(min(levels.coarsening[0], self.grid.shape[0] - slices + 1))
        box = max((levels.box_for(z, z + slices) for z in starts), key=lambda box: box.shape[0])
        volume, weights = volume_bytes(box), volume_bytes(problem.weight_grid(box))
        planes = threads * 10 * 4 * box.shape[0] * max(box.shape[1:])
        air = 0 if levels.coarse else volume * 5 // 4  # the copy and mask in which it is found
        lost = 3 * volume // math.prod(levels.coarsening)
        return Needs(
            piece=volume,
            advancing=volume + max(weights, lost) + planes,
            advancing_host=max(2 * weights, air),
            shared=2 * sum(map(volume_bytes, levels.coarse)),
            a_view=image_bytes(problem.detector.binned(problem.shrink)) * (problem.shrink > 1),
        )

    def summary(self) -> Rows:
        coverage = self.problem.coverage
        gap = f"{coverage.gap:.4g} mm at {coverage.gap_centre}"
        return [*self.problem.locus.summary(), ("largest gap", gap)]

    def figures(self) -> dict[str, float]:
        locus = self.problem.locus
        up, right = locus.extent
        slope = up / math.hypot(1, right) if locus.upright else up
        return {
            "source_radius": locus.radius,
            "horizontal_cone_angle": math.degrees(2 * math.atan(right)),
            "vertical_cone_angle": math.degrees(2 * math.atan(slope)),
            "largest_gap": self.problem.coverage.gap,
        }

    def cautions(self) -> list[str]:
        cautions = [self.problem.coverage.warning] if self.problem.coverage.warning else []
        if (views := len(self.problem.usable)) < 0.98 * self.sufficient_views:
            cautions.append(
                f"{views} views are fewer than the {self.sufficient_views} estimated to be "
                f"sufficient for voxels of {self.grid.spacing[0]:.4g} mm; expect streaks, which "
                "reconstruction.refine.passes reduces"
            )
        return cautions

    def outcome(self, states: Sequence[State]) -> Rows:
        return []


class Backprojection:
    """Of some slices of the output, with their halo."""

    def __init__(self, problem: Problem, backend: Backend, slices: range) -> None:
        self.problem, self.backend = problem, backend
        self.output = problem.grid.slab(slices.start, slices.stop)
        self.box = problem.levels.box_for(slices.start, slices.stop)
        self.volumes = [backend.allocate_volume(self.box.shape)]
        self.rows = problem.rows_reaching(self.box)
        self.resolved = problem.resolved(self.box)
        self.state: State = {}

    def add(self, numbers: np.ndarray, images: Array) -> None:
        detector, views = self.problem.detector, self.problem.views[numbers]
        self.backend.backproject(images, detector, views, self.volumes[0], self.box, self.resolved)

    def advance(self, surroundings: Surroundings | None) -> Array:
        Inversion(self.problem, self.backend).finish(self.volumes[0], self.box, surroundings)
        return self.volumes[0][self.box.slices_of(self.output)]
