"""Frames as line integrals, binned but not resampled, so that they owe nothing to a geometry."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.backends.correction import Correction
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.io.frames import Frames
from gbc_cli.methods.sampling import Sampling
from gbc_cli.scan.stream import Stream


@dataclass(frozen=True, eq=False)
class Reader:
    frames: Frames
    correction: Correction
    backend: Backend
    batch: int

    def stream(self, sampling: Sampling) -> Stream:
        return Stream(self.frames, self.correction, sampling, self.backend, self.batch)

    def images(
        self, views: np.ndarray, binning: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Of some views in rising order, numbered among themselves. Partial bins are left out."""
        stream = self.stream(self._untouched(*binning.tolist()))
        for numbers, images in stream("reading, binned {} × {}".format(*binning), views):
            yield np.searchsorted(views, numbers), self.backend.download(images).copy()

    def _untouched(self, by_row: int, by_column: int) -> Sampling:
        count, rows, columns = self.frames.shape
        shape = (rows // by_row, columns // by_column)
        same, ones = np.tile(np.eye(3), (count, 1, 1)), np.ones(count)
        return Sampling(
            IdealViews(np.zeros((count, 3)), same, ones, ones, True, VoxelWeight.NONE),
            IdealDetector(shape, (1, 1), (0, 0)),
            Rectification(
                binning=(by_row, by_column),
                homography=same,
                sideways=np.zeros(count, bool),
                aligned=np.ones(count, bool),
                stored_rows=np.tile([0, rows], (count, 1)),
                ideal_rows=np.tile([0, shape[0]], (count, 1)),
            ),
            np.ones(shape, np.float32),
        )


def binned(batch: np.ndarray, by: np.ndarray) -> np.ndarray:
    rows, columns = batch.shape[1:] // by * by
    parts = [batch[:, r : rows : by[0], c : columns : by[1]] for r, c in np.ndindex(*by)]
    return np.asarray(sum(parts) / len(parts)) if len(parts) > 1 else batch
