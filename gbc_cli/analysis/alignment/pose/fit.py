"""The small change of pose that makes the two measurements of each line agree."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh

from gbc_cli.analysis.alignment.pose.groups import Groups
from gbc_cli.analysis.alignment.pose.model import TO_AXIS, DetectorPoseModel, pixels_a_unit
from gbc_cli.analysis.conjugate.pairs import Pairs, binned_positions
from gbc_cli.analysis.conjugate.patches import REACH, Patches

_MOST_STEPS = 10
_SETTLED = 0.005  # pixels
_OUTLIER = 3.0  # mean absolute differences, beyond which a pair counts for ever less
_SIGNIFICANT = 4.0  # standard errors
_UNKNOWN = 30.0  # pixels: the uncertainty along a direction that nothing determines
_DAMPING = 1e-3  # a direction that matters less than this share is hardly moved along
_FLOOR = 0.01  # pixels: what interpolation alone may be off by
_REGIONS_A_SIDE = 12
_ASTRAY = 0.3  # a fit that changes the source's distance by more than this share has lost its way


@dataclass(frozen=True, eq=False)
class Fit:
    pose: np.ndarray
    covariance: np.ndarray
    mismatch: float  # the mean difference within a pair, over the mean line integral
    mismatch_error: float
    pairs: int
    settled: bool  # or else the patches must be cut again, further on
    informed: bool  # whether the images determine anything

    @classmethod
    def unknown(cls, pose: np.ndarray) -> Self:
        return cls(pose, 1e12 * np.eye(len(pose)), 1.0, 0.0, 0, settled=True, informed=False)

    def __str__(self) -> str:
        errors = np.sqrt(np.diag(self.covariance))
        pose = ", ".join(map("{:.4g} ± {:.2g}".format, self.pose, errors))
        return f"mismatch {self.mismatch:.4f} over {self.pairs} pairs, at {pose}"

    @property
    def astray(self) -> bool:
        return bool(abs(self.pose[TO_AXIS]) > _ASTRAY)

    @property
    def spread(self) -> float:
        """The logarithm of the product of the variances."""
        return float(np.log(np.diag(self.covariance)).sum())


def fit(
    mounting: DetectorPoseModel,
    pose: np.ndarray,
    pairs: Pairs,
    patches: Patches,
    binning: np.ndarray,
) -> Fit:
    """Newton's method on a robust cost, from the pose for which the patches were cut."""
    at, free = binned_positions(mounting.positions(pose, pairs), binning), mounting.free
    cells = np.clip(at * binning / mounting.shape * _REGIONS_A_SIDE, 0, None).astype(int)
    groups = Groups(pairs, (cells @ [_REGIONS_A_SIDE, 1]).min(axis=1))
    motion = mounting.derivatives(pose, pairs, free) / binning[:, None]
    leverage = pixels_a_unit(motion)
    motion = (motion / leverage).astype(np.float32).reshape(-1, 2, len(free))
    change = np.zeros(len(free))
    samples = patches.sample(_moved(motion, change))
    for _ in range(_MOST_STEPS):
        cost = _Cost(samples, motion, groups)
        step = cost.step()
        step /= max(1, np.abs(_moved(motion, step)).max())
        while np.linalg.norm(step) > _SETTLED:
            samples = patches.sample(_moved(motion, change + step))
            if cost.is_lowered_by(samples):
                break
            step /= 3
        change += step
        within = np.abs(_moved(motion, change)).max() < REACH
        if not within or np.linalg.norm(step) <= _SETTLED:
            break
    pose, covariance = pose.copy(), Fit.unknown(pose).covariance
    pose[free] += change / leverage
    covariance[np.ix_(free, free)] = cost.covariance() / np.outer(leverage, leverage)
    return Fit(pose, covariance, *cost.mismatch(), len(pairs), within, bool(cost.curved.any()))


def _moved(motion: np.ndarray, change: np.ndarray) -> np.ndarray:
    return (motion.reshape(-1, len(change)) @ change.astype(np.float32)).reshape(-1, 2)


