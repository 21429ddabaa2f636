"""Every view's displacement and the detector's pose together, from coarse images to fine."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gbc_cli.analysis.alignment.motion import gauge
from gbc_cli.analysis.alignment.motion.equations import (
    SAMPLE,
    SHIFTS,
    SPOT,
    UNKNOWNS,
    NormalEquations,
)
from gbc_cli.analysis.alignment.motion.lines import LinearisedPairs
from gbc_cli.analysis.alignment.pose.fit import PoseFit, fit_pose
from gbc_cli.analysis.alignment.pose.model import (
    TO_AXIS,
    DetectorPoseModel,
    pixels_per_unit,
    scale_source_distance,
)
from gbc_cli.analysis.conjugate.pairs import bin_positions, clear_of_edges
from gbc_cli.analysis.conjugate.patches import Images, Patches
from gbc_cli.geometry.views import Views
from gbc_cli.scan.motion import displace_views

log = logging.getLogger(__name__)

_COARSEST, _SHORTEST_SIDE, _REFINEMENT = 9, 30, 3  # of the binning
_FEWEST_PAIRS_PER_VIEW = 4
_WELL_SEEN = 0.3  # of the usual number of pairs
_FAINTEST_SHADOW = 0.05  # of the darkest
_MOST_CUTS, _MOST_STEPS = 3, 5
_SETTLED = 0.04  # pixels of the images in hand, r.m.s.
_OUTRUN = 0.02  # the share of samples that may leave their patches
_SIGNIFICANT = 3.0  # times what noise would explain
_NEGLIGIBLE = 0.1  # pixels, r.m.s.
_SHARP = 0.8  # for a pixel
_PAIRS_FOR_POSE = 30_000
# Standard deviations in pixels: of a pose that is free, and of one that is held.
_FREE, _HELD = 5.0, 1e-6
# To start from: in pixels of the images in hand, and for the beam in line integrals.
_GUESS = np.array([0.5, 0.5, 0.5, 0.3, 0.3, 0.01])


class MotionTracker:
    """A fit of every view's displacement, with up to `most` pairs of conjugate rays.

    `read` makes a pass over every view of the model, at a given binning.
    """

    _lines: LinearisedPairs

    def __init__(
        self,
        model: DetectorPoseModel,
        pose: np.ndarray,
        read: Callable[[np.ndarray], Images],
        most: int,
    ) -> None:
        self._mounting, self._read, self._most = model, read, most
        self._pairs = model.find_pairs(pose, 2 * most)[: 2 * most]
        self._axes = view_axes(model.straight)
        self._pixel = float(np.linalg.norm(self._axes[0, 0]))
        self._unknowns, self._prior = np.zeros((len(self._axes), UNKNOWNS)), np.zeros(UNKNOWNS)
        self._pose, self._first_pose, self._pose_spread = pose, pose, np.full(len(pose), _FREE)
        self.pixels = 0.0  # by which a view's image has been moved, r.m.s.
        self.moved = False  # by enough to be sure of, and to matter

    def is_still(self, binning: np.ndarray) -> bool:
        """Whether one pass at that binning rules out any motion."""
        if not self._cut_patches(binning):
            return False
        # A movement beyond the reach of one fit would show in the differences.
        if self._lines.sharpness() * self._pixel * binning.max() < _SHARP:
            return False
        self._iterate(steps=2, afresh=True)
        return not self.moved

    def run(self) -> bool:
        """Fit the motion from coarse images to fine. Return whether there were enough pairs."""
        top = min(max(min(self._mounting.shape) // _SHORTEST_SIDE, 1), _COARSEST)
        levels = np.geomspace(top, 1, 1 + math.ceil(math.log(top, _REFINEMENT) - 1e-9)).round()
        sharpest = 0.0
        for by in levels.astype(int):
            for _ in range(_MOST_CUTS):
                if not self._cut_patches(np.full(2, by)):
                    return bool(self._prior.any())
                if self._lines.sharpness() < sharpest / 2:
                    return True  # these pixels hold more noise than detail
                self._iterate(afresh=True)
                if self._lines.outrun < _OUTRUN:
                    break
            sharpest = max(sharpest, self._lines.sharpness())
        return True

    def refit_pose(self) -> PoseFit:
        """Fit the pose with the views where they were found, allowing for what drift mimics."""
        lines, some, sure = self._lines, _PAIRS_FOR_POSE, self._sure
        pairs, patches = lines.pairs[:some], lines.patches[: 2 * some]
        found = fit_pose(self._displaced_model(), self._pose, pairs, patches, lines.binning)
        stated = self._mounting.straight.source[sure]
        found.pose[TO_AXIS] = gauge.distance_error(stated, self._sources[sure])
        # What is slow on the stage is fast in the scanner, and the other way round.
        shifts = self._shifts[:, 0]
        shifts = np.c_[shifts, np.matvec(self._axes, shifts) / self._pixel]
        doubt = gauge.drift_covariance(self._mounting[sure], shifts[sure])
        return replace(found, covariance=found.covariance + doubt)

    def fit_shifts(self, pose: np.ndarray) -> np.ndarray:
        """Fit the (views, 2, 3) shifts of sources and detectors, in mm, with this pose held."""
        held = np.append(pose[:TO_AXIS], self._pose[TO_AXIS])
        self._lines = self._lines.moved(np.zeros_like(self._shifts), held - self._pose)
        self._pose = self._first_pose = held
        self._pose_spread[:TO_AXIS] = _HELD
        self._iterate()
        stated, shifts = (
            scale_source_distance(self._mounting.straight, pose[TO_AXIS]).source,
            self._shifts,
        )
        registered = gauge.register_sources(self._sources, stated, self._sure)
        shifts += (registered - stated - shifts[:, 0])[:, None]
        return np.asarray(shifts * (self._counts > 0)[:, None, None])

    @property
    def binning(self) -> np.ndarray:
        """The binning of the images that were fitted last."""
        return self._lines.binning

    @property
    def _shifts(self) -> np.ndarray:
        both = np.vecmat(self._unknowns[:, SAMPLE], self._axes)
        spot = np.vecmat(self._unknowns[:, SPOT], self._axes[:, :2])
        return np.stack([both + spot, both], axis=1)

    @property
    def _sources(self) -> np.ndarray:
        return scale_source_distance(self._displaced_model().straight, self._pose[TO_AXIS]).source

    @property
    def _counts(self) -> np.ndarray:
        return np.bincount(self._lines.pairs.views.ravel(), minlength=len(self._axes))

    @property
    def _sure(self) -> np.ndarray:
        """The views that see enough of the object to be placed well."""
        counts = self._counts
        return np.flatnonzero(counts >= _WELL_SEEN * np.average(counts, weights=counts))

    def _displaced_model(self) -> DetectorPoseModel:
        return replace(
            self._mounting, straight=displace_views(self._mounting.straight, self._shifts)
        )

    def _cut_patches(self, binning: np.ndarray) -> bool:
        """Cut patches at that binning. Return whether there were enough pairs.

        The first cut takes every pair, to find those that cross the object.
        """
        model, first = self._displaced_model(), not self._prior.any()
        at = bin_positions(model.positions(self._pose, self._pairs), binning)
        clear = clear_of_edges(at, model.shape // binning)
        chosen = np.flatnonzero(clear)[: None if first else self._most]
        if len(chosen) <= _FEWEST_PAIRS_PER_VIEW * len(np.unique(self._pairs.views)):
            return False
        if not first:
            del self._lines  # to make room
        pairs = self._pairs[chosen]
        patches = Patches.cut(self._read(binning), pairs.views, at[chosen])
        if first:
            darkest = np.abs(patches.pixels.reshape(len(pairs), -1).max(axis=1))
            crossing = darkest >= _FAINTEST_SHADOW * np.quantile(darkest, 0.999)
            self._pairs = self._pairs[np.delete(np.arange(len(at)), chosen[~crossing])]
            kept = np.flatnonzero(crossing)[: self._most // 2]
            pairs, patches = pairs[kept], patches[np.add.outer(2 * kept, [0, 1]).ravel()]
        self._lines = LinearisedPairs.of(model, self._pose, pairs, patches, binning)
        return True

    def _iterate(self, steps: int = _MOST_STEPS, *, afresh: bool = False) -> None:
        by = self._lines.binning.max()
        if afresh:  # finer pixels may show what the last have ruled out
            self._prior[SHIFTS] += (by * _GUESS[SHIFTS]) ** 2
            self._prior[-1] += _GUESS[-1] ** 2
        leverage = pixels_per_unit(self._lines.by_pose[:2000]) * by
        for _ in range(steps):
            equations = self._linearise(leverage)
            self._prior = equations.learn_prior(self._unknowns, self._prior)
            pose = (self._pose - self._first_pose) * leverage
            step, pose = equations.solve(self._unknowns, self._prior, pose, self._pose_spread**2)

            before, pose = self._shifts, pose / leverage
            self._unknowns, self._pose = self._unknowns + step, self._pose + pose
            self._lines = self._lines.moved(self._shifts - before, pose)
            self.pixels, times = equations.measure_evidence(self._unknowns, self._prior)
            self.moved = times > _SIGNIFICANT and self.pixels > _NEGLIGIBLE
            log.debug("binned %d: motion of %.3f px, %.1f times chance", by, self.pixels, times)
            if equations.measure_evidence(step, self._prior)[0] < _SETTLED * by:
                break
            del equations

    def _linearise(self, leverage: np.ndarray) -> NormalEquations:
        differences, by_ray, by_pose = self._lines.sample()
        views, together = self._lines.pairs.views, by_ray[:, ::-1] - by_ray
        differences += (self._unknowns[views, -1] @ [1, -1]).astype(np.float32)
        by_view, axes = np.empty((len(views), 2, UNKNOWNS), np.float32), self._axes[views]
        by_view[..., SAMPLE] = np.einsum("psij,psj->psi", axes, together)
        alone = together + self._lines.depth * by_ray
        by_view[..., SPOT] = np.einsum("psij,psj->psi", axes[:, :, :2], alone)
        by_view[..., -1] = [1, -1]
        by_pose /= leverage
        return NormalEquations(views, len(self._axes), differences, by_view, by_pose)


def view_axes(views: Views) -> np.ndarray:
    """Each view's three axes as rows, (views, 3, 3), as long as a pixel on the rotation axis."""
    axes = np.stack([views.u, views.v, np.cross(views.u, views.v)], axis=1)
    to_detector = np.median(np.linalg.norm(views.centre - views.source, axis=1))
    pixel = np.mean(views.pitch) * np.hypot(*views.source[:, :2].T).max() / to_detector
    return np.asarray(pixel * axes / np.linalg.norm(axes, axis=2, keepdims=True), np.float32)
