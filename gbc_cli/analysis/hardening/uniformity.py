"""The beam-hardening polynomial under which a sample of one material is flattest.

Reconstruction is linear, so the tomograms of p, p² and p³ give that of any polynomial. This serves
where consistency cannot: on a circle, the cupping of a round core is the same as a denser rim.
"""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gbc_cli.analysis.hardening.polynomials import (
    LEAST_CHANGE,
    LEAST_EXPLAINED,
    CannotFitError,
    Coefficients,
    monomial,
    round_coefficients,
    search_polynomials,
)
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.geometry.grid import Grid

log = logging.getLogger(__name__)

_OVERVIEW_ACROSS, _MOST_ACROSS = 28, 128  # voxels: to find the sample, and to fit it
_SLICES = 12
_SURPLUS = 3  # times the sufficient views
_EROSION = 2  # voxels, beyond which the blur of a surface does not reach
_BLOCKS, _SMALLEST_BLOCK = 16, 5  # across the sample, in voxels; each averages noise away
_FEWEST_VOXELS = 100
_MOST_UNEVEN = 0.05  # what may be left in one material, over its mean
_LEAST_RESPONSE = 0.02  # how much more a thick part must be hardened than a thin one


def fit_uniform(previews: PreviewReconstructor, views: np.ndarray) -> Coefficients:
    """Fit the polynomial to a few slices of the sample, reconstructed from these views."""
    grid = _place_slab(previews, views)
    fewer = previews.build_overview(grid.spacing[0], views, _SURPLUS).sampling.usable
    method, correction = previews.build_method(grid, fewer), previews.correction
    tomograms = []
    for power in (1, 2, 3):
        previews.correction = replace(correction, hardening=monomial(power))
        tomograms.append(previews.reconstruct(method))
    previews.correction = correction
    powers, inside = np.array(tomograms), previews.field_of_view.mask(grid)

    coefficients = np.array([1.0, 0, 0])
    for is_corrected in (False, True, True):  # cupping biases the first segmentation
        # It is smoothed, or noise would riddle the solid.
        tomogram = ndimage.gaussian_filter(np.tensordot(coefficients, powers, 1), 0.7)
        solid = _find_solid(tomogram, inside)
        if is_corrected:
            solid = _avoid_small_pores(tomogram, solid)
        means, deviations = _measure_unevenness(powers, solid)
        if not np.all(means > 0):
            raise CannotFitError("the slices hold little but air")
        coefficients, left = search_polynomials(means, deviations)

    before, after = np.linalg.norm(deviations[0]) / means[0], left / means[0]
    response = np.linalg.norm(deviations[1] / means[1] - deviations[0] / means[0])
    log.debug("beam hardening: %s, uneven by %g, then %g", coefficients, before, after)
    return _judge(coefficients, float(before), float(after), float(response))


def _place_slab(previews: PreviewReconstructor, views: np.ndarray) -> Grid:
    """Choose the slices that hold much of the sample and are near the middle of the scan."""
    field = previews.field_of_view
    overview = previews.build_overview(2 * previews.sample.radius / _OVERVIEW_ACROSS, views, 1)
    coarse = overview.grid
    tomogram = np.maximum(previews.reconstruct(overview), 0) * field.mask(coarse)
    matter = tomogram > _threshold(tomogram)
    heights = coarse.axis(0)
    nearness = 1 - np.abs(heights - field.centre[0]) / field.height
    best = np.argmax(ndimage.uniform_filter1d(matter.sum(axis=(1, 2)) * nearness, 3))
    places = np.argwhere(matter[max(best - 1, 0) : best + 2].any(axis=0))
    if not len(places):
        raise CannotFitError("the field of view holds little but air")

    # The voxels go to the sample, and not to the air around it.
    low, high = (
        coarse.origin[1:] + at * coarse.spacing[1] for at in (places.min(0), places.max(0))
    )
    extent = high - low + 4 * coarse.spacing[1]
    voxel = max(extent.max() / _MOST_ACROSS, previews.whole.grid.spacing[0])
    slices = min(_SLICES, max(math.floor(field.height / voxel), 1))
    room = max(field.height - slices * voxel, 0) / 2
    height = np.clip(heights[best], field.centre[0] - room, field.centre[0] + room)
    return Grid.centred((slices, *np.ceil(extent / voxel)), voxel, (height, *(low + high) / 2))


def _threshold(values: np.ndarray) -> float:
    """Half of the solid's median, where the solid is what lies above that."""
    values = values[values > 0]
    if not values.size:
        return math.inf
    threshold = np.average(values, weights=values) / 2
    for _ in range(3):
        threshold = np.median(values[values > threshold]) / 2
    return float(threshold)


def _find_solid(tomogram: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Mark the voxels that lie well within the material, and `inside` the field of view."""
    solid = ndimage.binary_erosion(
        tomogram > _threshold(tomogram[inside]), iterations=_EROSION, border_value=1
    )
    solid &= inside
    if np.count_nonzero(solid) < _FEWEST_VOXELS:
        raise CannotFitError(f"hardly any of the sample is over {2 * _EROSION} voxels thick")
    return np.asarray(solid)


def _avoid_small_pores(tomogram: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Leave out the dips that pores of a voxel or two make, if enough of the solid remains."""
    median, upper = np.quantile(tomogram[solid], [0.5, 0.84])
    dips = tomogram < median - max(0.05 * median, 2.5 * (upper - median))
    clear = solid & ~ndimage.binary_dilation(dips)
    return clear if np.count_nonzero(clear) >= _FEWEST_VOXELS else solid


def _measure_unevenness(powers: np.ndarray, solid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure each power's mean in the solid, (3,), and how its blocks deviate, (3, blocks).

    The deviations are weighted, so that their norm is a root mean square over the solid.
    """
    _, y, x = np.nonzero(solid)
    side = max(max(solid.shape) // _BLOCKS, _SMALLEST_BLOCK)
    blocks = np.unique(y // side * solid.shape[2] + x // side, return_inverse=True)[1]
    counts = np.bincount(blocks)
    sums = np.array([np.bincount(blocks, power[solid]) for power in powers])
    means = sums.sum(axis=1) / len(blocks)
    return means, (sums / counts - means[:, None]) * np.sqrt(counts / len(blocks))


def _judge(coefficients: np.ndarray, before: float, after: float, response: float) -> Coefficients:
    """Accept a fit, or not. The other arguments are root mean squares over the solid's mean."""
    if response < _LEAST_RESPONSE:
        raise CannotFitError("every part of the sample is hardened alike, as in a thin shell")
    explained = math.sqrt(max(before**2 - after**2, 0)) if coefficients[1] > 0 else 0
    left = after if explained else before
    cause = (
        f"the sample stays uneven by {100 * left:.2g} %, so it may be of several materials, very "
        "noisy or misaligned (see gbc align)"
    )
    if explained < max(LEAST_CHANGE / 2, LEAST_EXPLAINED * left):
        if left > _MOST_UNEVEN:
            raise CannotFitError(cause)
        return ()
    if left > _MOST_UNEVEN:
        log.warning("the fitted beam hardening is uncertain, because %s", cause)
    return round_coefficients(coefficients)
