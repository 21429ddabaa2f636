"""A slice that holds the sample, which the middle of the field of view may not."""

import math

import numpy as np

from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.sharpness import measure_edges
from gbc_cli.geometry.grid import Grid

_VOXELS_ACROSS = 40
INNER = 0.8  # of the field of view's radius; a truncated holder makes a bright rim beyond it
_ENOUGH = 0.5  # of the edges in the richest slice


def find_sample_height(previews: PreviewReconstructor, within: Grid | None = None) -> float:
    """Find the z, in mm, of the slice nearest to the middle that shows the sample well.

    It lies in the field of view, and within that grid if one is given.
    """
    field = previews.field_of_view
    low, high = field.centre[0] - field.height / 2, field.centre[0] + field.height / 2
    if within is not None:
        low, high = np.clip([low, high], within.lower[0], within.upper[0]).tolist()
    middle, voxel = (low + high) / 2, 2 * field.radius / _VOXELS_ACROSS
    # An odd count, so that the middle is among them.
    slices = 2 * math.floor((high - low) / voxel / 2 - 0.5) + 1
    if slices < 3:
        return middle
    grid = Grid.centred(
        (slices, _VOXELS_ACROSS, _VOXELS_ACROSS), voxel, (middle, *field.centre[1:])
    )
    volume = previews.reconstruct(previews.build_thinned(grid))
    return float(grid.axis(0)[choose_slice(volume, field.distance(grid) <= INNER * field.radius)])


def choose_slice(volume: np.ndarray, inside: np.ndarray) -> int:
    """Choose the slice nearest to the middle that has enough edges where `inside` is true."""
    richness = np.sqrt(np.square(measure_edges(volume) * inside).sum(axis=(1, 2)))
    middle, rich = len(volume) // 2, np.flatnonzero(richness >= _ENOUGH * richness.max())
    index = int(rich[np.abs(rich - middle).argmin()])
    # Away from the middle it is at the sample's end, so go on into the sample while that pays.
    onwards = int(np.sign(index - middle))
    while 0 <= index + onwards < len(volume) and richness[index + onwards] > richness[index]:
        index += onwards
    return index
