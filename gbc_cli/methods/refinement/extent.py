"""The voxels that are iterated: more than the output, since its streaks come from all around it."""

import math
from dataclasses import replace

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.levels import nest
from gbc_cli.methods.gbc.problem import Problem

# A slab is lengthened at each end by this much of the steepest ray's rise across the support.
_MARGIN = 0.2
# Beyond that it fades over this many slices, since a sharp cut would make streaks of its own.
FADE = 8


def widened(problem: Problem) -> Problem:
    """For the output's voxels, continued across the whole support and somewhat along it."""
    output, support = problem.grid, problem.locus.support
    half = support.extent / 2 + output.spacing
    lacking = [output.lower - (support.centre - half), support.centre + half - output.upper]
    voxels = np.ceil(np.divide(lacking, output.spacing)).astype(int)
    kept = slice(1 if problem.settings.refine.support else 3)  # what the mask clears can be cut off
    voxels[:, kept] = np.maximum(voxels[:, kept], 0)
    if not support.is_ball:
        rise = 2 * support.radius * problem.detector.steepest / output.spacing[0]
        voxels[:, 0] = math.ceil(_MARGIN * rise) + FADE
    levels = nest(output.padded(*voxels), problem.locus, problem.settings.low_pad)
    return replace(problem, levels=levels)


def moved(backend: Backend, volume: Array, grid: Grid, target: Grid) -> Array:
    """The voxels of another box on the same lattice. Those that the volume lacks are zero."""
    wanted = grid.slices_of(target)
    source, place = (
        tuple(slice(max(axis.start, 0), max(axis.stop, 0)) for axis in axes)
        for axes in (wanted, target.slices_of(grid))
    )
    if volume[source].shape == target.shape:
        return volume[source]
    result = backend.allocate_volume(target.shape)
    result[place] = volume[source]
    return result


def fade(problem: Problem, grid: Grid) -> np.ndarray:
    """The share of each slice that is projected, shaped to broadcast against the volume."""
    shares = np.ones((grid.shape[0], 1, 1), np.float32)
    if not problem.locus.support.is_ball:
        rising = np.sin(np.pi / 2 * (np.arange(FADE) + 1) / (FADE + 1)) ** 2
        shares[:FADE, 0, 0], shares[-FADE:, 0, 0] = rising, rising[::-1]
    return shares


def enclosed_rows(problem: Problem, grid: Grid) -> np.ndarray:
    """(views, 2): the range of rows whose rays cross the support without leaving the grid."""
    views, up = problem.views, problem.detector.tangents()[0].ravel()
    if not views.upright:
        return np.tile([0, len(up)], (len(views), 1))
    depths = views.radius + problem.locus.support.radius * np.array([[-1], [1]])
    bottom, top = ((z - views.source[:, 2]) / depths for z in grid.axis(0)[[FADE, -1 - FADE]])
    return np.searchsorted(up, np.stack([bottom.max(axis=0), top.min(axis=0)], axis=1))
