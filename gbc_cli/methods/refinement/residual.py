"""The residual of a refinement pass, a batch of views at a time."""

import math
from functools import cached_property

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.methods.refinement.extent import FADE
from gbc_cli.methods.refinement.voxels import Voxels
from gbc_cli.methods.reprojection import Reprojection, find_enclosed_rows
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.stages import Batch

_JUDGED_COLUMNS = np.s_[4::8]  # the size of the residual is judged from these alone


class Residual:
    """m − A S x: the measured images m, less the projection A of the sharpened volume S x."""

    def __init__(self, sampling: Sampling, backend: Backend, voxels: Voxels, x: Array) -> None:
        self.sampling, self.backend, self.voxels, self.x = sampling, backend, voxels, x
        # The sums of squares of m and of the residual, over the rays that cross nothing but the
        # volume. Each view has its own, so that the totals depend on neither threads nor batches.
        self.squares = backend.xp.zeros((len(sampling.views), 2), np.float32)
        self._predicted: Array = ()

    @cached_property
    def _reprojection(self) -> Reprojection:
        """Made at first use, since a checkpoint may yet fill x."""
        voxels = self.voxels
        radius = voxels.radius + 2 * voxels.grid.spacing[1]  # sharpening spreads the values
        return Reprojection(
            self.sampling, self.backend, voxels.sharpen(self.x), voxels.grid, radius
        )

    def subtract(self, batch: Batch) -> Array:
        """Subtract the weighted A S x from a batch, and return it. It is zero beyond their rows."""
        backend, voxels, count = self.backend, self.voxels, len(batch.numbers)
        if len(self._predicted) < count:
            self._predicted = ()  # frees its memory first
            self._predicted = backend.allocate_images(count, self.sampling.detector)
        by_row = backend.xp.zeros((count, 2, self.sampling.detector.shape[0]), np.float32)
        rows = slice(int(batch.rows[:, 0].min()), int(batch.rows[:, 1].max()))
        judged = batch.images[:, rows, _JUDGED_COLUMNS]

        by_row[:, 0, rows] = (judged * judged).sum(axis=2)
        self._reprojection.apply(backend, batch, self._predicted[:count])
        by_row[:, 1, rows] = (judged * judged).sum(axis=2)

        faded = FADE * voxels.grid.spacing[0]
        bottom, top = voxels.grid.axis(0)[[0, -1]] + [faded, -faded]
        enclosed = find_enclosed_rows(self.sampling, voxels.support, bottom, top, batch.numbers)
        by_row *= backend.upload(enclosed[:, None].astype(np.float32))
        own = count - batch.neighbours
        self.squares[backend.upload(batch.numbers[:own])] = by_row[:own].sum(axis=2)
        return self._predicted[:count]

    def totals(self) -> list[float]:
        """The sums of squares |m|² and |m − A S x|², over the views so far."""
        return [math.fsum(column) for column in self.backend.download(self.squares).T.tolist()]
