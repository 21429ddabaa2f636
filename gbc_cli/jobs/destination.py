"""Where finished slabs go: into an array here, or into a file in `writer.py`."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol, Self

import numpy as np

from gbc_cli.jobs.store import CheckpointRecord, CheckpointStore
from gbc_cli.methods.base import IterationState


class SlabWriter(Protocol):
    """The taker of one worker's finished slabs."""

    def write_slab(self, slices: range, parts: Iterable[np.ndarray], state: IterationState) -> None:
        """Take a slab's values, a few [z, y, x] slices at a time, and its final state."""


class Destination(Protocol):
    """The tomogram in the making, which all the workers share."""

    @property
    def store(self) -> CheckpointStore | None:
        """Where checkpoints are saved, if anywhere."""

    def list_saved_work(self) -> Sequence[CheckpointRecord]:
        """The finished slabs and the checkpoints that there are so far."""

    def open_writer(self) -> AbstractContextManager[SlabWriter]:
        """A writer for one worker. All that it took is safely stored when its block ends."""


class ArrayWriter:
    """A `Destination` in memory, which is its own writer and saves no checkpoints."""

    store = None

    def __init__(self, volume: np.ndarray) -> None:
        self.volume = volume

    def list_saved_work(self) -> Sequence[CheckpointRecord]:
        return ()

    def open_writer(self) -> AbstractContextManager[Self]:
        return nullcontext(self)

    def write_slab(self, slices: range, parts: Iterable[np.ndarray], state: IterationState) -> None:
        start = slices.start
        for part in parts:
            self.volume[start : start + len(part)] = part
            start += len(part)
