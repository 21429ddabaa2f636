"""The level of zero, which the deconvolution cannot determine."""

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.levels import ring_of_air
from gbc_cli.methods.gbc.problem import Problem


def find_unreached_ends(backend: Backend, backprojection: Array) -> np.ndarray:
    """[2, y, x], bool: the voxels of the first and the last slice that received nothing."""
    return np.stack([backend.download(backprojection[end]) == 0 for end in (0, -1)])


def find_air_level(
    problem: Problem, tomogram: np.ndarray, grid: Grid, unreached: np.ndarray
) -> float:
    """The tomogram's mean where there is no object, or 0 if no such voxel is known."""
    match problem.settings.dc:
        case "ring":
            air = tomogram[ring_of_air(problem.locus, grid)]
        case "paper":
            air = tomogram[[0, -1]][unreached]
        case "none":
            return 0.0
    return float(air.mean(dtype=np.float64)) if air.size else 0.0
