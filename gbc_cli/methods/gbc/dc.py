"""The level of zero, which the deconvolution cannot determine."""

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.levels import ring_of_air
from gbc_cli.methods.gbc.problem import Problem


def air_level(problem: Problem, tomogram: np.ndarray, ends: np.ndarray, grid: Grid) -> float:
    """What the tomogram holds where there is no object, or 0 if no such voxel is known.

    `ends` is the first and the last slice of the backprojection.
    """
    match problem.settings.dc:
        case "ring":
            air = tomogram[ring_of_air(problem.locus, grid)]
        case "paper":
            air = tomogram[[0, -1]][ends == 0]
        case "none":
            return 0.0
    return float(air.mean(dtype=np.float64)) if air.size else 0.0
