"""Frames as line integrals, binned but not resampled, so that they owe nothing to a geometry."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames
from gbc_cli.methods.sampling import Sampling
from gbc_cli.scan.stream import Stream


@dataclass(frozen=True, eq=False)
class Reader:
    """A scan's frames with their correction, read in batches on one back end."""

    frames: Frames
    correction: Correction
    backend: Backend
    batch: int

    def stream(self, sampling: Sampling) -> Stream:
        return Stream(self.frames, self.correction, sampling, self.backend, self.batch)

    def images(
        self, views: np.ndarray, binning: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the images of some views in rising order, numbered among themselves.

        Each batch is their numbers and [view, row, column] line integrals. Partial bins are left
        out.
        """
        stream = self.stream(Sampling.as_measured(self.frames.shape, tuple(binning.tolist())))
        for batch in stream.read_batches("reading, binned {} × {}".format(*binning), views):
            yield np.searchsorted(views, batch.numbers), self.backend.download(batch.images).copy()


def binned(batch: np.ndarray, by: np.ndarray) -> np.ndarray:
    """The means of [view, row, column] images over whole bins of `by` rows and columns."""
    rows, columns = batch.shape[1:] // by * by
    parts = [batch[:, r : rows : by[0], c : columns : by[1]] for r, c in np.ndindex(*by)]
    return np.asarray(sum(parts) / len(parts)) if len(parts) > 1 else batch
