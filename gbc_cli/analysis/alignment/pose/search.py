"""The search for a pose from coarse images to fine, in each direction until it is ruled out."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np

from gbc_cli.analysis.alignment.pose.first_guess import centre_axis, guess_offset
from gbc_cli.analysis.alignment.pose.fit import PoseFit, fit_pose
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import Shadow, build_pyramid, thumbnail_binning
from gbc_cli.analysis.conjugate.pairs import Pairs, bin_positions, clear_of_edges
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


class Directions(NamedTuple):
    """The directions of rotation and travel, each true if it is opposite to the config's."""

    rotation: bool
    travel: bool


_ALL_DIRECTIONS = [
    Directions(False, False),
    Directions(False, True),
    Directions(True, False),
    Directions(True, True),
]


@dataclass(frozen=True, eq=False)
class Candidate:
    """One choice of directions, with the pose that fits it best."""

    directions: Directions
    model: DetectorPoseModel
    pairs: Pairs  # in random order
    fit: PoseFit
    binning: np.ndarray  # of the images that it was fitted to

    def at(self, pose: np.ndarray) -> Self:
        """The same candidate, to be fitted afresh from that pose."""
        return replace(self, fit=PoseFit.unknown(pose))


def search_poses(
    configured: DetectorPoseModel,
    pose: np.ndarray,
    read: Callable[[np.ndarray], Images],
    most_pairs: int,
) -> list[Candidate]:
    """Fit a pose in each choice of directions. Return those that fit, the configured first.

    `read` makes a pass over the frames at a given binning, leaving out partial bins.
    """
    options = [each for each in _ALL_DIRECTIONS if not (each.travel and configured.is_circle)]
    models = {directions: configured.reversed(*directions) for directions in options}
    few = min(_COARSE_PAIRS, most_pairs // 4)
    _check_pairs(configured, pose)
    binning = thumbnail_binning(configured)
    levels = build_pyramid(binning, list(read(binning)))
    refine = partial(_refine, Shadow(*_stack(levels[0])))

    stack = _stack(levels[-1 if configured.is_circle else 0])
    guesses = [guess_offset(models[directions], pose, few, *stack) for directions in options]
    _, start = min(guesses, key=itemgetter(0))
    del stack
    wanted, unknown = _CANDIDATES * most_pairs, PoseFit.unknown(start)
    candidates = [
        Candidate(
            directions,
            models[directions],
            models[directions].find_pairs(start, wanted),
            unknown,
            binning,
        )
        for directions in options
    ]
    across = configured.stored_across
    axis = configured.axis(start)
    overlap = min(axis, configured.shape[across] - 1 - axis)
    levels[:-1] = [each for each in levels[:-1] if overlap / each[0][across] >= _LEAST_OVERLAP]
    by, images = levels[0]
    candidates = refine(candidates, by, images.__iter__, few // 2)
    for level, (by, images) in enumerate(levels):
        # From one start, so that no direction is ruled out only because its fit diverged.
        start = _best_fit(candidates).pose
        candidates = refine([each.at(start) for each in candidates], by, images.__iter__, few)
        # On the coarsest images a good fit may yet be far from its best.
        candidates = keep_plausible(candidates, margin=0.1 if level else 1.0)
    candidates = keep_plausible(
        refine(candidates, by, images.__iter__, most_pairs // len(candidates))
    )
    del levels, images

    while binning.max() > 1 and candidates[0].fit.informative and not candidates[0].fit.diverged:
        binning = np.maximum(1, np.rint(binning / _REFINEMENT).astype(int))
        finer = refine(candidates, binning, partial(read, binning), most_pairs // len(candidates))
        finer = keep_plausible(finer)
        if (
            finer[0].directions == candidates[0].directions
            and finer[0].fit.log_variance > candidates[0].fit.log_variance
        ):
            # These pixels hold more noise than detail.
            return [
                each for each in candidates if any(each.directions == f.directions for f in finer)
            ]
        candidates = finer
    return candidates


def _check_pairs(model: DetectorPoseModel, pose: np.ndarray) -> None:
    count = len(model.find_pairs(centre_axis(model, pose), _FEWEST_PAIRS))
    if count < _FEWEST_PAIRS:
        remedy = "an arc beyond 180°" if model.is_circle else "a wider cone"
        raise InputError(
            f"aligning needs {_FEWEST_PAIRS} conjugate rays, from pairs of views that each "
            f"have the other's source in their cone, and this scan has {count}; it takes more "
            f"views, or {remedy}"
        )


def _stack(level: tuple[np.ndarray, Images]) -> tuple[np.ndarray, np.ndarray]:
    binning, images = level
    return binning, np.concatenate([batch for _, batch in images])


def _refine(
    shadow: Shadow,
    candidates: list[Candidate],
    binning: np.ndarray,
    images: Callable[[], Images],
    most_pairs: int,
) -> list[Candidate]:
    """Fit every candidate at one binning, in one pass over the images.

    Those whose pose leaves their patches get new ones in a further pass.
    """
    latest, moving = {each.directions: each for each in candidates}, candidates
    for _ in range(_MOST_CUTS):
        lines = [_choose_pairs(each, binning, shadow, most_pairs) for each in moving]
        views = np.concatenate([pairs.views for pairs, _ in lines])
        patches = Patches.cut(images(), views, np.concatenate([at for _, at in lines]))
        for each, (pairs, _) in zip(moving, lines, strict=True):
            own, patches = patches[: pairs.views.size], patches[pairs.views.size :]
            pose, model = each.fit.pose, each.model
            found = PoseFit.unknown(pose)
            if len(pairs) >= _FEWEST_PAIRS / 4:
                found = fit_pose(model, pose, pairs, own, binning)
            latest[each.directions] = Candidate(each.directions, model, each.pairs, found, binning)
            log.debug("binned %d × %d, %s: %s", *binning, each.directions, found)
        hopeful = keep_plausible(list(latest.values()), margin=_HOPELESS)
        moving = [each for each in hopeful if not (each.fit.settled or each.fit.diverged)]
        if not moving:
            break
    return list(latest.values())


def _choose_pairs(
    candidate: Candidate, binning: np.ndarray, shadow: Shadow, most: int
) -> tuple[Pairs, np.ndarray]:
    """Choose pairs that cross the object and avoid the edges, with their binned positions."""
    pairs, model = candidate.pairs[: _CANDIDATES * most], candidate.model
    positions = model.positions(candidate.fit.pose, pairs)
    binned = bin_positions(positions, binning)
    inside = clear_of_edges(binned, model.shape // binning)
    chosen = np.flatnonzero(inside & shadow.holds(pairs.views, positions))[:most]
    return pairs[chosen], binned[chosen]


def _best_fit(candidates: list[Candidate]) -> PoseFit:
    return min((each.fit for each in candidates), key=lambda fit: fit.mismatch)


def keep_plausible(candidates: list[Candidate], margin: float = 0.1) -> list[Candidate]:
    """Drop the candidates whose mismatch is clearly, and by that margin, above the least."""
    best = _best_fit(candidates)

    def ruled_out(fit: PoseFit) -> bool:
        error = np.hypot(fit.mismatch_error, best.mismatch_error)
        return bool(fit.mismatch - best.mismatch > max(margin * best.mismatch, 5 * error))

    return [each for each in candidates if not ruled_out(each.fit)]
