"""The stream that takes frames from the disk to a method's images, a batch at a time.

read → correct, bin, resample and weight (in one call of the back end) → each stage in turn
"""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Protocol

import numpy as np

from gbc_cli.backends.base import Array, Backend, Preparation
from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.stages import Batch, Pipeline
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.system import machine
from gbc_cli.system.progress import progress

Batches = Generator[Batch, None, None]


class ImageSource(Protocol):
    """Where the engine gets its images: a `Stream`, or something that stands in for one."""

    backend: Backend
    repaired: Array  # the count of pixels that were repaired in the latest pass

    def read_batches(
        self, label: str, views: np.ndarray, rows: np.ndarray | None = None
    ) -> Batches:
        """Yield the images of these views, in order. Each batch is valid until the next.

        `label` is for the progress bar. `rows` is (all views, 2): the range of each image's rows
        that is needed, by default all of them.
        """


def frame_dtype(frames: Frames) -> np.dtype:
    """The type that frames are read as."""
    return np.dtype(np.uint16 if np.can_cast(frames.dtype, np.uint16) else np.float32)


class Stream:
    """The images of a scan's frames. One batch is read while the last is computed on.

    It holds two batches of frames, and one of images for each stage, however many views there are.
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
        """`threads` read the frames: by default as many as a back end on the host computes with."""
        self.frames, self.correction = frames, correction
        self.sampling, self.backend, self.batch = sampling, backend, batch
        threads = threads or getattr(backend, "workers", None) or machine.allowed_cores()
        self.readers = ReaderPool(threads)
        self.repaired: Array = 0

    def read_batches(
        self, label: str, views: np.ndarray, rows: np.ndarray | None = None
    ) -> Batches:
        sampling, backend, detector = self.sampling, self.backend, self.sampling.measured_detector
        self.repaired = 0
        if not (planned := sampling.split(views, self.batch)):
            return
        rectification = sampling.rectification
        if rows is not None:
            rectification = rectification.restricted(rows, detector.shape[1])
        # Rows that are to be extended are weighted afterwards.
        weights = np.ones(detector.shape, np.float32) if sampling.truncation else sampling.weights
        preparation = Preparation(self.correction, rectification, weights)
        pipeline = Pipeline(backend, sampling.stages)
        buffer = backend.allocate_images(max(len(numbers) for numbers, _ in planned), detector)

        stored = self._read_ahead([numbers for numbers, _ in planned], rectification.stored_rows)
        with closing(stored), progress(label, len(views)) as advance:
            for (numbers, neighbours), frames in zip(planned, stored, strict=True):
                images = buffer[: len(numbers)]
                self.repaired += backend.prepare(frames, numbers, preparation, images)
                valid_rows = rectification.ideal_rows[numbers]
                yield pipeline.apply(Batch(numbers, images, valid_rows, neighbours))
                advance(len(numbers) - neighbours)

    def _read_ahead(
        self, batches: list[np.ndarray], stored_rows: np.ndarray
    ) -> Generator[np.ndarray, None, None]:
        """Yield the frames of each batch, while a thread reads the next into a second buffer."""
        shape, dtype = (max(map(len, batches)), *self.frames.shape[1:]), frame_dtype(self.frames)
        buffers = [self.backend.allocate_frames(shape, dtype) for _ in batches[:2]]
        with ThreadPoolExecutor(1, "gbc-reader") as reader:
            ahead = reader.submit(self._read_frames, batches[0], stored_rows, buffers[0])
            for index, numbers in enumerate(batches[1:], 1):
                frames = ahead.result()
                ahead = reader.submit(self._read_frames, numbers, stored_rows, buffers[index % 2])
                yield frames
            yield ahead.result()

    def _read_frames(
        self, numbers: np.ndarray, stored_rows: np.ndarray, buffer: np.ndarray
    ) -> np.ndarray:
        def read_frame(place: int) -> None:
            rows = slice(*stored_rows[numbers[place]].tolist())
            self.frames.read(int(numbers[place]), rows, buffer[place, rows])

        self.readers.spread(read_frame, len(numbers))
        return buffer[: len(numbers)]
