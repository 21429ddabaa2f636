"""Frames from disk to the ideal detector, a batch at a time, read while the last is computed."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from gbc_cli.backends.base import Array, Backend, Preparation
from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames
from gbc_cli.methods.sampling import Sampling
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.scan.truncation import ContinuedSampling, Continuer
from gbc_cli.system import machine
from gbc_cli.system.progress import progress

# The numbers of some views, and their weighted images on the ideal detector.
Batches = Generator[tuple[np.ndarray, Array], None, None]


def frame_dtype(frames: Frames) -> np.dtype:
    """What frames are read as."""
    return np.dtype(np.uint16 if np.can_cast(frames.dtype, np.uint16) else np.float32)


class Stream:
    """Holds two batches of frames and one of images, however many views there are.

    It reads on as many `threads` as a back end on the host computes with, unless told otherwise.
    """

    def __init__(
        self,
        frames: Frames,
        correction: Correction,
        sampling: Sampling,
        backend: Backend,
        batch: int,
        threads: int | None = None,
    ) -> None:
        self.frames, self.correction = frames, correction
        self.sampling, self.backend, self.batch = sampling, backend, batch
        self.threads = threads or getattr(backend, "workers", None) or machine.allowed_cores()
        self.repaired: Array = 0  # pixels, in the latest pass

    def __call__(self, label: str, views: np.ndarray, rows: np.ndarray | None = None) -> Batches:
        """Images of the given views: whole, or else each with only its range of ideal `rows`."""
        sampling, backend, size = self.sampling, self.backend, max(1, min(self.batch, len(views)))
        detector, weights, continuer = sampling.detector, sampling.weights, None
        if isinstance(sampling, ContinuedSampling):
            detector, continuer = sampling.measured, Continuer(sampling, backend, size)
            weights = np.ones(detector.shape, np.float32)
        how = sampling.rectification
        how = how if rows is None else how.restricted(rows, detector.shape[1])
        preparation = Preparation(self.correction, how, weights)
        buffer = backend.allocate_images(size, detector)

        self.repaired = 0
        batches = self._read(views, how.stored_rows, size)
        with closing(batches), progress(label, len(views)) as advance:
            for numbers, frames in batches:
                images = buffer[: len(frames)]
                self.repaired += backend.prepare(frames, numbers, preparation, images)
                yield numbers, continuer(images, how.ideal_rows[numbers]) if continuer else images
                advance(len(frames))

    def _read(self, views: np.ndarray, stored_rows: np.ndarray, size: int) -> Batches:
        shape, dtype = (size, *self.frames.shape[1:]), frame_dtype(self.frames)
        buffers = [self.backend.allocate_frames(shape, dtype) for _ in range(2)]

        def read(start: int) -> tuple[np.ndarray, np.ndarray]:
            numbers, frames = views[start : start + size], buffers[start // size % 2]

            def read_one(place: int) -> None:
                rows = slice(*stored_rows[numbers[place]].tolist())
                self.frames.read(int(numbers[place]), rows, frames[place, rows])

            ReaderPool(self.threads).spread(read_one, len(numbers))
            return numbers, frames[: len(numbers)]

        with ThreadPoolExecutor(1, "gbc-reader") as reader:
            ahead = reader.submit(read, 0)
            for start in range(0, len(views), size):
                batch, ahead = ahead.result(), reader.submit(read, start + size)
                yield batch
