"""The angle step of a circle, from the views in which the conjugate rays really lie.

Where two conjugate rays meet the detector depends only on the angle between their views. If the
true step is `factor` times the logged one, that angle is reached after 1 / `factor` as many views.
"""

import math

import numpy as np
from scipy.ndimage import map_coordinates

from gbc_cli.analysis.alignment.pose.first_guess import one_pixel_step, relative_mismatch
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.alignment.pose.verdict import Finding
from gbc_cli.analysis.conjugate.pairs import bin_positions

_PAIRS, _COARSE_PAIRS = 6000, 1500
_COARSE_PIXELS = 36  # across the axis, at least
_FEWEST_PAIRS = 100
_FEWEST_VIEWS = 5  # that have conjugate rays later on; bare half a turn says nothing of its step
_WIDE = np.geomspace(0.45, 2.25, 82)  # factors, 2 % apart
_SIDE = 3  # of those, from a valley's floor to either side
_NEAR = np.linspace(-0.06, 0.06, 25)  # relative changes of a factor
# The mismatch at both ends of `_NEAR` over the least, if the step is determined. It is 1.9 or more
# on the measured scans whose mid-plane holds the sample.
_VALLEY = 1.15
_NEGLIGIBLE = 0.003  # of the step; the estimates for measured scans are off by up to half of it


class StepMismatch:
    """The mismatch of a circle's conjugate rays, as a function of a factor on its angle step."""

    def __init__(
        self, model: DetectorPoseModel, pose: np.ndarray, thumbnails: Thumbnails, most: int = _PAIRS
    ) -> None:
        pairs = model.find_pairs(pose, most)[:most]
        self._stack, self._bands = thumbnails.stack, pairs.bands
        self._positions = bin_positions(model.positions(pose, pairs), thumbnails.binning)
        self._turned = np.abs(model.turned)
        angles = self._turned[pairs.views]
        # Between views, or the logged step alone would be spared the blur of interpolation.
        shifts = np.random.default_rng(0).uniform(0, np.diff(self._turned).mean(), (len(pairs), 1))
        earlier = angles.min(axis=1, keepdims=True)
        self._starts, self._spans = earlier + shifts, angles - earlier

    def __call__(self, factor: float) -> float:
        """The mismatch, which is infinite if too few rays would be conjugate."""
        angles = self._starts + self._spans / factor
        kept = angles.max(axis=1) <= self._turned[-1]
        if kept.sum() < _FEWEST_PAIRS:
            return math.inf
        views = np.interp(angles[kept], self._turned, np.arange(len(self._turned)))
        if np.ptp(views.min(axis=1)) < _FEWEST_VIEWS:
            return math.inf
        rows, columns = np.moveaxis(self._positions[kept], -1, 0)
        values = map_coordinates(self._stack, [views, rows, columns], order=1, mode="nearest")
        return relative_mismatch(values, self._bands[kept])

    def fit(self) -> Finding:
        """Find the best factor near 1. It is undetermined unless it lies in a clear valley."""
        curve = np.array([self(1 + change) for change in _NEAR])
        changes, curve = _NEAR[np.isfinite(curve)], curve[np.isfinite(curve)]
        if not len(curve) or min(curve[0], curve[-1]) < _VALLEY * curve.min():
            return Finding("undetermined", 1.0, 1.0, math.inf)
        # Noise and a wrong step add in squares, which makes the valley's floor a parabola.
        floor = np.abs(changes - changes[curve.argmin()]) < 0.016
        bend, slope, _ = np.polyfit(changes[floor], curve[floor] ** 2, 2)
        if bend <= 0:
            return Finding("undetermined", 1.0, 1.0, math.inf)
        best = float(np.clip(-slope / (2 * bend), *changes[floor][[0, -1]]))
        # Where the mismatch has risen by a hundredth, which the model's own faults can cause.
        error = max(math.sqrt(0.02 * curve.min() ** 2 / bend), _NEGLIGIBLE / 3)
        return Finding("corrected" if abs(best) > 3 * error else "confirmed", 1.0, 1 + best, error)


def guess_step(
    model: DetectorPoseModel, configured: np.ndarray, fitted: np.ndarray, thumbnails: Thumbnails
) -> float | None:
    """Guess a factor from a half to two, if any makes the conjugate rays agree.

    A wrong step may have misled the `fitted` pose and the direction, so others are tried too.
    """
    across = model.stored_across
    levels = thumbnails.build_pyramid()
    wide_enough = (each for each in levels if each.stack.shape[1 + across] >= _COARSE_PIXELS)
    coarse = next(wide_enough, thumbnails)
    pixel = one_pixel_step(model, configured) * coarse.binning[across]
    poses = [fitted, *(configured + shift * pixel for shift in range(-3, 4))]
    mismatch, factor = min(
        _find_valley(StepMismatch(each, pose, coarse, _COARSE_PAIRS))
        for each in (model, model.reversed(rotation=True, travel=False))
        for pose in poses
    )
    return factor if math.isfinite(mismatch) else None


def _find_valley(mismatch: StepMismatch) -> tuple[float, float]:
    """Find the least mismatch in a clear valley, or else infinity, and its factor.

    A slope does not count, since the few rays that are left at its foot can agree by chance.
    """
    curve = np.array([mismatch(factor) for factor in _WIDE])
    curve[np.isinf(curve)] = np.nan
    sides = np.minimum(curve[: -2 * _SIDE], curve[2 * _SIDE :])
    floors = np.where(sides > _VALLEY * curve[_SIDE:-_SIDE], curve[_SIDE:-_SIDE], np.inf)
    return float(floors.min()), float(_WIDE[_SIDE + floors.argmin()])


def round_step(step: float, error: float, views: int) -> float:
    """Choose the likeliest step, in degrees, within two errors of an estimate.

    That is one that closes a turn or half a turn, or else the number with the fewest digits.
    """
    closing = [arc / count for arc in (360, 180) for count in (views, views - 1)]
    short = (round(step, digits) for digits in range(12))
    nearest = min(closing, key=lambda each: abs(each - step))
    return next(each for each in (nearest, *short, step) if abs(each - step) <= 2 * error)
