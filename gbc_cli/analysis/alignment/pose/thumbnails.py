"""Small copies of the frames, held whole for the coarse stages."""

import numpy as np
from scipy.ndimage import maximum_filter

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.conjugate.images import binned
from gbc_cli.analysis.conjugate.patches import Images

_LONGEST_SIDE = 112
# A circle's views overlap only about the axis, which may be near the detector's side.
_CIRCLE_SIDES = (56, 224)  # along the axis and across it
_SHORTEST_SIDE = 20
_FAINTEST_SHADOW = 0.05  # of the darkest


def thumbnail_binning(model: DetectorPoseModel) -> np.ndarray:
    """The binning of rows and columns that makes a frame a thumbnail."""
    sides = _CIRCLE_SIDES[:: 1 if model.stored_across else -1]
    return -(-np.array(model.shape) // (sides if model.is_circle else _LONGEST_SIDE))


def build_pyramid(binning: np.ndarray, images: Images) -> list[tuple[np.ndarray, Images]]:
    """Halve the images again and again. Return each binning and its images, coarsest first."""
    _, first = next(iter(images))
    by = np.where(np.array(first.shape[1:]) >= 2 * _SHORTEST_SIDE, 2, 1)
    if by.max() == 1:
        return [(binning, images)]
    halved = [(numbers, binned(batch, by)) for numbers, batch in images]
    return [*build_pyramid(binning * by, halved), (binning, images)]


class Shadow:
    """A mask of where the object is in each view. Rays through air alone tell nothing."""

    def __init__(self, binning: np.ndarray, stack: np.ndarray) -> None:
        stack = maximum_filter(stack, (1, 3, 3))
        self._binning, self._mask = binning, stack >= _FAINTEST_SHADOW * np.quantile(stack, 0.999)

    def holds(self, pairs: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Whether either view of each pair has the object near its position."""
        pixel = np.clip(positions // self._binning, 0, np.subtract(self._mask.shape[1:], 1))
        rows, columns = np.moveaxis(pixel.astype(int), -1, 0)
        return self._mask[pairs, rows, columns].any(axis=1)
