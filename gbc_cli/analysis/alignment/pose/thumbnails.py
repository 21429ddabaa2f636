"""Small copies of the frames, held whole for the coarse stages."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.conjugate.images import Reader, binned
from gbc_cli.analysis.conjugate.patches import Images
from gbc_cli.geometry.views import Views

_LONGEST_SIDE = 112
# A circle's views overlap only about the axis, which may be near the detector's side.
_CIRCLE_SIDES = (56, 224)  # along the axis and across it
_SHORTEST_SIDE = 20
_FAINTEST_SHADOW = 0.05  # of the darkest
_CLEAR_SHADOW = 0.15  # the same, for one pixel to stand out from the noise
_BATCH = 32


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """Binned line integrals of some of a scan's views."""

    views: np.ndarray  # their numbers in the scan, in rising order
    binning: np.ndarray  # (2,): stored rows and columns in a pixel; partial bins are left out
    stack: np.ndarray  # [view, row, column]

    @classmethod
    def read(cls, model: DetectorPoseModel, usable: np.ndarray, reader: Reader, most: int) -> Self:
        """Read up to `most` of the model's `pose_views` that the mask `usable` marks."""
        views, model = model.pose_views[usable[model.pose_views]], model.pose_part()
        if model.is_circle:
            views = views[np.unique(np.linspace(0, len(views) - 1, most).round().astype(int))]
        else:  # every n-th view of a helix may leave no conjugate rays
            views = np.sort(np.random.default_rng(0).permutation(views)[:most])
        binning = thumbnail_binning(model)
        stack = np.empty((len(views), *(model.shape // binning)), np.float32)
        for numbers, batch in reader.images(views, binning):
            stack[numbers] = batch
        return cls(views, binning, stack)

    def batches(self) -> Images:
        """The images in batches, as a `Reader` gives them."""
        numbers = np.arange(len(self.stack))
        return [(numbers[n : n + _BATCH], self.stack[n : n + _BATCH]) for n in numbers[::_BATCH]]

    def build_pyramid(self) -> list[Self]:
        """Halve the images again and again. The coarsest come first, and these last."""
        by = np.where(np.array(self.stack.shape[1:]) >= 2 * _SHORTEST_SIDE, 2, 1)
        if by.max() == 1:
            return [self]
        halved = np.concatenate([binned(batch, by) for _, batch in self.batches()])
        return [*type(self)(self.views, self.binning * by, halved).build_pyramid(), self]

    def in_shadow(self, views: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Whether the sample lies at both of each pair's stored positions, (pairs, 2, 2)."""
        pixels = np.clip(positions // self.binning, 0, np.subtract(self.stack.shape[1:], 1))
        values = self.stack[views, *np.moveaxis(pixels.astype(int), -1, 0)]
        return np.asarray(values.min(axis=1) > _CLEAR_SHADOW * np.quantile(self.stack[::8], 0.999))

    def bin_views(self, stored: Views) -> Views:
        """Convert the views of the stored images to those of the thumbnails."""
        rows, columns = self.binning * self.stack.shape[1:]
        return stored.cropped(range(rows), range(columns)).binned(tuple(self.binning.tolist()))


def thumbnail_binning(model: DetectorPoseModel) -> np.ndarray:
    """The binning of rows and columns that makes a frame a thumbnail."""
    sides = _CIRCLE_SIDES[:: 1 if model.stored_across else -1]
    return -(-np.array(model.shape) // (sides if model.is_circle else _LONGEST_SIDE))


class Shadow:
    """A mask of where the object is in each view. Rays through air alone tell nothing."""

    def __init__(self, thumbnails: Thumbnails) -> None:
        stack = maximum_filter(thumbnails.stack, (1, 3, 3))
        self._binning = thumbnails.binning
        self._mask = stack >= _FAINTEST_SHADOW * np.quantile(stack, 0.999)

    def holds(self, pairs: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Whether either view of each pair has the object near its position."""
        pixel = np.clip(positions // self._binning, 0, np.subtract(self._mask.shape[1:], 1))
        rows, columns = np.moveaxis(pixel.astype(int), -1, 0)
        return self._mask[pairs, rows, columns].any(axis=1)
