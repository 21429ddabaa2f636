"""Frames from disk to the ideal detector, a batch at a time, read while the last is computed."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gbc_cli.backends.base import Array, Backend, Preparation
from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames
from gbc_cli.methods.sampling import Sampling
from gbc_cli.progress import progress

# The numbers of some views, and their weighted images on the ideal detector.
Batches = Generator[tuple[np.ndarray, Array], None, None]


def frame_dtype(frames: Frames) -> np.dtype:
    """What frames are read as."""
    return np.dtype(np.uint16 if np.can_cast(frames.dtype, np.uint16) else np.float32)


class Stream:
    """Holds two batches of frames and one of images, however many views there are."""

    def __init__(
        self,
        frames: Frames,
        correction: Correction,
        sampling: Sampling,
        backend: Backend,
        batch: int,
    ) -> None:
        self.frames, self.correction = frames, correction
        self.sampling, self.backend, self.batch = sampling, backend, batch
        self.repaired: Array = 0  # pixels, in the latest pass

    def __call__(self, label: str, views: np.ndarray, rows: np.ndarray | None = None) -> Batches:
        """Images of the given views: whole, or else each with only its range of ideal `rows`."""
        how = self.sampling.rectification
        if rows is not None:
            how = how.restricted(rows, self.sampling.detector.shape[1])
        return self._batches(label, views, Preparation(self.correction, how, self.sampling.weights))

    def _batches(self, label: str, views: np.ndarray, preparation: Preparation) -> Batches:
        backend, size = self.backend, max(1, min(self.batch, len(views)))
        shape, dtype = (size, *self.frames.shape[1:]), frame_dtype(self.frames)
        buffers = [backend.frame_buffer(shape, dtype) for _ in range(2)]
        images = backend.images(size, self.sampling.detector)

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
