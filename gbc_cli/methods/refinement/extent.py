"""The voxels that are iterated: more than the output, since its streaks come from all around it."""

import math

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.config.reconstruction import Refine
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.direct import DirectMethod

# A slab is lengthened at each end by this much of the steepest ray's rise across the support.
# FDK needs more, since it spreads any change along z as far as its rays rise.
_MARGIN, _FDK_MARGIN = 0.2, 0.6
# Beyond that it fades over this many slices, since a sharp cut would make streaks of its own.
FADE = 8


def is_fdk(direct: DirectMethod) -> bool:
    """Whether a method is FDK, which is exact only for samples that do not change along z."""
    return direct.report.name == "fdk"


def add_margins(direct: DirectMethod, settings: Refine) -> Grid:
    """Continue the output's grid across the whole support, and somewhat along it."""
    output, support, detector = direct.grid, direct.support, direct.sampling.detector
    half = support.extent / 2 + output.spacing
    lacking = [output.lower - (support.centre - half), support.centre + half - output.upper]
    voxels = np.ceil(np.divide(lacking, output.spacing)).astype(int)
    kept = slice(1 if settings.support else 3)  # what the mask clears can be cut off
    voxels[:, kept] = np.maximum(voxels[:, kept], 0)
    if not support.is_ball:
        steepest = detector.steepest
        if math.isinf(steepest):
            steepest = float(np.abs(detector.tangents()[0]).max())
        rise = 2 * support.radius * steepest / output.spacing[0]
        share = _FDK_MARGIN if is_fdk(direct) else _MARGIN
        voxels[:, 0] = max(math.ceil(share * rise), 1) + FADE
    return output.padded(*voxels)


def take_box(backend: Backend, volume: Array, grid: Grid, target: Grid) -> Array:
    """Take the voxels of another box on the same lattice. Those that the volume lacks are zero."""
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


def fade(support: Support, grid: Grid) -> np.ndarray:
    """The share of each slice that is projected, shaped to broadcast against the volume."""
    shares = np.ones((grid.shape[0], 1, 1), np.float32)
    if not support.is_ball:
        rising = np.sin(np.pi / 2 * (np.arange(FADE) + 1) / (FADE + 1)) ** 2
        shares[:FADE, 0, 0], shares[-FADE:, 0, 0] = rising, rising[::-1]
    return shares
