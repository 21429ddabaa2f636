"""Sums over views, saved in the journal now and then, and taken up again."""

import logging
import math
import shutil
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.errors import GbcError
from gbc_cli.jobs.journal import Entry, Journal
from gbc_cli.jobs.memory import SLICES_A_COPY, host_slices
from gbc_cli.methods.base import Piece, State, Sum
from gbc_cli.parallel.communicator import Communicator

log = logging.getLogger(__name__)

# Sums are saved at first this often, and ever more rarely as the job turns out to be long.
SECONDS_BETWEEN_SAVES = (30.0, 600.0)
_WORK_FOR_EACH_SAVE = 25  # as a multiple of the time that a save takes
_BYTES_A_SECOND = 300e6  # until a save has been timed

AnySum = TypeVar("AnySum", bound=Sum)


class Tally(Generic[AnySum]):
    """A sum, and which views it holds. A shared one has no slices."""

    def __init__(self, empty: AnySum, backend: Backend, views: int, slices: range = range(0)):
        self.sum, self.backend, self.slices = empty, backend, slices
        self.holds = np.zeros(views, bool)
        self.saved: list[Path] = []

    @property
    def count(self) -> int:
        return sum(math.prod(volume.shape) for volume in self.sum.volumes)

    def take_up(self, entry: Entry) -> None:
        if entry.size != 4 * self.count:
            raise GbcError(f"{entry.path} does not fit this job; delete it and pass --resume")
        with entry.reader() as read:
            for volume in self.sum.volumes:
                for start in range(0, len(volume), SLICES_A_COPY):
                    part = volume[start : start + SLICES_A_COPY]
                    part += self.backend.upload(read(part.shape))
        self.holds[entry.views] = True
        self.saved.append(entry.path)

    def save(self, journal: Journal) -> None:
        newer = journal.save(
            "backprojection" if self.slices else "coarse",
            chain.from_iterable(host_slices(self.backend, volume) for volume in self.sum.volumes),
            self.count,
            slices=self.slices,
            views=np.flatnonzero(self.holds),
            state=getattr(self.sum, "state", {}),
        )
        for older in self.saved:
            older.unlink(missing_ok=True)
        self.saved = [newer]


class Checkpoints:
    """Of one worker. `entries` is what the journal held at the start, the same for the whole team.

    With no journal, nothing is saved.
    """

    def __init__(self, journal: Journal | None = None, entries: Sequence[Entry] = ()) -> None:
        self.journal, self.entries = journal, entries
        self._started = self._saved = time.monotonic()
        self._seconds_a_byte = 1 / _BYTES_A_SECOND

    def restore_shared(self, tally: Tally[Sum], comm: Communicator) -> list[int]:
        """Take up this worker's part of what was saved. Returns the views that the team holds."""
        earlier = _disjoint(entry for entry in self.entries if entry.kind == "coarse")
        for entry in earlier[comm.rank :: comm.size]:
            tally.take_up(entry)
        return [view for entry in earlier for view in entry.views]

    def save_shared(self, sums: Sequence[np.ndarray], views: np.ndarray) -> None:
        if self.journal:
            whole = self.journal.save("coarse", sums, sum(each.size for each in sums), views=views)
            self.journal.clear("coarse", but=whole)

    def state_of(self, slices: range) -> State:
        entry = self._furthest(slices)
        return dict(entry.state) if entry else {}

    def restore_piece(self, tally: Tally[Piece]) -> None:
        if entry := self._furthest(tally.slices):
            tally.take_up(entry)

    def save_if_due(self, tallies: Sequence[Tally[Any]], workers: int) -> None:
        """The job can do without this, so it must not fail for it or take the output's room."""
        journal, began, size = self.journal, time.monotonic(), 4 * sum(t.count for t in tallies)
        if not journal or began - self._saved < self._interval(size):
            return
        if shutil.disk_usage(journal.folder).free - journal.reserved >= size * workers:
            try:
                for tally in reversed(tallies):
                    tally.save(journal)
            except GbcError as error:
                if not isinstance(error.__cause__, OSError):
                    raise
                log.warning("going on without a checkpoint: %s", str(error))
            self._seconds_a_byte = (time.monotonic() - began) / size
        self._saved = time.monotonic()

    def _interval(self, size: int) -> float:
        shortest, longest = SECONDS_BETWEEN_SAVES
        patience = min(max((time.monotonic() - self._started) / 4, shortest), longest)
        return max(patience, _WORK_FOR_EACH_SAVE * size * self._seconds_a_byte)

    def _furthest(self, slices: range) -> Entry | None:
        own = (e for e in self.entries if e.kind == "backprojection" and e.slices == slices)
        return max(own, key=lambda e: (e.state.get("pass", 0), len(e.views)), default=None)


def _disjoint(entries: Iterable[Entry]) -> list[Entry]:
    """A run may have died between saving a sum and removing those that it replaces."""
    chosen: list[Entry] = []
    counted: set[int] = set()
    for entry in sorted(entries, key=lambda entry: -len(entry.views)):
        if counted.isdisjoint(entry.views):
            chosen.append(entry)
            counted.update(entry.views)
    return chosen
