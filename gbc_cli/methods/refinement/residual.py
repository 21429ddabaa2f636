"""The residual of a refinement pass, a batch of views at a time."""

import math

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.refinement import extent
from gbc_cli.methods.refinement.voxels import Voxels

_COLUMN_STEP = 8  # the size of the residual is judged from these columns alone
_PIXELS_A_TASK = 2**18  # on the CPU; a GPU takes a batch at once


class Residual:
    """m − A S x: the measured images m, less the projection A of the sharpened volume S x."""

    def __init__(self, problem: Problem, backend: Backend, voxels: Voxels, volume: Array) -> None:
        self.problem, self.backend, self.voxels, self.volume = problem, backend, voxels, volume
        # The sums of squares of m and of the residual, over the rays that cross nothing but the
        # volume. Each view has its own, so that the totals depend on neither threads nor batches.
        self.squares = backend.xp.zeros((len(problem.views), 2), np.float32)
        self._enclosed = extent.enclosed_rows(problem, voxels.grid)
        radius = voxels.radius + 2 * voxels.grid.spacing[1]  # sharpening spreads the values
        rays = Rays.of_ideal_views(problem.views, problem.detector, voxels.grid, radius)
        self._projector = Projector(backend, rays)
        self._sharpened: Array = None  # made at first use, as a checkpoint may yet fill the volume
        self._predicted = backend.allocate_images(1, problem.detector)
        self._weights = backend.allocate_images(1, problem.detector)
        self._weights[0] = backend.upload(problem.weights)

    def subtract(self, numbers: np.ndarray, images: Array, rows: np.ndarray) -> Array:
        """Subtract the weighted A S x from the weighted images of those views, and return it.

        `rows` is (views, 2), the start and stop of the rows outside which A S x is zero.
        """
        backend, detector = self.backend, self.problem.detector
        if self._sharpened is None:
            self._sharpened = self.voxels.sharpened(self.volume)
        if len(self._predicted) < len(images):
            self._predicted = None  # frees its memory first
            self._predicted = backend.allocate_images(len(images), detector)
        predicted = self._predicted[: len(images)]
        self._projector.subset(numbers).forward(self._sharpened, predicted)

        row, (first, stop) = np.arange(detector.shape[0]), self._enclosed[numbers].T[..., None]
        enclosed = backend.upload(((first <= row) & (row < stop)).astype(np.float32))
        by_row = backend.xp.zeros((len(images), 2, len(row)), np.float32)
        size = math.ceil(_PIXELS_A_TASK / math.prod(detector.shape))
        size = size if backend.xp is np else len(images)

        def subtract(start: int) -> None:
            some = slice(start, start + size)
            used = slice(int(rows[some, 0].min()), int(rows[some, 1].max()))
            measured, modelled = images[some, used], predicted[some, used]
            judged = measured[:, :, _COLUMN_STEP // 2 :: _COLUMN_STEP]
            by_row[some, 0, used] = (judged * judged).sum(axis=2)
            modelled *= self._weights[:, used]
            measured -= modelled
            by_row[some, 1, used] = (judged * judged).sum(axis=2)

        backend.for_each(subtract, range(0, len(images), size))
        self.squares[backend.upload(numbers)] = (by_row * enclosed[:, None]).sum(axis=2)
        return predicted

    def totals(self) -> list[float]:
        """The sums of squares |m|² and |m − A S x|², over the views so far."""
        return [math.fsum(column) for column in self.backend.download(self.squares).T.tolist()]
