"""The detector's pose, the directions and the angle step: by conjugate rays, or else by slices."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from gbc_cli.analysis.alignment.pose.first_guess import one_pixel_step
from gbc_cli.analysis.alignment.pose.fit import PoseFit
from gbc_cli.analysis.alignment.pose.focus import CLEARLY_SHARPER, FocusMeter, find_peak
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel, pixels_per_unit
from gbc_cli.analysis.alignment.pose.search import (
    Candidate,
    has_conjugate_rays,
    keep_agreeing,
    list_directions,
    search_poses,
)
from gbc_cli.analysis.alignment.pose.step import StepMismatch, guess_step, round_step
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.alignment.pose.verdict import Finding, judge_parameters
from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.analysis.conjugate.pairs import Pairs

_UNKNOWN_STEP = Finding("undetermined", 1.0, 1.0, math.inf)
_FOCUS_ERROR = 0.25  # thumbnail pixels: the standard error of an offset that slices give
_STEP_ERROR = 0.01  # the same of a step, as a share of it
# A relative mismatch at which rays are hardly conjugate. It is 0.04 to 0.2 on the measured scans
# whose mid-plane holds the sample, and 0.42 on the denture, whose mid-plane is empty.
_POOR = 0.3
_FEWEST_IN_SHADOW = 0.03  # of the rays, as noise puts some there
_MOST_PERCENT = 12  # by which slices alone may change a step
_MOST_ROUNDS = 4
_MOST_REFINED = 3  # thumbnail pixels by which slices may overrule conjugate rays
_VAGUE = 0.25  # pixels: an offset with a greater error is left to the slices
# Standard errors. A circle has fewer parameters to exceed them by chance.
_SIGNIFICANT, _SIGNIFICANT_ON_A_CIRCLE = 4.0, 3.0


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """The geometries that a scan's images allow, before any motion is looked for."""

    candidates: list[Candidate]  # the nearest to the configured directions first
    step: Finding  # as a factor on the logged angle step; the candidates have its value
    # Whether rays that truly coincide pass through the sample. A circle's are in its mid-plane.
    has_rays: bool


def estimate_pose(
    described: DetectorPoseModel,
    pose: np.ndarray,
    thumbnails: Thumbnails,
    reader: Reader,
    most_pairs: int,
    *,
    may_iterate: bool = True,
) -> PoseEstimate:
    """Estimate the geometry of a whole scan, starting from the configured `pose`."""
    focus = FocusMeter(thumbnails, reader.backend, may_iterate=may_iterate)
    estimator = _Estimator(described, pose, thumbnails, reader, focus, most_pairs)
    candidates, step = estimator.search(1.0), _UNKNOWN_STEP
    whole = estimator.described
    if whole.is_circle and whole.turns_steadily:
        candidates, step = estimator.fit_step(candidates)
    if (whole.is_circle or not len(candidates[0].pairs)) and _offset_is_vague(candidates[0]):
        candidates = estimator.focus_offset(candidates)
    candidates = keep_agreeing(candidates, thumbnails)
    candidates = estimator.keep_sharpest(candidates)
    return PoseEstimate(candidates, step, _has_exact_rays(candidates[0], thumbnails))


def judge_pose(best: Candidate, fit: PoseFit, configured: np.ndarray) -> list[Finding]:
    """Judge each parameter of a fit, in the units that `pose_units` gives."""
    units = pose_units(best.model)
    # Slices can tell no more than the thumbnails show.
    leverage = np.full(len(units), 1 / best.binning[best.model.stored_across])
    if len(best.pairs):
        slopes = best.model.derivatives(fit.pose, best.pairs[:1000], list(range(len(units))))
        leverage = pixels_per_unit(slopes) * units
    covariance = fit.covariance / np.outer(units, units)
    significant = _SIGNIFICANT_ON_A_CIRCLE if best.model.is_circle else _SIGNIFICANT
    found = judge_parameters(
        configured / units, fit.pose / units, covariance, leverage, significant
    )
    # Any object with an outline settles the offset. Failing that, no finding is to be trusted.
    if fit.diverged or found[best.model.across].status == "undetermined":
        return [finding.withdrawn() for finding in found]
    return found


def pose_units(model: DetectorPoseModel) -> np.ndarray:
    """The units in which a pose is reported: pixels, degrees, and a share of the distance."""
    row, column = model.straight.pitch
    return np.array([column, row, *np.radians([1, 1, 1]), 1])


