"""A scan's true geometry: its directions, the detector's pose, and each view's own place."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gbc_cli.analysis.alignment.budget import AlignmentBudget
from gbc_cli.analysis.alignment.findings import DIRECTIONS, PARAMETERS, Findings, Movement, Reversal
from gbc_cli.analysis.alignment.motion.circles import CircleTracker, track_circles
from gbc_cli.analysis.alignment.motion.tracking import MotionTracker
from gbc_cli.analysis.alignment.pose.estimate import PoseEstimate, judge_pose, pose_units
from gbc_cli.analysis.alignment.pose.fit import PoseFit
from gbc_cli.analysis.alignment.pose.model import (
    TO_AXIS,
    DetectorPoseModel,
    scale_source_distance,
)
from gbc_cli.analysis.alignment.pose.search import (
    Candidate,
    Directions,
    keep_plausible,
    list_directions,
)
from gbc_cli.analysis.alignment.pose.verdict import Finding
from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.analysis.conjugate.patches import Images
from gbc_cli.geometry.views import Views
from gbc_cli.scan.motion import displace_views

log = logging.getLogger(__name__)

_MOST_CORRECTED = 0.1  # of the source's distance; more is a slip, not an imprecision
_POOR = 0.1  # of the mismatch; twice that on a circle, whose rays only nearly coincide


def find_geometry(
    described: DetectorPoseModel,
    pose: np.ndarray,
    configured: Directions,
    estimate: PoseEstimate,
    usable: np.ndarray,
    reader: Reader,
    budget: AlignmentBudget,
) -> tuple[Findings, Views]:
    """Look for motion, and judge the estimate. Also return the straight views where they were."""
    usable, candidates = np.flatnonzero(usable), estimate.candidates
    motion, tracker, drift = Movement("undetermined"), None, None
    if described.is_stack:
        stack = described.scale_step(estimate.step.value)
        candidates, motion, drift = _track_stack(candidates, stack, pose, usable, reader, budget)
    elif not described.is_circle:
        candidates, motion, tracker = _track_views(candidates, described, usable, reader, budget)
    best, model = candidates[0], described.reversed(*candidates[0].directions)
    fit = tracker.refit_pose() if tracker else best.fit

    found = judge_pose(best, fit, pose)
    true = pose_units(model) * [finding.value for finding in found]
    trusted = found[model.across].status != "undetermined"
    if not trusted or abs(true[TO_AXIS]) > _MOST_CORRECTED:
        motion = Movement("undetermined")
    if trusted:
        model = model.scale_step(estimate.step.value)
    distance = _judge_distance(model.straight, found[TO_AXIS])
    error = distance.value / distance.configured - 1
    views = scale_source_distance((model if trusted else described).straight, error)

    if tracker and motion.status == "corrected":
        shifts = np.zeros((len(views), 2, 3))
        shifts[usable] = tracker.fit_shifts(np.append(true[:TO_AXIS], error))
        views = displace_views(views, shifts)
    elif drift is not None:
        views = displace_views(views, drift)

    _warn_of_poor_fit(fit, trusted, best.model.is_circle, has_pairs=estimate.has_rays)
    senses = {
        key: _judge_direction(
            key, configured[index], [each.directions[index] for each in candidates], trusted
        )
        for index, key in enumerate(DIRECTIONS)
    }
    if not any(each.travel for each in list_directions(described)):
        senses["reverse_travel"] = Reversal("undetermined", configured.travel)
    detector = dict(zip(PARAMETERS, found[:TO_AXIS], strict=True))
    step = _step_in_degrees(
        described.pose_part(), estimate.step if trusted else estimate.step.withdrawn()
    )
    pairs = fit.pairs if estimate.has_rays else 0
    findings = Findings(
        detector, senses, distance, motion, pairs, fit.mismatch, model.is_circle, step
    )
    return findings, views


def _track_stack(
    candidates: list[Candidate],
    stack: DetectorPoseModel,
    configured: np.ndarray,
    usable: np.ndarray,
    reader: Reader,
    budget: AlignmentBudget,
) -> tuple[list[Candidate], Movement, np.ndarray | None]:
    """Find the direction of travel of stacked circles, and their drift as (views, 2, 3) shifts."""
    best = candidates[0]
    found = judge_pose(best, best.fit, configured)
    pose = pose_units(stack) * [finding.value for finding in found]
    chosen = np.sort(np.random.default_rng(0).permutation(usable)[: budget.views])
    read = partial(reader.images, chosen)
    trackers = [
        CircleTracker(
            stack.reversed(best.directions.rotation, travel), pose, chosen, read, budget.pairs // 2
        )
        for travel in (False, True)
    ]
    kept = track_circles(trackers) if found[stack.across].status != "undetermined" else []
    travels = [each is trackers[1] for each in kept or trackers]
    candidates = [
        replace(each, directions=each.directions._replace(travel=travel))
        for each in candidates
        for travel in travels
    ]
    if not kept:
        return candidates, Movement("undetermined"), None
    if kept[0].has_moved():
        return candidates, Movement("corrected", kept[0].pixels), kept[0].shifts
    return candidates, Movement("confirmed", kept[0].pixels), None


def _track_views(
    candidates: list[Candidate],
    described: DetectorPoseModel,
    usable: np.ndarray,
    reader: Reader,
    budget: AlignmentBudget,
) -> tuple[list[Candidate], Movement, MotionTracker | None]:
    """Look for each view's own motion, and drop the directions that it had made plausible."""
    tracking = described[usable], partial(reader.images, usable), budget
    motion, tracker = _track_motion(candidates[0], *tracking)
    if tracker and len(candidates) > 1:
        del tracker  # to make room
        candidates = _compare_without_motion(candidates, *tracking)
        motion, tracker = _track_motion(candidates[0], *tracking)
    return candidates, motion, tracker


def _track_motion(
    best: Candidate,
    described: DetectorPoseModel,
    read: Callable[[np.ndarray], Images],
    budget: AlignmentBudget,
) -> tuple[Movement, MotionTracker | None]:
    """Look for motion. The tracker is returned only if it has found some."""
    model = described.reversed(*best.directions)
    if best.fit.diverged or not (best.fit.informative and best.fit.pairs):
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


def _step_in_degrees(described: DetectorPoseModel, factor: Finding) -> Finding | None:
    if not (described.is_circle and described.turns_steadily):
        return None
    step = abs(described.angle_step)
    return Finding(factor.status, step, step * factor.estimate, step * factor.uncertainty)


def _warn_of_poor_fit(fit: PoseFit, trusted: bool, circle: bool, *, has_pairs: bool) -> None:
    if not (trusted or has_pairs):
        log.warning(
            "nothing is aligned: this scan has too few conjugate rays, and its slices do not "
            "settle the centre either. Compare offsets by eye, with gbc sweep --vary "
            "'geometry.detector.offset.horizontal=-2px,0px,2px'"
        )
    elif not trusted:
        log.warning(
            "no pose makes the conjugate rays agree, so nothing is aligned. If the sample shows in "
            "the frames, check that the geometry's rows are in the frames' order, and that its "
            "steps, units and distances are right"
        )
    elif has_pairs and fit.mismatch > _POOR * (1 + circle):
        log.warning(
            "conjugate rays still differ by %.0f %%. Unless the frames are that noisy, the beam "
            "flickered (set corrections.drift), a distance is wrong, or the sample changed (gbc "
            "evaluate --no-reference shows when, and projections.views leaves those frames out)",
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