class _Cost:
    """Its slope and curvature along a direction for each parameter, chosen to be independent.

    Noise has slopes too, so the Gauss-Newton matrix finds detail in a blank scan. The true
    curvature does not: as a share of that matrix, it is the detail that both views have in common.
    """

    def __init__(self, samples: np.ndarray, motion: np.ndarray, groups: Groups) -> None:
        self.groups, self.levels = groups, _paired(np.abs(samples[:, 0, :1])) / 2
        self.differences = self._differences(samples)
        least = 1e-5 * self.levels.mean() or 1
        self.scale = _OUTLIER * groups.typical(np.abs(self.differences)) + least
        difference = self.differences / self.scale
        samples = samples / np.repeat(self.scale, 2, axis=0)[..., None]
        samples[1::2] *= -1
        down, across = motion[:, 0], motion[:, 1]
        slopes = _paired(samples[:, 1, :1] * down + samples[:, 0, 1:2] * across)
        slopes = groups.without_drift(slopes)
        weight = 1 / (1 + difference**2)  # Cauchy's
        pull, stiffness = weight * difference, weight * (2 * weight - 1)
        bend = np.repeat(pull, 2, axis=0) * samples[:, [2, 1, 0], [0, 1, 2]]
        bent_down = bend[:, :1] * down + bend[:, 1:2] * across
        bent_across = bend[:, 1:2] * down + bend[:, 2:] * across

        hessian = slopes.T @ (stiffness * slopes) + down.T @ bent_down + across.T @ bent_across
        gauss_newton = (slopes.T @ (weight * slopes)).astype(float)
        gauss_newton += (_DAMPING * np.trace(gauss_newton) + 1e-9) * np.eye(len(hessian))
        self.share, self.directions = eigh(hessian.astype(float), gauss_newton)

        axes = self.directions.astype(np.float32)
        slopes = slopes @ axes
        shares = stiffness * slopes**2 + _paired(
            (down @ axes) * (bent_down @ axes) + (across @ axes) * (bent_across @ axes)
        )
        scatter = np.diag(groups.covariance(shares - self.share * weight * slopes**2))
        self.curved = self.share > _SIGNIFICANT * np.sqrt(scatter) + 0.01
        self.slope = np.sum(pull * slopes, axis=0, dtype=float)
        self.slope_covariance = groups.covariance(pull * slopes)
        # A wrong pose pulls differently in each region, so that spread must not hold a step back.
        self.slope_noise = groups.noise(pull * slopes)

    def step(self) -> np.ndarray:
        """Only where there is evidence, lest the pose wander in the noise."""
        sloping = np.abs(self.slope) > _SIGNIFICANT * self.slope_noise
        lengths = -self.slope / np.maximum(self.share, np.where(self.curved, 0.05, 0.3))
        return self.directions @ np.where(self.curved | sloping, lengths, 0)

    def covariance(self) -> np.ndarray:
        known = self.curved
        response = self.directions[:, known] / self.share[known]
        unknown = np.linalg.qr(self.directions[:, ~known])[0]
        return (
            response @ self.slope_covariance[np.ix_(known, known)] @ response.T
            + _UNKNOWN**2 * unknown @ unknown.T
            + _FLOOR**2 * np.eye(len(known))
        )

    def is_lowered_by(self, samples: np.ndarray) -> bool:
        old, new = self.differences / self.scale, self._differences(samples) / self.scale
        return bool(np.sum(np.log1p(new**2) - np.log1p(old**2), dtype=float) < 0)

    def mismatch(self) -> tuple[float, float]:
        """On a circle it is mostly that of the rows whose rays do coincide."""
        weights = np.square(self.scale.min() / self.scale)
        differences, levels = weights * np.abs(self.differences), weights * self.levels
        ratio = differences.sum() / (total := float(levels.sum()) or 1.0)
        return float(ratio), self.groups.noise(differences - ratio * levels).item() / total

    def _differences(self, samples: np.ndarray) -> np.ndarray:
        return self.groups.without_drift(samples[::2, 0, :1] - samples[1::2, 0, :1])


def _paired(terms: np.ndarray) -> np.ndarray:
    return terms[::2] + terms[1::2]
