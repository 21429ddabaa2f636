"""The nested boxes of the low-pad correction.

The deconvolution has infinite range, but what comes from afar is smooth. So the volume gets only
a thin halo, and ever coarser, ever larger boxes supply what lies beyond it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len

from gbc_cli.config.reconstruction import LowPad
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.geometry.support import Support
from gbc_cli.methods.gbc.locus import Locus
from gbc_cli.methods.gbc.shell import shell_thickness

_RATIO = 4  # between the voxels of one coarse level and the next
_RING_VOXELS = (2, 5)  # from the cone's edge to the inside and the outside of the ring of air
_LEAST_MARGIN = 2  # voxels of a level that the next finer one resolves beyond what is wanted of it


@dataclass(frozen=True)
class Levels:
    """The output's grid and the ever coarser boxes around it."""

    output: Grid
    padded: Grid  # the output with its halo
    coarse: tuple[Grid, ...]  # finest first; each holds the one before on whole voxels
    coarsening: Shape  # fine voxels to a voxel of the first coarse level
    halo: int  # the fine slices that a slab needs above and below it
    dc_level: int  # which of the coarse levels holds the ring of air

    def box_for(self, start: int, stop: int) -> Grid:
        """The box that must be backprojected to reconstruct these slices of the output."""
        step, total = self.coarsening[0], self.padded.shape[0]
        offset = self.padded.slices_of(self.output)[0].start
        first = max(0, (offset + start - self.halo) // step * step)
        length = min(_fast_multiple(offset + stop + self.halo - first, step), total)
        if (start, stop) == (0, self.output.shape[0]):
            first, length = 0, total
        first = min(first, total - length)
        return self.padded.slab(first, first + length)


def nest_levels(output: Grid, locus: Locus, settings: LowPad) -> Levels:
    """Lay out the halo and the coarse levels around an output."""
    support, voxel = locus.support, output.spacing[1]
    width = 2 * support.radius
    n = settings.coarsening or (2 if width < 96 * voxel else 4 if width < 1000 * voxel else 8)
    coarsening = (n, n, n)
    halo = np.multiply(coarsening, settings.halo)
    if settings.padding is not None:
        halo = np.ceil(np.multiply(output.shape, (settings.padding - 1) / 2)).astype(int)
    padded = _grow(output, halo, halo, coarsening)

    coarse: list[Grid] = []
    dc_level = None
    box, factor = padded, coarsening
    while settings.enabled:
        box = box.coarsened(factor)
        before = after = np.zeros(3, int)
        if dc_level is None and box.spacing[1] >= width / 96:
            dc_level = len(coarse)
            before, after = _shortfall(box, support, _ring_extent(locus, box.spacing[1]))
        if box.spacing[1] >= settings.reach * width / 64 and dc_level is not None:
            margins = np.maximum(_shortfall(box, support, _reach(locus, settings.reach)), 0)
            before, after = np.maximum(margins, [before + settings.halo, after + settings.halo])
            coarse.append(_grow(box, before, after, (1, 1, 1)))
            break
        factor = (_RATIO, _RATIO, _RATIO)
        margin = _RATIO * settings.halo
        box = _grow(box, before + margin, after + margin, factor)
        coarse.append(box)
    return Levels(output, padded, tuple(coarse), coarsening, int(halo[0]), dc_level or 0)


def resolved_part(box: Grid, levels: Levels, locus: Locus, settings: LowPad) -> Support | None:
    """The part of a slab's box or of a coarse level that must be backprojected; None for all.

    The deconvolution draws on the corners and on the outer half of the halo, but only on what is
    smooth in them, which the next coarser level holds already.
    """
    coarser = [level for level in levels.coarse if level.spacing[0] > 1.5 * box.spacing[0]]
    # A box may end within a half-fan scan's shell, which only a larger level can then bridge.
    meets_shell = locus.overlap is not None and box in levels.coarse
    if not (coarser and (settings.coarse_corners or meets_shell)):
        return None
    support, voxel, step = locus.support, box.spacing[0], coarser[0].spacing[0]
    margin = max(_LEAST_MARGIN, settings.halo / 2) * step
    radius, halo = max(support.radius + margin, _field_radius(locus)), levels.halo * voxel
    if box in levels.coarse:
        radius, halo = float(_ring_extent(locus, voxel)[1]) / 2 + margin, settings.halo * step
    elif locus.overlap:
        radius = min(radius, locus.radius - shell_thickness(locus))
    if support.is_ball:
        return replace(support, radius=radius, height=2 * radius)
    centre = (float(box.centre[0]), *support.centre[1:])
    return Support(centre, radius, box.shape[0] * voxel - 2 * max(halo - margin, 0))


def ring_of_air(locus: Locus, grid: Grid) -> np.ndarray:
    """The mask of the voxels just beyond the cone's edge, midway along the scan.

    Between the support and that edge the weights fade within a few coarse voxels, and their
    normalisation leaves a ripple that would bias the mean.
    """
    support, voxel = locus.support, grid.spacing[1]
    inner, outer = (_field_radius(locus) + voxels * voxel for voxels in _RING_VOXELS)
    distance = support.distance(grid)
    reach = max(_ring_extent(locus, voxel)[0] / 2, grid.spacing[0])
    level = np.abs(grid.mesh()[0] - support.centre[0]) <= reach
    return level & (inner <= distance) & (distance <= outer)


def _field_radius(locus: Locus) -> float:
    return locus.radius * math.sin(math.atan(locus.extent[1]))


def _ring_extent(locus: Locus, voxel: float) -> np.ndarray:
    width = 2 * (_field_radius(locus) + _RING_VOXELS[1] * voxel)
    return np.array([min(locus.support.height / 2, width), width, width])


def _reach(locus: Locus, factor: float) -> np.ndarray:
    """The size of the coarsest box. Along z it need only hold what rays can reach."""
    support = locus.support
    width = 2 * support.radius * factor
    if not locus.upright:
        return np.full(3, width)
    slope = locus.extent[0] / math.hypot(1, locus.extent[1])
    return np.array([support.height + slope * (width + 4 * locus.radius), width, width])


def _shortfall(box: Grid, support: Support, extent: np.ndarray) -> np.ndarray:
    """The voxels to add before and after `box`, to hold a region of that size about the support."""
    lacking = [box.lower - (support.centre - extent / 2), support.centre + extent / 2 - box.upper]
    return np.maximum(np.ceil(np.divide(lacking, box.spacing)), 0).astype(int)


def _grow(box: Grid, before: np.ndarray, after: np.ndarray, multiple: Shape) -> Grid:
    """Pad a box by at least this much, to a multiple that the cosine transform is fast for."""
    least = box.shape + before + after
    spare = [_fast_multiple(n, m) - n for n, m in zip(least, multiple, strict=True)]
    return box.padded(
        before + np.floor_divide(spare, 2), after + np.subtract(spare, np.floor_divide(spare, 2))
    )


def _fast_multiple(least: int, of: int) -> int:
    return of * next_fast_len(math.ceil(least / of))
