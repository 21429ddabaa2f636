"""Frames from disk to the ideal detector, a batch at a time, read while the last is computed."""

from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

import numpy as np

from gbc_cli import resources
from gbc_cli.backends.base import Array, Backend, Preparation
from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames, is_encoded
from gbc_cli.methods.sampling import Sampling
from gbc_cli.progress import progress
from gbc_cli.scan.corrections.continuation import ContinuedSampling, Continuer

# The numbers of some views, and their weighted images on the ideal detector.
Batches = Generator[tuple[np.ndarray, Array], None, None]

_COPYING_THREADS = 8  # for frames that need no decoding; more would only wait for each other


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
        self.threads = threads or getattr(backend, "workers", None) or resources.allowed_cores()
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
        buffer = backend.images(size, detector)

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
        buffers = [self.backend.frame_buffer(shape, dtype) for _ in range(2)]
        threads = self.threads if is_encoded(self.frames) else min(self.threads, _COPYING_THREADS)

        def read(waiting: Iterator[tuple[int, int]], frames: np.ndarray) -> None:
            for place, view in waiting:
                rows = slice(*stored_rows[view].tolist())
                self.frames.read(view, rows, frames[place, rows])

        def begin(start: int) -> list[Future[None]]:
            """Each thread takes the next frame that no other has, so they are read in order."""
            waiting = enumerate(views[start : start + size].tolist())
            frames = buffers[start // size % 2]
            return [readers.submit(read, waiting, frames) for _ in range(min(threads, size))]

        with ThreadPoolExecutor(threads, "gbc-reader") as readers:
            ahead = begin(0)
            for start in range(0, len(views), size):
                current, ahead = ahead, begin(start + size)
                for reader in current:
                    reader.result()
                numbers = views[start : start + size]
                yield numbers, buffers[start // size % 2][: len(numbers)]
