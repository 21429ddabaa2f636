"""The first guess: every offset across the axis is tried, on small images."""

import math

import numpy as np
from scipy.ndimage import map_coordinates

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.conjugate.pairs import bin_positions

# Of the detector's width, either way from its middle. A half-fan scan has its axis near a side.
_REACH, _CIRCLE_REACH = 0.45, 0.5
_NARROWNESS = 0.1  # added to the mismatch for each factor of e by which the overlap shrinks
_FEWEST_LINES = 40


def centre_axis(model: DetectorPoseModel, pose: np.ndarray) -> np.ndarray:
    """Shift the pose so that the axis is in the image's middle, where most rays are paired."""
    middle = (model.shape[model.stored_across] - 1) / 2
    return pose + (middle - model.axis(pose)) * one_pixel_step(model, pose)


def guess_offset(
    model: DetectorPoseModel,
    pose: np.ndarray,
    most_pairs: int,
    thumbnails: Thumbnails,
) -> tuple[float, np.ndarray]:
    """Try every offset on the thumbnails. Return the least mismatch and its pose."""
    binning, stack = thumbnails.binning, thumbnails.stack
    pose, across = centre_axis(model, pose), model.stored_across
    pairs = model.find_pairs(pose, most_pairs)[:most_pairs]
    start, bands = bin_positions(model.positions(pose, pairs), binning), pairs.bands
    step = one_pixel_step(model, pose) * binning[across]
    moved = bin_positions(model.positions(pose + step, pairs), binning) - start
    reach = int((_CIRCLE_REACH if model.is_circle else _REACH) * stack.shape[1 + across])

    def mismatch(steps: int) -> float:
        positions = start + steps * moved
        kept = np.all((positions >= 0) & (positions <= np.subtract(stack.shape[1:], 1)), (1, 2))
        if kept.sum() < _FEWEST_LINES:
            return np.inf
        rows, columns = np.moveaxis(positions[kept], -1, 0)
        values = map_coordinates(stack, [pairs.views[kept], rows, columns], order=1)
        # A sample with point symmetry agrees with itself in any narrow strip, so width counts too.
        return relative_mismatch(values, bands[kept]) - _NARROWNESS * math.log(kept.mean())

    best = min(sorted(range(-reach, reach + 1), key=abs), key=mismatch)
    return mismatch(best), pose + best * step


def relative_mismatch(values: np.ndarray, bands: np.ndarray) -> float:
    """The differences within (pairs, 2) line integrals, over their spread within each band.

    It is about 1.4 for unrelated values. Against the values themselves, any strip that is narrow
    enough would agree with itself.
    """
    means = np.bincount(bands, values.mean(axis=1)) / np.maximum(np.bincount(bands), 1)
    spread = np.abs(values - means[bands, None]).sum() / 2
    differences, floor = np.abs(np.diff(values)).sum(), 1e-4 * np.abs(values).sum() + 1e-30
    return float((differences + floor) / (spread + floor))


def one_pixel_step(model: DetectorPoseModel, pose: np.ndarray) -> np.ndarray:
    """The change of pose that moves the axis on by a stored pixel."""
    millimetre = np.eye(len(pose))[model.across]
    return millimetre / (model.axis(pose + millimetre) - model.axis(pose))
