"""A scan's true geometry: its directions, the detector's pose, and each view's own place."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gbc_cli.analysis.alignment.budget import AlignmentBudget
from gbc_cli.analysis.alignment.findings import DIRECTIONS, PARAMETERS, Findings, Movement, Reversal
from gbc_cli.analysis.alignment.motion.tracking import MotionTracker
from gbc_cli.analysis.alignment.pose.fit import PoseFit
from gbc_cli.analysis.alignment.pose.model import (
    TO_AXIS,
    DetectorPoseModel,
    pixels_per_unit,
    scale_source_distance,
)
from gbc_cli.analysis.alignment.pose.search import (
    Candidate,
    Directions,
    keep_plausible,
    search_poses,
)
from gbc_cli.analysis.alignment.pose.verdict import Finding, judge_parameters
from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.analysis.conjugate.patches import Images
from gbc_cli.geometry.views import Views
from gbc_cli.scan.motion import displaced

log = logging.getLogger(__name__)

_MOST_CORRECTED = 0.1  # of the source's distance; more is a slip, not an imprecision
_POOR = 0.1  # of the mismatch; twice that on a circle, whose rays only nearly coincide
# Standard errors. A circle has fewer parameters to exceed them by chance.
_SIGNIFICANT, _SIGNIFICANT_ON_A_CIRCLE = 4.0, 3.0


def find_geometry(
    described: DetectorPoseModel,
    pose: np.ndarray,
    configured: Directions,
    usable: np.ndarray,
    reader: Reader,
    budget: AlignmentBudget,
) -> tuple[Findings, Views]:
    """Estimate the geometry. Also return the straight views, moved to their true places."""
    usable = np.flatnonzero(usable)
    # At random, as every n-th view of a helix may leave no conjugate rays.
    chosen = np.sort(np.random.default_rng(0).permutation(usable)[: budget.views])
    candidates = search_poses(described[chosen], pose, partial(reader.images, chosen), budget.pairs)
    tracking = described[usable], partial(reader.images, usable), budget
    motion, tracker = _track_motion(candidates[0], *tracking)
    if tracker and len(candidates) > 1:
        del tracker  # to make room
        candidates = _compare_without_motion(candidates, *tracking)
        motion, tracker = _track_motion(candidates[0], *tracking)
    best, model = candidates[0], described.reversed(*candidates[0].directions)
    fit = tracker.refit_pose() if tracker else best.fit

    found, true = _judge_pose(best, fit, pose)
    # Any object with an outline settles the offset. Failing that, no finding is to be trusted.
    trusted = found[model.across].status != "undetermined" and not fit.diverged
    if not trusted:
        found = [finding.withdrawn() for finding in found]
    if not trusted or abs(true[TO_AXIS]) > _MOST_CORRECTED:
        motion = Movement("undetermined")
    distance = _judge_distance(model.straight, found[TO_AXIS])
    error = distance.value / distance.configured - 1
    views = scale_source_distance((model if trusted else described).straight, error)

    if tracker and motion.status == "corrected":
        shifts = np.zeros((len(views), 2, 3))
        shifts[usable] = tracker.fit_shifts(np.append(true[:TO_AXIS], error))
        views = displaced(views, shifts)

    _warn_of_poor_fit(fit, trusted, model.is_circle)
    senses = {
        key: _judge_direction(
            key, configured[index], [each.directions[index] for each in candidates], trusted
        )
        for index, key in enumerate(DIRECTIONS)
    }
    if model.is_circle:
        senses["reverse_travel"] = Reversal("undetermined", configured.travel)
    detector = dict(zip(PARAMETERS, found[:TO_AXIS], strict=True))
    circle = model.is_circle
    return Findings(detector, senses, distance, motion, fit.pairs, fit.mismatch, circle), views


def _track_motion(
    best: Candidate,
    described: DetectorPoseModel,
    read: Callable[[np.ndarray], Images],
    budget: AlignmentBudget,
) -> tuple[Movement, MotionTracker | None]:
    """Look for motion. The tracker is returned only if it has found some."""
    model = described.reversed(*best.directions)
    if model.is_circle or best.fit.diverged or not best.fit.informative:
        return Movement("undetermined"), None
    tracker = MotionTracker(model, best.fit.pose, read, budget.pairs_for_motion // 2)
    if not tracker.is_still(best.binning):
        tracker = MotionTracker(model, best.fit.pose, read, budget.pairs_for_motion)
        if not tracker.run():
            return Movement("undetermined"), None
    if tracker.moved:
        return Movement("corrected", tracker.pixels), tracker
    return Movement("confirmed", tracker.pixels), None


def _compare_without_motion(
    candidates: list[Candidate],
    described: DetectorPoseModel,
    read: Callable[[np.ndarray], Images],
    budget: AlignmentBudget,
) -> list[Candidate]:
    """Compare the directions again with the motion undone, since it can hide a wrong one."""
    steadied = []
    for each in candidates:
        model = described.reversed(*each.directions)
        tracker = MotionTracker(model, each.fit.pose, read, budget.pairs_for_motion // 2)
        if not tracker.run():
            return candidates
        steadied.append(replace(each, fit=tracker.refit_pose(), binning=tracker.binning))
    if len({tuple(each.binning) for each in steadied}) > 1:  # coarser pixels always agree more
        return candidates
    kept = [each.directions for each in keep_plausible(steadied)]
    return [each for each in candidates if each.directions in kept]


def _judge_pose(
    best: Candidate, fit: PoseFit, configured: np.ndarray
) -> tuple[list[Finding], np.ndarray]:
    """Judge each parameter, in pixels and degrees. Also return the pose that they come to."""
    row, column = best.model.straight.pitch
    units = np.array([column, row, *np.radians([1, 1, 1]), 1])
    slopes = best.model.derivatives(fit.pose, best.pairs[:1000], list(range(len(units))))
    covariance = fit.covariance / np.outer(units, units)
    significant = _SIGNIFICANT_ON_A_CIRCLE if best.model.is_circle else _SIGNIFICANT
    leverage = pixels_per_unit(slopes) * units
    found = judge_parameters(
        configured / units, fit.pose / units, covariance, leverage, significant
    )
    return found, units * [finding.value for finding in found]


def _warn_of_poor_fit(fit: PoseFit, trusted: bool, circle: bool) -> None:
    if not trusted:
        log.warning(
            "no pose makes the conjugate rays agree, so nothing is aligned. If the sample shows in "
            "the frames, check that the geometry's rows are in the frames' order, that its units "
            "and distances are right, and projections.transpose"
        )
    elif fit.mismatch > _POOR * (1 + circle):
        log.warning(
            "conjugate rays still differ by %.0f %%. Unless the frames are that noisy, the beam "
            "flickered (see corrections.drift), the sample changed or the geometry has another "
            "fault",
            100 * fit.mismatch,
        )


def _judge_direction(key: str, configured: bool, fitting: list[bool], trusted: bool) -> Reversal:
    """Judge one direction. `fitting` says of each plausible candidate whether it reverses it."""
    if not (trusted and fitting[0]):
        return Reversal("confirmed" if trusted and not any(fitting) else "undetermined", configured)
    log.warning(
        "the direction of %s is opposite to the config's, or else the images are mirrored "
        "%s. No projections can tell which: the two tomograms are mirror images. If the "
        "handedness matters, check it on a known object",
        *DIRECTIONS[key],
    )
    return Reversal("corrected", not configured)


def _judge_distance(views: Views, error: Finding) -> Finding:
    """Turn the relative error of the source's distance into a finding in mm, and warn of it."""
    old = float(np.median(np.hypot(*views.source[:, :2].T)))
    found = Finding(error.status, old, old * (1 + error.estimate), old * error.uncertainty)
    if error.status != "corrected":
        return found
    if abs(error.value) > _MOST_CORRECTED:
        log.warning(
            "source_to_axis fits best at about %.4g mm, too far from %.4g mm to be corrected. "
            "Check it, source_to_detector, the pixel size and the unit of the heights",
            found.estimate,
            old,
        )
        return replace(found, status="undetermined")
    size, attenuation = ("wider", "lower") if error.value > 0 else ("narrower", "higher")
    log.warning(
        "source_to_axis is corrected from %.5g mm to %.5g mm, which changes the scale: the sample "
        "comes out %.2f %% %s, and its attenuation as much %s. That takes the logged heights, "
        "source_to_detector and the pixel size as right",
        old,
        found.estimate,
        100 * abs(error.value),
        size,
        attenuation,
    )
    return found