class _Estimator:
    """The steps of `estimate_pose`, and what they share."""

    def __init__(
        self,
        described: DetectorPoseModel,
        pose: np.ndarray,
        thumbnails: Thumbnails,
        reader: Reader,
        focus: FocusMeter,
        most_pairs: int,
    ) -> None:
        self.described, self.model = described.pose_part(), described.pose_part(thumbnails.views)
        self.pose = pose
        self.thumbnails, self.most_pairs = thumbnails, most_pairs
        self.read = partial(reader.images, thumbnails.views)
        self.focus = focus

    def search(self, factor: float) -> list[Candidate]:
        """Fit conjugate rays, with this factor on the step. With none, nothing is ruled out."""
        model = self.model.scale_step(factor)
        if has_conjugate_rays(model, self.pose):
            return search_poses(model, self.pose, self.thumbnails, self.read, self.most_pairs)
        unknown, pairs = PoseFit.unknown(self.pose), Pairs.of(np.empty((0, 2), int))
        return [
            Candidate(each, model.reversed(*each), pairs, unknown, self.thumbnails.binning)
            for each in list_directions(model)
        ]

    def fit_step(self, logged: list[Candidate]) -> tuple[list[Candidate], Finding]:
        """Judge the angle step. Return it, and the candidates with that step."""
        curve = self._best_curve(logged) if len(logged[0].pairs) else None
        # Where nothing is measured twice, a wrong step fits a distorted sample almost as well.
        if curve is None or math.isinf(curve(1.0)):
            return logged, _UNKNOWN_STEP
        step = curve.fit()
        if step.status == "confirmed":
            return logged, step
        guess: float | None = step.estimate
        if step.status == "undetermined":
            guess = guess_step(self.model, self.pose, logged[0].fit.pose, self.thumbnails)
        candidates, step = self._try_step(logged, guess) if guess else (logged, _UNKNOWN_STEP)
        if step.status == "corrected" or curve(1.0) < _POOR:
            return candidates, step
        step = self._focus_step(self.keep_sharpest(logged)[0])
        if step.status != "corrected":
            return logged, step
        factor = self._round(step.estimate, step.uncertainty)
        return self.search(factor), replace(step, estimate=factor)

    def focus_offset(self, candidates: list[Candidate]) -> list[Candidate]:
        """Find the offset that gives the sharpest slices, with the other parameters held."""
        start = self.keep_sharpest(candidates)[0]
        model, across = start.model, start.model.across
        pixel = one_pixel_step(model, self.pose) * self.thumbnails.binning[model.stored_across]
        origin = self.pose.copy()
        origin[across] = start.fit.pose[across]
        peak = find_peak(lambda shift: self.focus.measure(model, origin + shift * pixel), (4, 2, 1))
        if peak is None or (len(start.pairs) and abs(peak) > _MOST_REFINED):
            return candidates
        covariance = PoseFit.unknown(origin).covariance
        covariance[across, across] = (_FOCUS_ERROR * pixel[across]) ** 2
        pose = origin + peak * pixel
        return [
            replace(each, fit=replace(each.fit, pose=pose, covariance=covariance, informative=True))
            for each in candidates
        ]

    def keep_sharpest(self, candidates: list[Candidate]) -> list[Candidate]:
        """Drop the directions whose slices are clearly less sharp than another's."""
        if len(candidates) == 1 or candidates[0].fit.diverged:
            return candidates
        scores = [self._measure(each) for each in candidates]
        least = max(scores) / CLEARLY_SHARPER if min(scores) else 0
        return [each for each, score in zip(candidates, scores, strict=True) if score >= least]

    def _measure(self, candidate: Candidate) -> float:
        return self.focus.measure(candidate.model, candidate.fit.pose, candidate.directions.travel)

    def _try_step(self, logged: list[Candidate], guess: float) -> tuple[list[Candidate], Finding]:
        """Refine a guess of the step by conjugate rays, and accept it if the slices gain by it."""
        factor = guess
        for _ in range(_MOST_ROUNDS):  # an error in the step biases the offset, and the reverse
            rivals = self.search(factor)
            found = self._best_curve(rivals).fit()
            if found.status == "undetermined":
                return logged, _UNKNOWN_STEP
            error = factor * found.uncertainty
            guess, factor = factor, self._round(factor * found.estimate, error)
            if abs(factor - guess) < error / 2:
                break
        if abs(factor - 1) < 3 * error:
            return logged, _UNKNOWN_STEP
        rivals = [replace(each, model=each.model.scale_step(factor / guess)) for each in rivals]
        if max(map(self._measure, rivals)) < max(map(self._measure, logged)):
            return logged, _UNKNOWN_STEP
        return rivals, Finding("corrected", 1.0, factor, error)

    def _best_curve(self, candidates: list[Candidate]) -> StepMismatch:
        curves = [StepMismatch(each.model, each.fit.pose, self.thumbnails) for each in candidates]
        return min(curves, key=lambda curve: curve(1.0))

    def _round(self, factor: float, error: float) -> float:
        degrees, count = abs(self.described.angle_step), len(self.described.straight)
        return round_step(factor * degrees, error * degrees, count) / degrees

    def _focus_step(self, start: Candidate) -> Finding:
        """Find the step that gives the sharpest slices."""

        @cache
        def sharpness(percent: float) -> float:
            return self.focus.measure(start.model.scale_step(1 + percent / 100), start.fit.pose)

        peak = find_peak(sharpness, (6, 3, 1))
        if peak is None or abs(peak) > _MOST_PERCENT:
            return _UNKNOWN_STEP
        is_better = sharpness(round(peak)) > CLEARLY_SHARPER * sharpness(0)
        return Finding("corrected" if is_better else "confirmed", 1.0, 1 + peak / 100, _STEP_ERROR)


def _has_exact_rays(candidate: Candidate, thumbnails: Thumbnails) -> bool:
    pairs = candidate.pairs[np.abs(candidate.pairs.elevation) < 1e-9]
    if not len(pairs):
        return False
    positions = candidate.model.positions(candidate.fit.pose, pairs)
    return bool(thumbnails.in_shadow(pairs.views, positions).mean() > _FEWEST_IN_SHADOW)


def _offset_is_vague(candidate: Candidate) -> bool:
    model, fit = candidate.model, candidate.fit
    pixel = one_pixel_step(model, fit.pose)[model.across]
    return bool(fit.covariance[model.across, model.across] > (_VAGUE * pixel) ** 2)
