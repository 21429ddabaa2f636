"""Geometries tried on reconstructed slices, where conjugate rays cannot decide between them."""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.sample_slice import find_sample_height
from gbc_cli.analysis.sharpness import measure_sharpness
from gbc_cli.backends.base import Backend
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid

log = logging.getLogger(__name__)

_SLICES = 12  # a wrong direction moves what is off the mid-plane to a neighbouring slice
_MOST_ACROSS = 160  # voxels
_INNER = 0.9  # of the field of view's radius
# The sharpness of one geometry over another's, if it is clearly the better. On the measured scans
# it is 1.05 to 1.4 against a wrong direction, and 1.03 to 1.16 against a step that is 5 % off.
CLEARLY_SHARPER = 1.02


class FocusMeter:
    """The sharpness of a thin slab through the sample, under any geometry of the thumbnails.

    The first geometry that can be reconstructed fixes the slab.
    """

    def __init__(self, thumbnails: Thumbnails, backend: Backend) -> None:
        self._thumbnails, self._backend = thumbnails, backend
        self._slab: Grid | None = None

    def measure(self, model: DetectorPoseModel, pose: np.ndarray, mirrored: bool = False) -> float:
        """Measure the sharpness, which is 0 if no method takes this geometry.

        `mirrored` says that the sample is upside down, as reversing the travel leaves it.
        """
        views = self._thumbnails.bin_views(model.stored_views(pose))
        stack, side = self._thumbnails.stack, -1 if mirrored else 1
        try:
            previews = PreviewReconstructor.of_images(stack, views, model.trajectory, self._backend)
            self._slab = self._slab or _choose_slab(previews, side)
            z, y, x = self._slab.centre
            slab = Grid.centred(self._slab.shape, self._slab.spacing, (side * z, y, x))
            volume = previews.reconstruct(previews.build_thinned(slab))
        except InputError as error:
            log.debug("a trial geometry cannot be reconstructed: %s", error)
            return 0.0
        offsets = np.indices(slab.shape[1:]) - (slab.shape[1] - 1) / 2
        sharpness = measure_sharpness(volume, np.hypot(*offsets) <= slab.shape[1] / 2)
        log.debug("sharpness %.4g at %s, by steps of %.4g°", sharpness, pose[:3], model.angle_step)
        return sharpness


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
