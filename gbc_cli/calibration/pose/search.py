"""Coarse to fine, for each sense of rotation and travel until the images rule it out."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gbc_cli.calibration.pose.fit import Fit, fit
from gbc_cli.calibration.pose.groups import Groups
from gbc_cli.calibration.pose.pairs import Mounting, binned_positions
from gbc_cli.calibration.pose.patches import Images, Patches
from gbc_cli.calibration.pose.sweep import swept
from gbc_cli.calibration.pose.thumbnails import Shadow, pyramid, thumbnail_binning
from gbc_cli.errors import InputError

log = logging.getLogger(__name__)

_FEWEST_PAIRS = 200
_COARSE_PAIRS = 6000
_REFINEMENT = 3  # from one binning to the next, where each costs a pass over the frames
_MOST_CUTS = 6
_REGIONS_A_SIDE = 12


class Sense(NamedTuple):
    """Whether each is the reverse of what is configured."""

    rotation: bool
    travel: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    sense: Sense
    mounting: Mounting
    pairs: np.ndarray  # all that face each other, in random order
    fit: Fit

    def at(self, pose: np.ndarray) -> Self:
        return replace(self, fit=Fit.unknown(pose))


def search(
    mountings: Mapping[Sense, Mounting],
    pose: np.ndarray,
    read: Callable[[np.ndarray], Images],
    most_pairs: int,
) -> list[Estimate]:
    """One for each sense that fits the images, the nearest to the configured one first.

    `read` makes a pass over the frames at a given binning, leaving out partial bins.
    """
    estimates = _paired(mountings, pose)
    binning = thumbnail_binning(estimates[0].mounting.shape)
    levels = pyramid(binning, list(read(binning)))
    by, images = levels[0]
    coarsest = np.concatenate([batch for _, batch in images])
    refine, few = partial(_refined, Shadow(by, coarsest)), min(_COARSE_PAIRS, most_pairs // 4)

    estimates = [e.at(swept(e.mounting, pose, e.pairs[:few], by, coarsest)) for e in estimates]
    estimates = refine(estimates, by, images.__iter__, few // 2)
    for level, (by, images) in enumerate(levels):
        # From one start, so that no sense is ruled out only because its fit went astray.
        start = _best(estimates).pose
        estimates = refine([each.at(start) for each in estimates], by, images.__iter__, few)
        # On the coarsest images a good fit may yet be far from its best.
        estimates = _plausible(estimates, margin=0.1 if level else 1.0)
    estimates = _plausible(refine(estimates, by, images.__iter__, most_pairs // len(estimates)))
    del levels, images

    while binning.max() > 1 and estimates[0].fit.informed:
        binning = np.maximum(1, np.rint(binning / _REFINEMENT).astype(int))
        finer = refine(estimates, binning, partial(read, binning), most_pairs // len(estimates))
        finer = _plausible(finer)
        if finer[0].sense == estimates[0].sense and finer[0].fit.spread > estimates[0].fit.spread:
            # These pixels hold more noise than detail.
            return [each for each in estimates if any(each.sense == f.sense for f in finer)]
        estimates = finer
    return estimates


def _paired(mountings: Mapping[Sense, Mounting], pose: np.ndarray) -> list[Estimate]:
    shuffled = np.random.default_rng(0).permutation
    estimates = [
        Estimate(sense, mounting, shuffled(mounting.facing(pose)), Fit.unknown(pose))
        for sense, mounting in sorted(mountings.items(), key=lambda item: sum(item[0]))
    ]
    if (count := len(estimates[0].pairs)) < _FEWEST_PAIRS:
        raise InputError(
            f"aligning needs {_FEWEST_PAIRS} pairs of views that each have the other's source in "
            f"their cone, and this scan has {count}; it takes more views, or a wider cone"
        )
    return [each for each in estimates if len(each.pairs) >= _FEWEST_PAIRS]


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
        views, positions = map(np.concatenate, zip(*lines, strict=True))
        patches = Patches.cut(images(), views.ravel(), positions.reshape(-1, 2))
        for each, (pairs, at) in zip(moving, lines, strict=True):
            own, patches = patches[: pairs.size], patches[pairs.size :]
            pose, mounting = each.fit.pose, each.mounting
            found = Fit.unknown(pose)
            if len(pairs) >= _FEWEST_PAIRS / 4:
                cells = (at * binning / mounting.shape * _REGIONS_A_SIDE).astype(int)
                regions = (cells @ [_REGIONS_A_SIDE, 1]).min(axis=1)
                motion = mounting.motion(pose, pairs) / binning[:, None]
                found = fit(pose, own, motion, Groups(pairs, regions))
            latest[each.sense] = Estimate(each.sense, mounting, each.pairs, found)
            log.debug("binned %d × %d, %s: %s", *binning, each.sense, found)
        if not (moving := [each for each in latest.values() if not each.fit.settled]):
            break
    return list(latest.values())


def _lines(
    estimate: Estimate, binning: np.ndarray, shadow: Shadow, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs whose line crosses the object and is clear of the edges, and its binned positions."""
    pairs, mounting = estimate.pairs[: 4 * most], estimate.mounting
    positions = mounting.positions(estimate.fit.pose, pairs)
    binned = binned_positions(positions, binning)
    inside = np.all((binned > 2) & (binned < mounting.shape // binning - 3), axis=(1, 2))
    chosen = np.flatnonzero(inside & shadow.holds(pairs, positions))[:most]
    return pairs[chosen], binned[chosen]


def _best(estimates: list[Estimate]) -> Fit:
    return min((each.fit for each in estimates), key=lambda fit: fit.mismatch)


def _plausible(estimates: list[Estimate], margin: float = 0.1) -> list[Estimate]:
    """Those whose mismatch is not both clearly and by that margin worse than the least."""
    best = _best(estimates)

    def ruled_out(fit: Fit) -> bool:
        error = np.hypot(fit.mismatch_error, best.mismatch_error)
        return bool(fit.mismatch - best.mismatch > max(margin * best.mismatch, 5 * error))

    return [each for each in estimates if not ruled_out(each.fit)]
