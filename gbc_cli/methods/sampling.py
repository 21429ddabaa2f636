"""How a method wants its frames: on an ideal detector, binned to suit the voxels, and weighted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.methods.stages import Stage, TruncationCorrection


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """The recipe by which the stream turns frames into images.

    Each frame is corrected, resampled by `rectification` and multiplied by `weights`. The stages
    follow: the truncation correction, if there is one, and then the filters.
    """

    views: IdealViews  # one for each frame; those that are not usable have no area
    detector: IdealDetector  # of the weighted images, before any filter
    rectification: Rectification
    weights: np.ndarray  # [row, column] of `detector`, float32
    truncation: TruncationCorrection | None = None
    filters: tuple[Stage, ...] = ()
    neighbours: np.ndarray | None = None  # (views,): for each, another that a filter needs with it
    subset_size: int = 1  # no batch ends within a run of this many views

    @classmethod
    def as_measured(
        cls,
        shape: tuple[int, int, int],
        binning: tuple[int, int] = (1, 1),
        *,
        sideways: bool = False,
    ) -> Self:
        """The recipe that leaves the pixels of [view, row, column] frames where they are stored.

        They are only corrected and binned, and bins that are partly empty are left out. Its ideal
        views are placeholders, so the images suit a `Projector`, and not `Backprojection`. With
        `sideways` they are transposed too.
        """
        count, rows, columns = shape
        binned = (rows // binning[0], columns // binning[1])
        if sideways:
            binned = binned[::-1]
        identity, ones = np.tile(np.eye(3), (count, 1, 1)), np.ones(count)
        return cls(
            views=IdealViews(np.zeros((count, 3)), identity, ones, ones, True, VoxelWeight.NONE),
            detector=IdealDetector(binned, (1, 1), (0, 0)),
            rectification=Rectification(
                binning=binning,
                homography=identity,
                sideways=np.full(count, sideways),
                aligned=np.ones(count, bool),
                stored_rows=np.tile([0, rows], (count, 1)),
                ideal_rows=np.tile([0, binned[0]], (count, 1)),
            ),
            weights=np.ones(binned, np.float32),
        )

    @property
    def stages(self) -> tuple[Stage, ...]:
        """All the stages, in order."""
        return (self.truncation, *self.filters) if self.truncation else self.filters

    @property
    def measured_detector(self) -> IdealDetector:
        """The part of `detector` that the frames are resampled on to."""
        return self.truncation.measured if self.truncation else self.detector

    @property
    def filtered_detector(self) -> IdealDetector:
        """The detector of the images that the accumulators are given."""
        return self.filters[-1].detector if self.filters else self.detector

    @property
    def measured_columns(self) -> slice:
        """The columns of `detector` that the frames are resampled on to."""
        return self.truncation.columns if self.truncation else slice(None)

    @property
    def usable(self) -> np.ndarray:
        """The numbers of the views that count."""
        return np.flatnonzero(self.views.area)

    def rows_reaching(self, box: Grid) -> np.ndarray:
        """(views, 2): the first row whose rays reach a box and one past the last; equal if none."""
        return self.views.rows_reaching(box, self.detector)

    def views_with(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of the usable views whose range of these rows is not empty."""
        return np.flatnonzero((rows[:, 0] < rows[:, 1]) & (self.views.area > 0))

    def largest_batch(self, size: int) -> int:
        """The most views that `split` puts in a batch of this size, if the views are in order."""
        size = max(size // self.subset_size, 1) * self.subset_size
        return size if self.neighbours is None else size + 1

    def split(self, views: np.ndarray, size: int) -> list[tuple[np.ndarray, int]]:
        """Cut views into batches of about this size, keeping their order and whole subsets.

        Each batch is the numbers of its views, and how many at their end are only neighbours.
        """
        size = max(size // self.subset_size, 1) * self.subset_size
        batches = []
        for start in range(0, len(views), size):
            own = views[start : start + size]
            more = own[:0] if self.neighbours is None else np.setdiff1d(self.neighbours[own], own)
            batches.append((np.concatenate([own, more]), len(more)))
        return batches
