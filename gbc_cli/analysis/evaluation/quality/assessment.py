"""Noise and resolution from two halves of the views, and each view's mismatch."""

import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.analysis.evaluation.quality.correlation import Correlation, correlate_shells
from gbc_cli.analysis.evaluation.quality.mismatch import measure_mismatch
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.residuals import build_coarse, measure_residuals
from gbc_cli.analysis.subsets import halves
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import Method
from gbc_cli.methods.reprojection import Reprojection
from gbc_cli.system import machine
from gbc_cli.text.units import MEBIBYTE

_THINNEST_PART = 32  # voxels
_FINEST_MODEL = 144  # voxels across the sample, up to which the model has the tomogram's own
_SURPLUS = 4  # times the sufficient views, for the model
# What is tried until it fits in memory: whether the model may be that fine, its voxels across the
# sample if not, and the voxels along a side of the part.
_EFFORTS = ((True, 64, 96), (True, 64, 64), (False, 64, 64), (False, 48, 48), (False, 32, 32))
_ITERATED_ACROSS, _ITERATED_SIDE = 64, 96  # the same of the model and the part, when iterating
_PART_BYTES = 56  # for each voxel of the part: the halves, their transforms and the shells
_LEEWAY = 16 * MEBIBYTE


@dataclass(frozen=True, eq=False)
class Assessment:
    """What two halves of the views, and a projected tomogram, say of a scan."""

    part: Grid  # where the noise and the correlation were measured
    mean: np.ndarray  # of the halves
    difference: np.ndarray  # scaled to the noise of the whole scan
    noise: float
    scatter: float  # the noise with the streaks of the halves
    streaks_removed: bool  # from `difference` and `noise`
    correlation: Correlation
    mismatch: np.ndarray


def assess(previews: PreviewReconstructor, grid: Grid, memory: int) -> Assessment:
    """Assess a scan for a tomogram on that grid, which must reach into the field of view."""
    if previews.iterates:
        return _assess_iterated(previews, grid, memory)
    support = previews.field_of_view
    overview, shape = _choose_sizes(previews, grid, memory)
    coarse = previews.reconstruct(overview)
    model = Reprojection.of_tomogram(
        overview.sampling, previews.backend, coarse, overview.grid, previews.sample
    )
    part = _find_richest_part(coarse, overview.grid, grid, shape, support)
    del coarse
    mismatch = measure_mismatch(previews, overview, model)

    methods, scale = _build_halves(previews, part)
    first, second = (previews.reconstruct(method) for method in methods)
    correlation = correlate_shells(first, second, part, support)
    mean, difference, inside = (first + second) / 2, scale * (first - second), support.mask(part)
    scatter = float(difference[inside].std())
    if is_fine := overview.grid.spacing == part.spacing:
        # Each half has streaks of its own, and what the model leaves unexplained has none.
        first, second = (
            previews.reconstruct(half, model.for_sampling(half.sampling, previews.backend))
            for half in methods
        )
        difference = scale * (first - second)
    noise = float(difference[inside].std())
    return Assessment(part, mean, difference, noise, scatter, is_fine, correlation, mismatch)


def _assess_iterated(previews: PreviewReconstructor, grid: Grid, memory: int) -> Assessment:
    """Assess by the iterative method. It is not linear, so the halves keep their streaks."""
    support, overview = (
        previews.field_of_view,
        build_coarse(previews, _ITERATED_ACROSS, previews.views),
    )
    shape = np.clip(support.extent // grid.spacing[0], 1, np.minimum(grid.shape, _ITERATED_SIDE))
    part = _find_richest_part(previews.reconstruct(overview), overview.grid, grid, shape, support)
    methods, _ = _build_halves(previews, part)
    needed = max(map(previews.estimate_memory, methods)) + _PART_BYTES * part.size
    machine.require_memory(machine.resident_memory() + needed, memory, "evaluate this scan")

    mismatch = measure_residuals(previews, overview, np.arange(len(previews.scan.views)))
    first, second = (previews.reconstruct(method) for method in methods)
    correlation = correlate_shells(first, second, part, support)
    mean, difference = (first + second) / 2, (first - second) / 2
    noise = float(difference[support.mask(part)].std())
    return Assessment(part, mean, difference, noise, noise, False, correlation, mismatch)


def _choose_sizes(
    previews: PreviewReconstructor, grid: Grid, memory: int
) -> tuple[Method, np.ndarray]:
    """Choose the method for the model and the shape of the part, within `memory` bytes."""
    voxel, width = grid.spacing[0], 2 * previews.sample.radius
    held = machine.resident_memory() + machine.COMPILER_MEMORY + _LEEWAY
    for fine, across, side in _EFFORTS:
        fine &= width <= _FINEST_MODEL * voxel
        overview = previews.build_overview(
            voxel if fine else width / across, previews.views, _SURPLUS
        )
        shape = np.clip(grid.shape, _THINNEST_PART, side)
        shape = np.clip(previews.field_of_view.extent // voxel, 2, shape).astype(int)
        model = 4 * overview.grid.size
        halving = previews.estimate_stream_memory() + 1.3 * model + _PART_BYTES * shape.prod()
        if (needed := held + max(previews.estimate_memory(overview), halving)) <= memory:
            return overview, shape
    raise machine.memory_shortfall(needed, memory, "evaluate this scan")


def _find_richest_part(
    coarse: np.ndarray, box: Grid, grid: Grid, shape: np.ndarray, support: Support
) -> Grid:
    """The box of the tomogram's voxels with the most edges, since air has no resolution."""
    from scipy.ndimage import uniform_filter

    voxel, half = grid.spacing[0], shape * grid.spacing[0] / 2
    lower = np.maximum(grid.lower, support.centre - support.extent / 2)
    upper = np.minimum(grid.upper, support.centre + support.extent / 2)
    middle = (lower + upper) / 2
    play = np.maximum((upper - lower) / 2 - half, 0)

    around = Grid.centred(np.ceil((play + half) / box.spacing) * 2, box.spacing, middle)
    region = tuple(slice(max(axis.start, 0), axis.stop) for axis in box.slices_of(around))
    edges = sum(
        np.nan_to_num(np.abs(np.diff(coarse[region], axis=k, prepend=np.nan))) for k in range(3)
    )
    sides = np.maximum(2 * half // box.spacing, 1).astype(int)
    richness = uniform_filter(edges, sides, mode="constant")
    best = np.unravel_index(richness.argmax(), richness.shape)
    centre = np.array([box.axis(k)[region[k]][best[k]] for k in range(3)])
    corner = np.clip(centre, middle - play, middle + play) - half
    return Grid.from_corner(
        shape, voxel, grid.lower + np.rint((corner - grid.lower) / voxel) * voxel
    )


def _build_halves(previews: PreviewReconstructor, part: Grid) -> tuple[list[Method], np.float32]:
    """Build the halves' methods, and the factor from their difference to the scan's noise."""
    try:
        methods = [
            previews.build_method(part, half)
            for half in halves(previews.scan.views.source, previews.views)
        ]
    except InputError as error:
        raise InputError(
            f"the scan has too few views to be judged by its halves; in one of them, {error}"
        ) from error
    # A view's noise counts by the square of its weight.
    whole, *parts = (
        np.square(each.sampling.views.area).sum() for each in (previews.whole, *methods)
    )
    return methods, np.float32(math.sqrt(whole / sum(parts)))
