"""A scan's true geometry: the senses and the detector's pose, and then each view's own place."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gbc_cli.analysis.alignment.budget import AlignmentBudget
from gbc_cli.analysis.alignment.findings import PARAMETERS, SENSES, Findings, Movement, Reversal
from gbc_cli.analysis.alignment.motion.tracking import Tracker
from gbc_cli.analysis.alignment.pose.fit import Fit
from gbc_cli.analysis.alignment.pose.model import TO_AXIS, DetectorPoseModel, farther, pixels_a_unit
from gbc_cli.analysis.alignment.pose.search import Estimate, Sense, plausible, search
from gbc_cli.analysis.alignment.pose.verdict import Finding, judge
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
    configured: Sense,
    usable: np.ndarray,
    reader: Reader,
    effort: AlignmentBudget,
) -> tuple[Findings, Views]:
    """Also the straight views in their true places."""
    usable = np.flatnonzero(usable)
    # At random, as every n-th view of a helix may leave no two facing each other.
    chosen = np.sort(np.random.default_rng(0).permutation(usable)[: effort.views])
    estimates = search(described[chosen], pose, partial(reader.images, chosen), effort.pairs)
    tracking = described[usable], partial(reader.images, usable), effort
    motion, tracker = _tracked(estimates[0], *tracking)
    if tracker and len(estimates) > 1:
        del tracker  # to make room
        estimates = _plausible_when_steadied(estimates, *tracking)
        motion, tracker = _tracked(estimates[0], *tracking)
    best, mounting = estimates[0], described.reversed(*estimates[0].sense)
    fit = tracker.pose_fit() if tracker else best.fit

    found, true = _judged(best, fit, pose)
    # Any object with an outline settles the offset. Failing that, no finding is to be trusted.
    trusted = found[mounting.across].status != "undetermined" and not fit.astray
    if not trusted:
        found = [finding.withdrawn() for finding in found]
    if not trusted or abs(true[TO_AXIS]) > _MOST_CORRECTED:
        motion = Movement("undetermined")
    distance = _distance(mounting.straight, found[TO_AXIS])
    error = distance.value / distance.configured - 1
    views = farther((mounting if trusted else described).straight, error)

    if tracker and motion.status == "corrected":
        shifts = np.zeros((len(views), 2, 3))
        shifts[usable] = tracker.shifts_for(np.append(true[:TO_AXIS], error))
        views = displaced(views, shifts)

    _warn_of_fit(fit, trusted, mounting.is_circle)
    senses = {
        key: _reversal(key, configured[index], [each.sense[index] for each in estimates], trusted)
        for index, key in enumerate(SENSES)
    }
    if mounting.is_circle:
        senses["reverse_travel"] = Reversal("undetermined", configured.travel)
    detector = dict(zip(PARAMETERS, found[:TO_AXIS], strict=True))
    circle = mounting.is_circle
    return Findings(detector, senses, distance, motion, fit.pairs, fit.mismatch, circle), views


def _tracked(
    best: Estimate,
    described: DetectorPoseModel,
    read: Callable[[np.ndarray], Images],
    effort: AlignmentBudget,
) -> tuple[Movement, Tracker | None]:
    """With the tracker only if it has found motion."""
    mounting = described.reversed(*best.sense)
    if mounting.is_circle or best.fit.astray or not best.fit.informed:
        return Movement("undetermined"), None
    tracker = Tracker(mounting, best.fit.pose, read, effort.pairs_for_motion // 2)
    if not tracker.is_still(best.binning):
        tracker = Tracker(mounting, best.fit.pose, read, effort.pairs_for_motion)
        if not tracker.run():
            return Movement("undetermined"), None
    if tracker.moved:
        return Movement("corrected", tracker.pixels), tracker
    return Movement("confirmed", tracker.pixels), None


def _plausible_when_steadied(
    estimates: list[Estimate],
    described: DetectorPoseModel,
    read: Callable[[np.ndarray], Images],
    effort: AlignmentBudget,
) -> list[Estimate]:
    """Motion can hide a wrong sense, so the senses are compared again with it undone."""
    steadied = []
    for each in estimates:
        mounting = described.reversed(*each.sense)
        tracker = Tracker(mounting, each.fit.pose, read, effort.pairs_for_motion // 2)
        if not tracker.run():
            return estimates
        steadied.append(replace(each, fit=tracker.pose_fit(), binning=tracker.binning))
    if np.ptp(
        [each.binning for each in steadied], axis=0
    ).any():  # coarser pixels always agree more
        return estimates
    senses = [each.sense for each in plausible(steadied)]
    return [each for each in estimates if each.sense in senses]


def _judged(best: Estimate, fit: Fit, configured: np.ndarray) -> tuple[list[Finding], np.ndarray]:
    """In pixels and degrees; and the pose that they come to."""
    row, column = best.mounting.straight.pitch
    units = np.array([column, row, *np.radians([1, 1, 1]), 1])
    slopes = best.mounting.derivatives(fit.pose, best.pairs[:1000], list(range(len(units))))
    covariance = fit.covariance / np.outer(units, units)
    significant = _SIGNIFICANT_ON_A_CIRCLE if best.mounting.is_circle else _SIGNIFICANT
    leverage = pixels_a_unit(slopes) * units
    found = judge(configured / units, fit.pose / units, covariance, leverage, significant)
    return found, units * [finding.value for finding in found]


def _warn_of_fit(fit: Fit, trusted: bool, circle: bool) -> None:
    if not trusted:
        log.warning(
            "no pose makes the facing views agree, so nothing is aligned. If the sample shows in "
            "the frames, check that the geometry's rows are in the frames' order, that its units "
            "and distances are right, and projections.transpose"
        )
    elif fit.mismatch > _POOR * (1 + circle):
        log.warning(
            "facing views still differ by %.0f %%. Unless the frames are that noisy, the beam "
            "flickered (see corrections.drift), the sample changed or the geometry has another "
            "fault",
            100 * fit.mismatch,
        )


def _reversal(key: str, configured: bool, fitting: list[bool], trusted: bool) -> Reversal:
    """`fitting` says, for each estimate that fits, whether it reverses the configured sense."""
    if not (trusted and fitting[0]):
        return Reversal("confirmed" if trusted and not any(fitting) else "undetermined", configured)
    log.warning(
        "the %s is the other way from what is configured, or else the images are mirrored "
        "%s. No projections can tell which: the two tomograms are mirror images. If the "
        "handedness matters, check it on a known object",
        *SENSES[key],
    )
    return Reversal("corrected", not configured)


def _distance(views: Views, error: Finding) -> Finding:
    """From a relative error to millimetres."""
    old = float(np.median(np.hypot(*views.source[:, :2].T)))
    found = Finding(error.status, old, old * (1 + error.estimate), old * error.uncertainty)
    if error.status != "corrected":
        return found
    if abs(error.value) > _MOST_CORRECTED:
        log.warning(
            "source_to_axis fits best at about %.4g mm, too far from %.4g mm to be corrected. "
            "Check it, source_to_detector, the pixel size and the unit of the heights",
            *(found.estimate, old),
        )
        return replace(found, status="undetermined")
    log.warning(
        "source_to_axis is corrected from %.5g mm to %.5g mm, which changes the scale: the sample "
        "comes out %.2f %% %s, and its attenuation as much %s. That takes the logged heights, "
        "source_to_detector and the pixel size as right",
        *(old, found.estimate, 100 * abs(error.value)),
        *(("wider", "lower") if error.value > 0 else ("narrower", "higher")),
    )
    return found
