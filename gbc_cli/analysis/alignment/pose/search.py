"""Coarse to fine, for each sense of rotation and travel until the images rule it out."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np

from gbc_cli.analysis.alignment.pose.fit import Fit, fit
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.sweep import centred, swept
from gbc_cli.analysis.alignment.pose.thumbnails import Shadow, pyramid, thumbnail_binning
from gbc_cli.analysis.conjugate.pairs import Pairs, binned_positions, clear_of_edges
from gbc_cli.analysis.conjugate.patches import Images, Patches
from gbc_cli.errors import InputError

log = logging.getLogger(__name__)

_FEWEST_PAIRS = 200
_COARSE_PAIRS = 6000
_REFINEMENT = 3  # from one binning to the next, where each costs a pass over the frames
_MOST_CUTS = 6
_HOPELESS = 2.0  # by which a mismatch exceeds the least, as a share of that
_CANDIDATES = 4  # for each pair that is wanted, as many miss the object
_LEAST_OVERLAP = 7  # pixels on the narrower side of the axis, for images to be of use


class Sense(NamedTuple):
    """Whether each is the reverse of what is configured."""

    rotation: bool
    travel: bool


_SENSES = [Sense(False, False), Sense(False, True), Sense(True, False), Sense(True, True)]


@dataclass(frozen=True, eq=False)
class Estimate:
    sense: Sense
    mounting: DetectorPoseModel
    pairs: Pairs  # in random order
    fit: Fit
    binning: np.ndarray  # of the images that it was fitted to

    def at(self, pose: np.ndarray) -> Self:
        return replace(self, fit=Fit.unknown(pose))


def search(
    configured: DetectorPoseModel,
    pose: np.ndarray,
    read: Callable[[np.ndarray], Images],
    most_pairs: int,
) -> list[Estimate]:
    """One for each sense that fits the images, the nearest to the configured one first.

    `read` makes a pass over the frames at a given binning, leaving out partial bins.
    """
    senses = [each for each in _SENSES if not (each.travel and configured.is_circle)]
    mountings = {sense: configured.reversed(*sense) for sense in senses}
    few = min(_COARSE_PAIRS, most_pairs // 4)
    _check_pairs(configured, pose)
    binning = thumbnail_binning(configured)
    levels = pyramid(binning, list(read(binning)))
    refine = partial(_refined, Shadow(*_stacked(levels[0])))

    stack = _stacked(levels[-1 if configured.is_circle else 0])
    guesses = [swept(mountings[sense], pose, few, *stack) for sense in senses]
    _, start = min(guesses, key=itemgetter(0))
    del stack
    wanted, unknown = _CANDIDATES * most_pairs, Fit.unknown(start)
    estimates = [
        Estimate(sense, mountings[sense], mountings[sense].facing(start, wanted), unknown, binning)
        for sense in senses
    ]
    across = configured.stored_across
    overlap = min(axis := configured.axis(start), configured.shape[across] - 1 - axis)
    levels[:-1] = [each for each in levels[:-1] if overlap / each[0][across] >= _LEAST_OVERLAP]
    by, images = levels[0]
    estimates = refine(estimates, by, images.__iter__, few // 2)
    for level, (by, images) in enumerate(levels):
        # From one start, so that no sense is ruled out only because its fit went astray.
        start = _best(estimates).pose
        estimates = refine([each.at(start) for each in estimates], by, images.__iter__, few)
        # On the coarsest images a good fit may yet be far from its best.
        estimates = plausible(estimates, margin=0.1 if level else 1.0)
    estimates = plausible(refine(estimates, by, images.__iter__, most_pairs // len(estimates)))
    del levels, images

    while binning.max() > 1 and estimates[0].fit.informed and not estimates[0].fit.astray:
        binning = np.maximum(1, np.rint(binning / _REFINEMENT).astype(int))
        finer = refine(estimates, binning, partial(read, binning), most_pairs // len(estimates))
        finer = plausible(finer)
        if finer[0].sense == estimates[0].sense and finer[0].fit.spread > estimates[0].fit.spread:
            # These pixels hold more noise than detail.
            return [each for each in estimates if any(each.sense == f.sense for f in finer)]
        estimates = finer
    return estimates


def _check_pairs(mounting: DetectorPoseModel, pose: np.ndarray) -> None:
    count = len(mounting.facing(centred(mounting, pose), _FEWEST_PAIRS))
    if count < _FEWEST_PAIRS:
        remedy = "an arc beyond 180°" if mounting.is_circle else "a wider cone"
        raise InputError(
            f"aligning needs {_FEWEST_PAIRS} lines measured twice, by pairs of views that each "
            f"have the other's source in their cone, and this scan has {count}; it takes more "
            f"views, or {remedy}"
        )


def _stacked(level: tuple[np.ndarray, Images]) -> tuple[np.ndarray, np.ndarray]:
    binning, images = level
    return binning, np.concatenate([batch for _, batch in images])


def _refined(
    shadow: Shadow,
    estimates: list[Estimate],
    binning: np.ndarray,
    images: Callable[[], Images],
    most_pairs: int,
) -> list[Estimate]:
    """Cut patches for all the senses in one pass, and again for those that outran theirs."""
    latest, moving = {each.sense: each for each in estimates}, estimates
    for _ in range(_MOST_CUTS):
        lines = [_lines(each, binning, shadow, most_pairs) for each in moving]
        views = np.concatenate([pairs.views for pairs, _ in lines])
        patches = Patches.cut(images(), views, np.concatenate([at for _, at in lines]))
        for each, (pairs, _) in zip(moving, lines, strict=True):
            own, patches = patches[: pairs.views.size], patches[pairs.views.size :]
            pose, mounting = each.fit.pose, each.mounting
            found = Fit.unknown(pose)
            if len(pairs) >= _FEWEST_PAIRS / 4:
                found = fit(mounting, pose, pairs, own, binning)
            latest[each.sense] = Estimate(each.sense, mounting, each.pairs, found, binning)
            log.debug("binned %d × %d, %s: %s", *binning, each.sense, found)
        hopeful = plausible(list(latest.values()), margin=_HOPELESS)
        if not (moving := [each for each in hopeful if not (each.fit.settled or each.fit.astray)]):
            break
    return list(latest.values())


def _lines(
    estimate: Estimate, binning: np.ndarray, shadow: Shadow, most: int
) -> tuple[Pairs, np.ndarray]:
    """Pairs whose line crosses the object and is clear of the edges, and its binned positions."""
    pairs, mounting = estimate.pairs[: _CANDIDATES * most], estimate.mounting
    positions = mounting.positions(estimate.fit.pose, pairs)
    binned = binned_positions(positions, binning)
    inside = clear_of_edges(binned, mounting.shape // binning)
    chosen = np.flatnonzero(inside & shadow.holds(pairs.views, positions))[:most]
    return pairs[chosen], binned[chosen]


def _best(estimates: list[Estimate]) -> Fit:
    return min((each.fit for each in estimates), key=lambda fit: fit.mismatch)


def plausible(estimates: list[Estimate], margin: float = 0.1) -> list[Estimate]:
    """Those whose mismatch is not both clearly and by that margin worse than the least."""
    best = _best(estimates)

    def ruled_out(fit: Fit) -> bool:
        error = np.hypot(fit.mismatch_error, best.mismatch_error)
        return bool(fit.mismatch - best.mismatch > max(margin * best.mismatch, 5 * error))

    return [each for each in estimates if not ruled_out(each.fit)]
