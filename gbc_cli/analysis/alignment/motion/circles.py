"""The drift of a stage from one stacked circle to the next, and within each.

Sources of neighbouring circles see each other near the detector's top and bottom, so their rays are
conjugate, and tie the circles together. Those within a circle give its own centre.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gbc_cli.analysis.alignment.motion.equations import robust_weights
from gbc_cli.analysis.alignment.motion.lines import LinearisedPairs
from gbc_cli.analysis.alignment.motion.tracking import view_axes
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.conjugate.pairs import bin_positions, clear_of_edges
from gbc_cli.analysis.conjugate.patches import Images, Patches
from gbc_cli.scan.motion import displace_views

log = logging.getLogger(__name__)

_SHORTEST_SIDE = 20  # pixels, of the coarsest images
_FEWEST_LINKS = 50  # pairs between two circles
_MOST_CUTS, _MOST_STEPS = 4, 6
_SETTLED = 0.02  # pixels of the images in hand
_OUTRUN = 0.02  # the share of samples that may leave their patches
_BETTER = 1.02  # the mismatch without the drift over that with it
_NEGLIGIBLE = 0.15  # pixels, r.m.s.
_PRIOR = 10.0  # pixels: the standard deviation of a drift, which also holds their mean at zero


class CircleTracker:
    """A fit of each circle's displacement, with the detector's pose held.

    A circle has a shift along the scanner's three axes, a steady change of that shift, a level
    shift of the sample on its stage, and the brightness of its beam. `read` makes a pass over the
    `chosen` views at a given binning.
    """

    def __init__(
        self,
        model: DetectorPoseModel,
        pose: np.ndarray,
        chosen: np.ndarray,
        read: Callable[[np.ndarray], Images],
        most_pairs: int,
    ) -> None:
        self._model, self._pose, self._chosen, self._read = model, pose, chosen, read
        self._pairs = model[chosen].find_pairs(pose, most_pairs)[:most_pairs]
        self._circle, time = np.zeros(len(model.straight), int), np.zeros(len(model.straight))
        for index, views in enumerate(model.circles):
            self._circle[views], time[views] = index, np.linspace(-1, 1, len(views))
        axes = view_axes(model.straight)
        self._pixel = float(np.linalg.norm(axes[0, 0]))
        on_stage = np.broadcast_to(self._pixel * np.eye(3)[:2], (len(axes), 2, 3))
        # (views, 9, 3): the shift in mm that a unit of each unknown makes. The last is the beam's.
        self._basis = np.hstack([axes, time[:, None, None] * axes, on_stage, 0 * axes[:, :1]])
        self._unknowns = np.zeros((len(model.circles), self._basis.shape[1]))
        self._mismatch = 0.0  # the mean size of all the differences
        self.link_differences = np.empty(0)  # the size of each one between two circles

    def list_binnings(self) -> list[int]:
        """The binnings to fit at, the coarsest first."""
        top = max(min(self._model.shape) // _SHORTEST_SIDE, 1)
        return [2**power for power in reversed(range(top.bit_length()))]

    @property
    def shifts(self) -> np.ndarray:
        """(views, 2, 3): the shift of each source and of its detector, in mm."""
        both = np.vecmat(self._unknowns[self._circle], self._basis)
        return np.stack([both, both], axis=1)

    @property
    def pixels(self) -> float:
        """The r.m.s. distance by which a view's image is moved."""
        across_the_beam = np.matvec(self._basis[:, :2], self.shifts[:, 0]) / self._pixel**2
        return float(np.sqrt(np.square(across_the_beam).sum(axis=1).mean()))

    def has_moved(self) -> bool:
        """Whether the drift is large enough to matter, and makes the rays agree better.

        Along a direction in which the sample has no detail, the fit wanders with the noise.
        """
        if self.pixels < _NEGLIGIBLE:
            return False
        still = self._cut_patches(np.ones(2, int), 0 * self.shifts)
        return still is None or np.abs(self._differences(still)).mean() > _BETTER * self._mismatch

    def fit(self, by: int) -> bool:
        """Improve the fit on images binned by that much. Return whether the circles were linked."""
        binning, no_change = np.full(2, by), np.zeros(len(self._model.free))
        for _ in range(_MOST_CUTS):
            if (lines := self._cut_patches(binning, self.shifts)) is None:
                return False
            for _ in range(_MOST_STEPS):
                before = self.shifts
                self._step(lines)
                change = self.shifts - before
                lines = lines.moved(change[self._chosen], no_change)
                if np.abs(change).max() < _SETTLED * by * self._pixel or lines.outrun > _OUTRUN:
                    break
            log.debug("binned %d: drift of %.3f px, mismatch %.4g", by, self.pixels, self._mismatch)
            if lines.outrun <= _OUTRUN:
                break
        return True

    def _cut_patches(self, binning: np.ndarray, shifts: np.ndarray) -> LinearisedPairs | None:
        model = replace(self._model, straight=displace_views(self._model.straight, shifts))
        model = model[self._chosen]
        positions = bin_positions(model.positions(self._pose, self._pairs), binning)
        clear = clear_of_edges(positions, model.shape // binning)
        pairs, circles = self._pairs[clear], self._circle[self._chosen]
        if np.count_nonzero(np.diff(circles[pairs.views])) < _FEWEST_LINKS:
            return None
        patches = Patches.cut(self._read(binning), pairs.views, positions[clear])
        return LinearisedPairs.of(model, self._pose, pairs, patches, binning)

    def _step(self, lines: LinearisedPairs) -> None:
        """Take one step of Gauss-Newton."""
        differences, by_ray = self._differences(lines), lines.sample()[1]
        views = self._chosen[lines.pairs.views]
        circles, by_shift = self._circle[views], by_ray[:, ::-1] - by_ray
        self._mismatch = float(np.abs(differences).mean())
        self.link_differences = np.abs(differences[circles[:, 0] != circles[:, 1]])

        by_unknown = np.matvec(self._basis[views], by_shift)
        by_unknown[..., -1] = [1, -1]
        roots = np.sqrt(robust_weights(differences, np.linalg.norm(by_shift[:, 0], axis=1)))
        jacobian = np.zeros((len(views), *self._unknowns.shape), np.float32)
        for end in (0, 1):
            jacobian[np.arange(len(views)), circles[:, end]] += roots[:, None] * by_unknown[:, end]
        jacobian = jacobian.reshape(len(views), -1)
        information, unknowns = jacobian.T.astype(float) @ jacobian, self._unknowns.ravel()
        slope = (roots * differences) @ jacobian + unknowns / _PRIOR**2
        step = np.linalg.solve(information + np.eye(len(unknowns)) / _PRIOR**2, -slope)
        step /= max(1, np.abs(step).max() / lines.binning.max())  # the slopes hold for a pixel
        self._unknowns = (unknowns + step).reshape(self._unknowns.shape)

    def _differences(self, lines: LinearisedPairs) -> np.ndarray:
        """Each pair's difference, less that of its two circles' beams."""
        circles = self._circle[self._chosen[lines.pairs.views]]
        return np.asarray(lines.sample()[0] + self._unknowns[circles, -1] @ [1, -1])


def track_circles(trackers: list[CircleTracker]) -> list[CircleTracker]:
    """Fit from coarse images to fine, and drop each tracker whose links agree clearly less.

    Returns those that are left, or none if no rays link the circles.
    """
    linked = False
    for by in trackers[0].list_binnings():
        fitted = [tracker.fit(by) for tracker in trackers]
        if not all(fitted):
            continue
        linked = True
        means = np.array([each.link_differences.mean() for each in trackers])
        errors = [
            each.link_differences.std() / len(each.link_differences) ** 0.5 for each in trackers
        ]
        margin = max(0.2 * means.min(), 5 * np.linalg.norm(errors))
        trackers = [
            each for each, mean in zip(trackers, means, strict=True) if mean <= means.min() + margin
        ]
    return trackers if linked else []
