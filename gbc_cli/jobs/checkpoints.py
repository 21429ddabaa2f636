"""Saving accumulators now and then, and restoring them when a job is resumed."""

import logging
import math
import shutil
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.errors import GbcError
from gbc_cli.jobs.memory import SLICES_PER_COPY, download_slices
from gbc_cli.jobs.store import CheckpointRecord, CheckpointStore, Kind
from gbc_cli.methods.base import Accumulator, IterationState
from gbc_cli.methods.stages import Batch
from gbc_cli.parallel.communicator import Communicator

log = logging.getLogger(__name__)

# Accumulators are saved at first this often, and ever more rarely as the job turns out to be long.
SECONDS_BETWEEN_SAVES = (30.0, 600.0)
_WORK_FOR_EACH_SAVE = 25  # as a multiple of the time that a save takes
_BYTES_A_SECOND = 300e6  # until a save has been timed


class CheckpointedAccumulator:
    """An accumulator that knows which views it holds, and so can be saved and restored."""

    def __init__(
        self,
        accumulator: Accumulator,
        backend: Backend,
        view_count: int,
        slices: range = range(0),
        state: IterationState | None = None,
    ) -> None:
        """`view_count` is the scan's. A global accumulator has no slices and no state."""
        self.accumulator, self.backend, self.slices = accumulator, backend, slices
        self.state = state or IterationState()
        self.holds = np.zeros(view_count, bool)
        self._restored_from: list[Path] = []

    @property
    def count(self) -> int:
        """The number of values in its volumes."""
        return sum(math.prod(volume.shape) for volume in self.accumulator.volumes)

    def add(self, batch: Batch) -> None:
        self.accumulator.add(batch)
        self.holds[batch.numbers[: len(batch.numbers) - batch.neighbours]] = True

    def restore(self, record: CheckpointRecord) -> None:
        """Add a saved accumulator to this one."""
        if record.size != 4 * self.count:
            raise GbcError(f"{record.path} does not fit this job; delete it and pass --resume")
        offset = 0
        for volume in self.accumulator.volumes:
            for start in range(0, len(volume), SLICES_PER_COPY):
                part = volume[start : start + SLICES_PER_COPY]
                part += self.backend.upload(record.read(offset, part.shape))
                offset += part.size
        self.holds[record.views] = True
        self._restored_from.append(record.path)

    def save(self, store: CheckpointStore) -> None:
        """Save it in place of the records that it already includes."""
        volumes = self.accumulator.volumes
        kind = Kind.SLAB_SUMS if self.slices else Kind.GLOBAL_SUMS
        views = np.flatnonzero(self.holds)
        with store.start_record(kind, self.count, self.slices, views, self.state) as record:
            for part in chain.from_iterable(download_slices(self.backend, v) for v in volumes):
                record.write(part)
        if self.slices:
            store.remove(kind, self.slices, but=record.path)
        for older in self._restored_from:
            older.unlink(missing_ok=True)
        self._restored_from = [record.path]


class Checkpointer:
    """The keeper of one worker's checkpoints. With no store, it saves nothing.

    `saved` is what the store held at the start, which is the same for every worker.
    """

    def __init__(
        self, store: CheckpointStore | None = None, saved: Sequence[CheckpointRecord] = ()
    ) -> None:
        self.store, self.saved = store, saved
        self._started = self._last_save = time.monotonic()
        self._seconds_a_byte = 1 / _BYTES_A_SECOND

    def restore_global(self, total: CheckpointedAccumulator, comm: Communicator) -> list[int]:
        """Restore this worker's part of the global sums. Returns the views that all now hold."""
        records = _choose_disjoint(each for each in self.saved if each.kind == Kind.GLOBAL_SUMS)
        for record in records[comm.rank :: comm.size]:
            total.restore(record)
        return [view for record in records for view in record.views]

    def save_global(self, sums: Sequence[np.ndarray], views: np.ndarray) -> None:
        """Save the complete global sums, in place of every worker's part."""
        if not self.store:
            return
        count = sum(volume.size for volume in sums)
        with self.store.start_record(Kind.GLOBAL_SUMS, count, views=views) as record:
            for volume in sums:
                record.write(volume)
        self.store.remove(Kind.GLOBAL_SUMS, but=record.path)

    def find_slab(self, slices: range) -> CheckpointRecord | None:
        """The latest checkpoint of a slab."""
        own = [each for each in self.saved if each.kind == Kind.SLAB_SUMS and each.slices == slices]
        return max(own, key=lambda record: (record.state.passes, len(record.views)), default=None)

    def save_if_due(self, totals: Sequence[CheckpointedAccumulator], workers: int) -> None:
        """Save accumulators if it is time, but never fail for that or take the output's room."""
        store, began = self.store, time.monotonic()
        size = 4 * sum(total.count for total in totals)
        if not store or began - self._last_save < self._interval(size):
            return
        if shutil.disk_usage(store.folder).free - store.reserved >= size * workers:
            try:
                for total in reversed(totals):
                    total.save(store)
            except GbcError as error:
                if not isinstance(error.__cause__, OSError):
                    raise
                log.warning("going on without a checkpoint: %s", str(error))
            self._seconds_a_byte = (time.monotonic() - began) / size
        self._last_save = time.monotonic()

    def _interval(self, size: int) -> float:
        shortest, longest = SECONDS_BETWEEN_SAVES
        patience = min(max((time.monotonic() - self._started) / 4, shortest), longest)
        return max(patience, _WORK_FOR_EACH_SAVE * size * self._seconds_a_byte)


def _choose_disjoint(records: Iterable[CheckpointRecord]) -> list[CheckpointRecord]:
    """The largest records that share no view.

    A run may have died between saving a sum and removing those that it replaces.
    """
    chosen: list[CheckpointRecord] = []
    counted: set[int] = set()
    for record in sorted(records, key=lambda record: -len(record.views)):
        if counted.isdisjoint(record.views):
            chosen.append(record)
            counted.update(record.views)
    return chosen
