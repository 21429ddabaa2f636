"""Geometries tried on reconstructed slices, where conjugate rays cannot decide between them."""

import logging
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.residuals import build_coarse, measure_residuals
from gbc_cli.analysis.sample_slice import find_sample_height
from gbc_cli.analysis.sharpness import measure_sharpness
from gbc_cli.backends.base import Backend
from gbc_cli.config.reconstruction import Reconstruction, Refine
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid

log = logging.getLogger(__name__)

_SLICES = 12  # a wrong direction moves what is off the mid-plane to a neighbouring slice
_MOST_ACROSS = 160  # voxels
_FEW_PASSES = Reconstruction(method="iterative", refine=Refine(passes=5))
_ITERATED_ACROSS, _ITERATED_VIEWS = 48, 90
_INNER = 0.9  # of the field of view's radius
# The sharpness of one geometry over another's, if it is clearly the better. On the measured scans
# it is 1.07 to 1.4 against a wrong direction, and 1.03 to 1.16 against a step that is 5 % off.
CLEARLY_SHARPER = 1.02


class FocusMeter:
    """A score for any geometry of the thumbnails, which is higher the better it fits.

    It is the sharpness of a thin slab through the sample, which the first geometry fixes. If no
    direct method takes that geometry, it is the inverse of what a few iterations leave unexplained.
    """

    def __init__(self, thumbnails: Thumbnails, backend: Backend, *, may_iterate: bool) -> None:
        self._thumbnails, self._backend = thumbnails, backend
        self._slab: Grid | None = None
        self._scores: dict[int, float] = {}
        self._may_iterate, self.iterates = may_iterate, False

    def measure(self, model: DetectorPoseModel, pose: np.ndarray, mirrored: bool = False) -> float:
        """Measure the score, which is 0 if this geometry cannot be reconstructed.

        `mirrored` says that the sample is upside down, as reversing the travel leaves it.
        """
        views = self._thumbnails.bin_views(model.stored_views(pose))
        key = hash((views.as_rows().tobytes(), mirrored))
        if key in self._scores:
            return self._scores[key]
        settings = _FEW_PASSES if self.iterates else Reconstruction()
        try:
            previews = PreviewReconstructor.of_images(
                self._thumbnails.stack, views, model.trajectory, settings, self._backend
            )
            score = _score_fit(previews) if self.iterates else self._score_slab(previews, mirrored)
        except InputError as error:
            log.debug("a trial geometry cannot be reconstructed: %s", error)
            if self._slab or self.iterates or not self._may_iterate:
                return 0.0
            self.iterates = True
            return self.measure(model, pose)
        log.debug("a score of %.4g at %s, by steps of %.4g°", score, pose[:3], model.angle_step)
        self._scores[key] = score
        return score

    def _score_slab(self, previews: PreviewReconstructor, mirrored: bool) -> float:
        side = -1 if mirrored else 1
        self._slab = self._slab or _choose_slab(previews, side)
        slab = Grid.centred(self._slab.shape, self._slab.spacing, self._slab.centre * [side, 1, 1])
        volume = previews.reconstruct(previews.build_thinned(slab))
        offsets = np.indices(slab.shape[1:]) - (slab.shape[1] - 1) / 2
        return measure_sharpness(volume, np.hypot(*offsets) <= slab.shape[1] / 2)


def _score_fit(previews: PreviewReconstructor) -> float:
    stride = math.ceil(len(previews.views) / _ITERATED_VIEWS)
    views = previews.views[::stride]
    residuals = measure_residuals(previews, build_coarse(previews, _ITERATED_ACROSS, views), views)
    return float(1 / (np.sqrt(np.mean(residuals**2)) + 1e-9))


def _choose_slab(previews: PreviewReconstructor, side: int) -> Grid:
    field = previews.field_of_view
    width = 2 * _INNER * field.radius
    voxel = max(previews.whole.grid.spacing[0], width / _MOST_ACROSS)
    across = max(int(width / voxel), 2)
    slices = int(np.clip(field.height / voxel, 1, _SLICES))
    play = max(field.height - slices * voxel, 0) / 2
    height = np.clip(find_sample_height(previews), field.centre[0] - play, field.centre[0] + play)
    return Grid.centred((slices, across, across), voxel, (side * height, *field.centre[1:]))


def find_peak(sharpness: Callable[[float], float], strides: tuple[int, ...]) -> float | None:
    """Climb from 0 to the sharpest value, by each of these strides in turn.

    Returns None unless the slices are clearly less sharp a first stride to either side of it.
    """
    measure, best = cache(sharpness), 0
    for stride in strides:
        for _ in range(8):
            start, best = best, max((best, best - stride, best + stride), key=measure)
            if best == start:
                break
    sides = [measure(best - strides[0]), measure(best + strides[0])]
    below, peak, above = measure(best - 1), measure(best), measure(best + 1)
    if min(*sides, below, above) == 0 or peak < CLEARLY_SHARPER * max(sides):
        return None
    bend = 2 * peak - below - above
    return best + float(np.clip((above - below) / (2 * bend), -0.5, 0.5)) if bend > 0 else best
