"""One noise level for the whole volume, so that every slab is denoised alike."""

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.deconvolution import Deconvolution
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.refinement.total_variation import noise_level

_COUNT, _SIDE = 24, 15
_CORE = np.s_[2:-2, 2:-2, 2:-2]
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def probe_grids(problem: Problem) -> list[Grid]:
    """Small cubes, spread evenly through the support at the heights of the output."""
    support, output = problem.locus.support, problem.grid
    middle, half = support.centre[0], support.height / 2
    low, high = np.clip([output.lower[0], output.upper[0]], middle - half, middle + half)
    n = np.arange(_COUNT)
    z = low + (high - low) * (n + 0.5) / _COUNT
    widest = np.sqrt(support.radius**2 - support.is_ball * (z - middle) ** 2)
    # An irrational step keeps a cube's distance from the axis unrelated to its height and angle.
    across = widest * np.sqrt((n * np.sqrt(2) + 0.5) % 1) * np.exp(1j * _GOLDEN_ANGLE * n)
    centres = np.stack([z, support.centre[1] + across.imag, support.centre[2] + across.real], 1)
    return [Grid.centred([_SIDE] * 3, output.spacing, centre) for centre in centres]


class Probes:
    """Their backprojections. Roughness is local, so it needs no surroundings."""

    def __init__(self, problem: Problem, backend: Backend, grids: list[Grid]) -> None:
        self.problem, self.backend, self.grids = problem, backend, grids
        self.volumes = [backend.allocate_volume(grid.shape) for grid in grids]

    def add(self, numbers: np.ndarray, images: Array) -> None:
        detector, views = self.problem.detector, self.problem.views[numbers]
        for volume, grid in zip(self.volumes, self.grids, strict=True):
            self.backend.backproject(images, detector, views, volume, grid)


def probed_noise(
    problem: Problem, backend: Backend, grids: list[Grid], sums: list[np.ndarray]
) -> float:
    """The roughness of the direct result, which is its noise and its streaks."""
    deconvolve, cores = Deconvolution(backend, problem.locus), []
    for grid, values in zip(grids, sums, strict=True):
        volume = backend.allocate_volume(grid.shape)
        volume[...] = backend.upload(values)
        deconvolve(volume, grid, problem.sinc_widths(grid))
        cores.append(backend.download(volume[_CORE]))
    inside = [problem.locus.support.mask(grid)[_CORE] for grid in grids]
    return noise_level(np.concatenate(cores), np.concatenate(inside))
