"""Frames from disk to the ideal detector, a batch at a time, read while the last is computed."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gbc_cli.backends.base import Array, Backend, Preparation
from gbc_cli.backends.correction import Correction
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.frames import Frames
from gbc_cli.methods.gbc.inversion import Batch
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.progress import progress

Batches = Generator[Batch, None, None]


def frame_dtype(frames: Frames) -> np.dtype:
    """What frames are read as."""
    return np.dtype(np.uint16 if np.can_cast(frames.dtype, np.uint16) else np.float32)


class Stream:
    """Holds two batches of frames and one of images, however many views there are."""

    def __init__(
        self, frames: Frames, correction: Correction, problem: Problem, backend: Backend, batch: int
    ) -> None:
        self.frames, self.correction = frames, correction
        self.problem, self.backend, self.batch = problem, backend, batch
        self.repaired: Array = 0  # pixels, in the latest pass

    def whole(self, label: str, views: np.ndarray | None = None) -> Batches:
        """Whole images of the given views, by default of every usable one."""
        problem = self.problem
        preparation = Preparation(self.correction, problem.rectification, problem.weights)
        return self._batches(label, problem.usable if views is None else views, preparation)

    def reaching(self, label: str, box: Grid, views: np.ndarray) -> Batches:
        """Only the rows of the given views that reach a box."""
        problem = self.problem
        rows = problem.views.rows_reaching(box, problem.detector)
        rectification = problem.rectification.restricted(rows, problem.detector.shape[1])
        return self._batches(
            label, views, Preparation(self.correction, rectification, problem.weights)
        )

    def _batches(self, label: str, views: np.ndarray, preparation: Preparation) -> Batches:
        backend, size = self.backend, max(1, min(self.batch, len(views)))
        shape, dtype = (size, *self.frames.shape[1:]), frame_dtype(self.frames)
        buffers = [backend.frame_buffer(shape, dtype) for _ in range(2)]
        images = backend.images(size, self.problem.detector)

        def read(start: int) -> tuple[np.ndarray, np.ndarray]:
            numbers = views[start : start + size]
            frames = buffers[start // size % 2][: len(numbers)]
            for frame, view in zip(frames, numbers.tolist(), strict=True):
                rows = slice(*preparation.rectification.stored_rows[view].tolist())
                self.frames.read(view, rows, frame[rows])
            return frames, numbers

        self.repaired = 0
        with ThreadPoolExecutor(1, "gbc-reader") as reader, progress(label, len(views)) as advance:
            ahead = reader.submit(read, 0)
            for start in range(0, len(views), size):
                frames, numbers = ahead.result()
                ahead = reader.submit(read, start + size)
                self.repaired += backend.prepare(
                    frames, numbers, preparation, images[: len(frames)]
                )
                yield numbers, images[: len(frames)]
                advance(len(frames))
