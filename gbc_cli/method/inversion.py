"""Global backprojection-convolution of one box, with the paper's four regularisations."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.method.deconvolution import Deconvolution
from gbc_cli.method.levels import ring_of_air
from gbc_cli.method.problem import Problem
from gbc_cli.method.upsampling import combine_upsampled

# The numbers of some views, and their weighted images on the ideal detector.
Batch = tuple[np.ndarray, Array]

_VIEWS_A_CALL = 256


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
        self._shrunk_detector = problem.detector.binned(problem.shrink)
        self._window = backend.images(1, problem.detector)
        self._window[0] = backend.upload(problem.weights)
        self._shrunk_window = backend.images(1, self._shrunk_detector)
        backend.shrink(self._window, problem.shrink, self._shrunk_window)

    def backproject(self, batches, box, coarse=True):
        backend, problem = self.backend, self.problem
        grids = problem.levels.coarse if coarse else ()
        fine = backend.volume(box.shape)
        volumes = [backend.volume(grid.shape) for grid in grids]
        room = None
        for numbers, images in batches:
            views = problem.views[numbers]
            backend.backproject(images, problem.detector, views, fine, box)
            if grids and problem.shrink > 1:
                if room is None:
                    room = backend.images(len(numbers), self._shrunk_detector)
                backend.shrink(images, problem.shrink, room[: len(numbers)])
                images = room[: len(numbers)]
            for volume, grid in zip(volumes, grids, strict=True):
                backend.backproject(images, self._shrunk_detector, views, volume, grid)
        return fine, volumes

    def ratio(self, grid, shrunk=True):
        backend, problem = self.backend, self.problem
        accumulated = backend.volume(grid.shape)
        for start in range(0, len(problem.views), _VIEWS_A_CALL):
            views = problem.views[start : start + _VIEWS_A_CALL]
            w = (
                (self._shrunk_window, self._shrunk_detector)
                if shrunk
                else (self._window, problem.detector)
            )
            backend.backproject(*w, views, accumulated, grid)
        S_A = backend.download(accumulated)
        epsilon = problem.settings.normalisation.epsilon or float(
            0.5 * problem.views.area.mean() / problem.locus.radius**2
        )
        return problem.locus.expected_weight(grid) / (S_A + epsilon * np.exp(-S_A / epsilon))

    def surroundings(self, volumes):
        problem = self.problem
        outer, offset = None, 0.0
        for level, (grid, volume) in reversed(list(enumerate(zip(problem.levels.coarse, volumes)))):
            if problem.settings.normalisation.enabled:
                volume *= self.ratio(grid)
            B = self.backend.download(volume).copy()
            self.filter(volume, grid, outer)
            X = self.backend.download(volume)
            if level == problem.levels.dc_level:
                X -= self.dc(B, X, grid)
            outer = Surroundings(grid, B, X)
        return outer

    def dc(self, B, X, grid):
        rule = self.problem.settings.dc
        if rule == "none":
            return 0
        air = (
            X[ring_of_air(self.problem.locus.support, grid)]
            if rule == "ring"
            else X[[0, -1]][B[[0, -1]] == 0]
        )
        return air.mean() if air.size else 0

    def sinc(self, grid):
        if not self.problem.settings.fourier_correction:
            return np.zeros(3)
        return np.sqrt(np.maximum(np.square(grid.spacing) - self.problem.binned_width**2, 0))

    def filter(self, volume, grid, outer):
        self._deconvolve(volume, grid, self.sinc(grid))
        if outer is not None:
            part = outer.grid.slices_of(grid)
            cropped = self.backend.upload(outer.backprojection[part].copy())
            cg = Grid.from_corner(cropped.shape, outer.grid.spacing, grid.lower)
            self._deconvolve(cropped, cg, self.sinc(cg))
            combine_upsampled(
                self.backend, operator.iadd, volume, grid, outer.tomogram[part] - cropped, cg
            )

    def finish(self, volume, box, outer):
        s = self.problem.settings
        if s.normalisation.enabled:
            stride = s.normalisation.stride or self.problem.levels.coarsening
            g = box.coarsened(stride)
            combine_upsampled(
                self.backend, operator.imul, volume, box, self.ratio(g, stride != 1), g
            )
        B = volume[[0, -1]].copy()
        self.filter(volume, box, outer)
        if outer is None:
            volume -= self.dc(B, volume, box)
        return volume
