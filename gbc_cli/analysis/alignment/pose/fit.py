"""The small change of pose that makes conjugate rays agree."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh

from gbc_cli.analysis.alignment.pose.groups import PairGroups
from gbc_cli.analysis.alignment.pose.model import TO_AXIS, DetectorPoseModel, pixels_per_unit
from gbc_cli.analysis.conjugate.pairs import Pairs, bin_positions
from gbc_cli.analysis.conjugate.patches import REACH, Patches

_MOST_STEPS = 10
_SETTLED = 0.005  # pixels
_OUTLIER = 3.0  # mean absolute differences, beyond which a pair counts for ever less
_SIGNIFICANT = 4.0  # standard errors
_UNKNOWN = 30.0  # pixels: the uncertainty along a direction that nothing determines
_DAMPING = 1e-3  # a direction that matters less than this share is hardly moved along
_FLOOR = 0.01  # pixels: what interpolation alone may be off by
_REGIONS_PER_SIDE = 12
_DIVERGED = 0.3  # a fit that changes the source's distance by more than this share has lost its way


@dataclass(frozen=True, eq=False)
class PoseFit:
    """A fitted pose, with its covariance and what it leaves unexplained."""

    pose: np.ndarray
    covariance: np.ndarray
    mismatch: float  # the mean difference within a pair, over the mean line integral
    mismatch_error: float
    pairs: int
    settled: bool  # or else the patches must be cut again, further on
    informative: bool  # whether the images determine anything

    @classmethod
    def unknown(cls, pose: np.ndarray) -> Self:
        return cls(pose, 1e12 * np.eye(len(pose)), 1.0, 0.0, 0, settled=True, informative=False)

    def __str__(self) -> str:
        errors = np.sqrt(np.diag(self.covariance))
        pose = ", ".join(map("{:.4g} ± {:.2g}".format, self.pose, errors))
        return f"mismatch {self.mismatch:.4f} over {self.pairs} pairs, at {pose}"

    @property
    def diverged(self) -> bool:
        return bool(abs(self.pose[TO_AXIS]) > _DIVERGED)

    @property
    def log_variance(self) -> float:
        """The logarithm of the product of the variances, which is lower for a surer fit."""
        return float(np.log(np.diag(self.covariance)).sum())


def fit_pose(
    model: DetectorPoseModel,
    pose: np.ndarray,
    pairs: Pairs,
    patches: Patches,
    binning: np.ndarray,
) -> PoseFit:
    """Fit the pose by Newton's method on a robust cost, from where the patches were cut."""
    at, free = bin_positions(model.positions(pose, pairs), binning), model.free
    cells = np.clip(at * binning / model.shape * _REGIONS_PER_SIDE, 0, None).astype(int)
    groups = PairGroups(pairs, (cells @ [_REGIONS_PER_SIDE, 1]).min(axis=1))
    motion = model.derivatives(pose, pairs, free) / binning[:, None]
    leverage = pixels_per_unit(motion)
    motion = (motion / leverage).astype(np.float32).reshape(-1, 2, len(free))
    change = np.zeros(len(free))
    samples = patches.sample(_displacement(motion, change))
    for _ in range(_MOST_STEPS):
        cost = _Cost(samples, motion, groups)
        step = cost.step()
        step /= max(1, np.abs(_displacement(motion, step)).max())
        while np.linalg.norm(step) > _SETTLED:
            samples = patches.sample(_displacement(motion, change + step))
            if cost.is_lowered_by(samples):
                break
            step /= 3
        change += step
        within = np.abs(_displacement(motion, change)).max() < REACH
        if not within or np.linalg.norm(step) <= _SETTLED:
            break
    pose, covariance = pose.copy(), PoseFit.unknown(pose).covariance
    pose[free] += change / leverage
    covariance[np.ix_(free, free)] = cost.covariance() / np.outer(leverage, leverage)
    mismatch, error = cost.mismatch()
    return PoseFit(pose, covariance, mismatch, error, len(pairs), within, bool(cost.curved.any()))


def _displacement(motion: np.ndarray, change: np.ndarray) -> np.ndarray:
    return (motion.reshape(-1, len(change)) @ change.astype(np.float32)).reshape(-1, 2)


class _Cost:
    """The robust cost's slope and curvature, along directions that are independent.

    Noise has slopes too, so the Gauss-Newton matrix finds detail in a blank scan. The true
    curvature does not: as a share of that matrix, it is the detail that both views have in common.
    """

    def __init__(self, samples: np.ndarray, motion: np.ndarray, groups: PairGroups) -> None:
        self.groups, self.levels = groups, _sum_pairs(np.abs(samples[:, 0, :1])) / 2
        self.differences = self._differences(samples)
        least = 1e-5 * self.levels.mean() or 1
        self.scale = _OUTLIER * groups.typical(np.abs(self.differences)) + least
        difference = self.differences / self.scale
        samples = samples / np.repeat(self.scale, 2, axis=0)[..., None]
        samples[1::2] *= -1
        down, across = motion[:, 0], motion[:, 1]
        slopes = _sum_pairs(samples[:, 1, :1] * down + samples[:, 0, 1:2] * across)
        slopes = groups.remove_drift(slopes)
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
        shares = stiffness * slopes**2 + _sum_pairs(
            (down @ axes) * (bent_down @ axes) + (across @ axes) * (bent_across @ axes)
        )
        scatter = np.diag(groups.covariance(shares - self.share * weight * slopes**2))
        self.curved = self.share > _SIGNIFICANT * np.sqrt(scatter) + 0.01
        self.slope = np.sum(pull * slopes, axis=0, dtype=float)
        self.slope_covariance = groups.covariance(pull * slopes)
        # A wrong pose pulls differently in each region, so that spread must not hold a step back.
        self.slope_noise = groups.noise(pull * slopes)

    def step(self) -> np.ndarray:
        """Newton's step, only along directions with evidence, so that noise moves nothing."""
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
        """The mismatch and its standard error. A circle's best rows count for the most."""
        weights = np.square(self.scale.min() / self.scale)
        differences, levels = weights * np.abs(self.differences), weights * self.levels
        total = float(levels.sum()) or 1.0
        ratio = differences.sum() / total
        return float(ratio), self.groups.noise(differences - ratio * levels).item() / total

    def _differences(self, samples: np.ndarray) -> np.ndarray:
        return self.groups.remove_drift(samples[::2, 0, :1] - samples[1::2, 0, :1])


def _sum_pairs(terms: np.ndarray) -> np.ndarray:
    return terms[::2] + terms[1::2]
