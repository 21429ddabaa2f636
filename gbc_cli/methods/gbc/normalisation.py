"""Accumulated weight normalisation: the factor S_E / Z(ε; S_A)."""

import operator

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.gbc.upsampling import combine_upsampled

_VIEWS_A_CALL = 512
_PIXELS_ACROSS_EDGE = 8


def weight_ratio(problem: Problem, accumulated: np.ndarray, grid: Grid) -> np.ndarray:
    """Overwrites S_A with the factor."""
    one_view = problem.locus.area / np.count_nonzero(problem.views.area) / problem.locus.radius**2
    epsilon = problem.settings.normalisation.epsilon or one_view / 2
    for S_A, S_E in zip(accumulated, problem.locus.expected_weight(grid), strict=True):
        S_A[...] = S_E / (S_A + epsilon * np.exp(-S_A / epsilon))
    return accumulated


def normalise(problem: Problem, backend: Backend, volume: Array, box: Grid) -> None:
    """S_A needs no data, and is as smooth as the window's edge, so a sparser grid will do."""
    grid = problem.weight_grid(box)
    by = int(problem.locus.edge / _PIXELS_ACROSS_EDGE / max(problem.detector.pitch))
    detector = problem.detector.binned(max(1, min(by, problem.weight_stride[0])))
    window = backend.images(1, detector)
    window[0] = backend.upload(problem.locus.ray_weight(*detector.tangents()).astype(np.float32))

    accumulated = backend.volume(grid.shape)
    reaching = problem.having(problem.rows_reaching(grid))
    for start in range(0, len(reaching), _VIEWS_A_CALL):
        views = problem.views[reaching[start : start + _VIEWS_A_CALL]]
        backend.backproject(window, detector, views, accumulated, grid)

    accumulated = backend.download(accumulated)  # a device has room for only one such volume
    ratio = backend.upload(weight_ratio(problem, accumulated, grid))
    del accumulated
    if grid == box:
        volume *= ratio
    else:
        combine_upsampled(backend, operator.imul, volume, box, ratio, grid)
