"""One noise level for the whole volume, so that every slab is denoised alike."""

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.direct import DirectMethod
from gbc_cli.methods.stages import Batch, Pipeline
from gbc_cli.methods.total_variation import noise_level

_COUNT, _SIDE = 24, 15
_CORE = np.s_[2:-2, 2:-2, 2:-2]
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def place_probes(direct: DirectMethod) -> list[Grid]:
    """Place small cubes evenly through the support at the heights of the output."""
    support, output = direct.support, direct.grid
    middle, half = support.centre[0], support.height / 2
    low, high = np.clip([output.lower[0], output.upper[0]], middle - half, middle + half)
    n = np.arange(_COUNT)
    z = low + (high - low) * (n + 0.5) / _COUNT
    widest = np.sqrt(support.radius**2 - (z - middle) ** 2) if support.is_ball else support.radius
    # An irrational step keeps a cube's distance from the axis unrelated to its height and angle.
    across = widest * np.sqrt((n * np.sqrt(2) + 0.5) % 1) * np.exp(1j * _GOLDEN_ANGLE * n)
    centres = np.stack([z, support.centre[1] + across.imag, support.centre[2] + across.real], 1)
    return [Grid.centred([_SIDE] * 3, output.spacing, centre) for centre in centres]


class Probes:
    """The accumulator of those cubes. Roughness is local, so they need nothing around them."""

    def __init__(self, direct: DirectMethod, backend: Backend, grids: list[Grid]) -> None:
        self.filters = Pipeline(backend, direct.sampling.filters)
        self.cubes = [direct.start_probe(backend, grid) for grid in grids]
        self.volumes = [cube.volumes[0] for cube in self.cubes]

    def add(self, batch: Batch) -> None:
        filtered = self.filters.apply(batch)
        for cube in self.cubes:
            cube.add(filtered)


def measure_noise(
    direct: DirectMethod, backend: Backend, grids: list[Grid], sums: list[np.ndarray]
) -> float:
    """The roughness of the direct result in those cubes, which is its noise and its streaks."""
    cores = []
    for grid, values in zip(grids, sums, strict=True):
        volume = backend.allocate_volume(grid.shape)
        volume[...] = backend.upload(values)
        direct.finish_probe(backend, volume, grid)
        cores.append(backend.download(volume[_CORE]))
    inside = [direct.support.mask(grid)[_CORE] for grid in grids]
    return noise_level(np.concatenate(cores), np.concatenate(inside))
