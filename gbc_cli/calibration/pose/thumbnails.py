"""Small copies of the frames, held whole for the coarse stages."""

import numpy as np
from scipy.ndimage import maximum_filter

from gbc_cli.calibration.pose.patches import Images

_LONGEST_SIDE = 112
_SHORTEST_SIDE = 20
_FAINTEST_SHADOW = 0.05  # of the darkest


def thumbnail_binning(shape: tuple[int, int]) -> np.ndarray:
    return -(-np.array(shape) // _LONGEST_SIDE)


def pyramid(binning: np.ndarray, images: Images) -> list[tuple[np.ndarray, Images]]:
    """The images halved again and again, each with its binning. The coarsest come first."""
    _, first = next(iter(images))
    by = np.where(np.array(first.shape[1:]) >= 2 * _SHORTEST_SIDE, 2, 1)
    if by.max() == 1:
        return [(binning, images)]
    halved = [(numbers, _binned(batch, by)) for numbers, batch in images]
    return [*pyramid(binning * by, halved), (binning, images)]


def _binned(batch: np.ndarray, by: np.ndarray) -> np.ndarray:
    rows, columns = batch.shape[1:] // by * by
    parts = [batch[:, r : rows : by[0], c : columns : by[1]] for r, c in np.ndindex(*by)]
    return np.mean(parts, axis=0)


class Shadow:
    """Where the object is in each view. Lines through air alone tell nothing."""

    def __init__(self, binning: np.ndarray, stack: np.ndarray) -> None:
        stack = maximum_filter(stack, (1, 3, 3))
        self._binning, self._mask = binning, stack >= _FAINTEST_SHADOW * np.quantile(stack, 0.999)

    def holds(self, pairs: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Whether either view of each pair has the object near its position."""
        pixel = np.clip(positions // self._binning, 0, np.subtract(self._mask.shape[1:], 1))
        rows, columns = np.moveaxis(pixel.astype(int), -1, 0)
        return self._mask[pairs, rows, columns].any(axis=1)
