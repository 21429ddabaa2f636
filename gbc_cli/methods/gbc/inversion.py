"""Global backprojection-convolution of one box, with the paper's four regularisations.

backproject  →  surroundings (once for a scan)  →  finish (for each box)
"""

import operator
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.dc import air_level
from gbc_cli.methods.gbc.deconvolution import Deconvolution
from gbc_cli.methods.gbc.normalisation import normalise, weight_ratio
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.gbc.upsampling import combine_upsampled, fill_outside


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What a box needs to know of the rest of space, on a coarse grid that holds it."""

    grid: Grid
    backprojection: np.ndarray  # normalised
    tomogram: np.ndarray


class Inversion:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem, self.backend = problem, backend
        self._deconvolve = Deconvolution(backend, problem.locus)

    def surroundings(self, sums: list[np.ndarray]) -> Surroundings | None:
        """Reconstruct the coarse levels, from the outermost in. `sums` is overwritten."""
        problem, outer = self.problem, None
        for level in reversed(range(len(sums) // 2)):
            grid, (B, S_A) = problem.levels.coarse[level], sums[2 * level : 2 * level + 2]
            if problem.settings.normalisation.enabled:
                B *= weight_ratio(problem, S_A, grid)
            volume = self._uploaded(B)
            if outer and self._fill(volume, grid, outer):
                B[...] = self.backend.download(volume)
            self._filter(volume, grid, outer)
            tomogram = S_A  # which has served its purpose
            tomogram[...] = self.backend.download(volume)
            del volume
            if level == problem.levels.dc_level:
                tomogram -= air_level(problem, tomogram, B[[0, -1]], grid)
            outer = Surroundings(grid, B, tomogram)
        return outer

    def finish(self, volume: Array, box: Grid, outer: Surroundings | None) -> None:
        """Turn a backprojection into a tomogram, in place. Its halo is not to be trusted."""
        backend, problem = self.backend, self.problem
        if problem.settings.normalisation.enabled:
            normalise(problem, backend, volume, box)
        if outer:
            self._fill(volume, box, outer)
            self._filter(volume, box, outer, problem.settings.filter)
        else:
            ends = np.stack([backend.download(volume[end]) for end in (0, -1)])
            self._filter(volume, box, None, problem.settings.filter)
            volume -= air_level(problem, backend.download(volume), ends, box)

    def _fill(self, volume: Array, grid: Grid, outer: Surroundings) -> bool:
        """Take what was not backprojected from the coarser level. False if there is nothing."""
        if resolved := self.problem.resolved(grid):
            # Two more voxels on each side, for the interpolation.
            part = tuple(slice(max(s.start - 2, 0), s.stop + 2) for s in outer.grid.slices_of(grid))
            coarse = self._uploaded(outer.backprojection[part])
            corner = outer.grid.lower + np.multiply([s.start for s in part], outer.grid.spacing)
            coarse_grid = Grid.from_corner(coarse.shape, outer.grid.spacing, corner)
            fill_outside(self.backend, resolved, volume, grid, coarse, coarse_grid)
        return bool(resolved)

    def _filter(
        self, volume: Array, grid: Grid, outer: Surroundings | None, window: str = "ramp"
    ) -> None:
        """Deconvolve, and add what the coarser level says is lost by stopping at this box.

        That is too smooth for a window to change, so the coarse levels need none.
        """
        self._deconvolve(volume, grid, self.problem.sinc_widths(grid), window)
        if outer:
            part = outer.grid.slices_of(grid)
            cropped = outer.backprojection[part]
            cropped_grid = Grid.from_corner(cropped.shape, outer.grid.spacing, grid.lower)
            lost = self._uploaded(cropped)
            self._filter(lost, cropped_grid, None)
            lost *= -1
            lost += self.backend.upload(outer.tomogram[part])
            combine_upsampled(self.backend, operator.iadd, volume, grid, lost, cropped_grid)

    def _uploaded(self, values: np.ndarray) -> Array:
        volume = self.backend.allocate_volume(values.shape)
        volume[...] = self.backend.upload(values)
        return volume


class CoarseLevels:
    """Accumulates B and S_A from images binned to suit the coarse voxels."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem, self.backend = problem, backend
        self.detector = problem.detector.binned(problem.shrink)
        self.shrunk = backend.allocate_images(1, self.detector)
        self.window = backend.allocate_images(1, self.detector)
        window = backend.allocate_images(1, problem.detector)
        window[0] = backend.upload(problem.weights)
        backend.bin_images(window, problem.shrink, self.window)
        self.levels = [
            (grid, backend.allocate_volume(grid.shape), backend.allocate_volume(grid.shape))
            for grid in problem.levels.coarse
        ]

    def add(self, numbers: np.ndarray, images: Array) -> None:
        backend, problem = self.backend, self.problem
        if problem.shrink > 1:
            if len(self.shrunk) < len(images):
                self.shrunk = backend.allocate_images(len(images), self.detector)
            backend.bin_images(images, problem.shrink, self.shrunk[: len(images)])
            images = self.shrunk[: len(images)]
        views = problem.views[numbers]
        for grid, B, S_A in self.levels:
            resolved = problem.resolved(grid)
            backend.backproject(images, self.detector, views, B, grid, resolved)
            if problem.settings.normalisation.enabled:
                backend.backproject(self.window, self.detector, views, S_A, grid, resolved)

    @property
    def volumes(self) -> list[Array]:
        """B and S_A of each level in turn."""
        return [volume for _, *pair in self.levels for volume in pair]
