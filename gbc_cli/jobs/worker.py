"""One worker's part of a reconstruction: a share of the coarse sums, and then its slabs."""

import logging
import math
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from gbc_cli import resources
from gbc_cli.backends.base import Array, Backend
from gbc_cli.errors import GbcError
from gbc_cli.jobs.journal import Entry, Journal, Kind
from gbc_cli.jobs.memory import SLICES_A_COPY, Budget
from gbc_cli.jobs.slabs import assigned_slabs, share_views
from gbc_cli.jobs.team import Team
from gbc_cli.methods.gbc.inversion import CoarseLevels, Inversion, Surroundings
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.scan.stream import Batches, Stream

log = logging.getLogger(__name__)

# Sums are saved at first this often, and ever more rarely as the job turns out to be long.
SECONDS_BETWEEN_SAVES = (30.0, 600.0)
_WORK_FOR_EACH_SAVE = 25  # as a multiple of the time that a save takes
_BYTES_A_SECOND = 300e6  # until a save has been timed

# Takes finished slices of the output: their numbers, and their values a few at a time.
Deliver = Callable[[range, Iterator[np.ndarray]], object]


def host_slices(backend: Backend, volume: Array) -> Iterator[np.ndarray]:
    for start in range(0, len(volume), SLICES_A_COPY):
        yield backend.download(volume[start : start + SLICES_A_COPY])


def report_repairs(stream: Stream, team: Team) -> None:
    """After a pass in which the team has read each frame once."""
    repaired = sum(team.gather(int(stream.repaired)))
    if repaired and team.rank == 0:
        log.info("repaired %d unusable pixels", repaired)


class _Sum:
    """Volumes on a back end, and which views have been added to them."""

    def __init__(self, kind: Kind, problem: Problem, volumes: list[Array]) -> None:
        self.kind, self.volumes = kind, volumes
        self.slices = range(0)
        self.holds = np.zeros(len(problem.views), bool)
        self.saved: Path | None = None

    @property
    def count(self) -> int:
        return sum(math.prod(volume.shape) for volume in self.volumes)

    def save(self, journal: Journal, backend: Backend) -> None:
        values = chain.from_iterable(host_slices(backend, volume) for volume in self.volumes)
        views = np.flatnonzero(self.holds)
        newer = journal.save(self.kind, values, self.count, slices=self.slices, views=views)
        self.forget()
        self.saved = newer

    def forget(self) -> None:
        if self.saved:
            self.saved.unlink(missing_ok=True)


class _Slab(_Sum):
    def __init__(self, problem: Problem, backend: Backend, slices: range) -> None:
        self.problem, self.backend = problem, backend
        self.box = problem.levels.box_for(slices.start, slices.stop)
        self.volume = backend.volume(self.box.shape)
        super().__init__("backprojection", problem, [self.volume])
        self.slices = slices
        self.holds[:] = True  # views that miss the box have nothing to add
        self.holds[problem.views_reaching(self.box)[0]] = False

    def restore(self, entries: Iterable[Entry]) -> None:
        """Start from the fullest saved backprojection that contains this box."""
        for entry in sorted(entries, key=lambda entry: -len(entry.views)):
            saved = self.problem.levels.box_for(entry.slices.start, entry.slices.stop)
            part = saved.slices_of(self.box)[0]
            if part.start < 0 or part.stop > saved.shape[0]:
                continue
            skip = part.start * math.prod(saved.shape[1:])
            with suppress(FileNotFoundError), entry.reader(skip) as read:
                for start in range(0, len(self.volume), SLICES_A_COPY):
                    target = self.volume[start : start + SLICES_A_COPY]
                    target[...] = self.backend.upload(read(target.shape))
                self.holds[entry.views] = True
                self.saved = entry.path if entry.slices == self.slices else None
                return

    def add(self, numbers: np.ndarray, images: Array) -> None:
        if (new := ~self.holds[numbers]).any():
            views = self.problem.views[numbers]
            views = replace(views, area=views.area * new)
            self.backend.backproject(images, self.problem.detector, views, self.volume, self.box)
            self.holds[numbers] = True


class _Coarse(_Sum):
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.levels = CoarseLevels(problem, backend)
        volumes = [volume for _, *pair in self.levels.levels for volume in pair]
        super().__init__("coarse", problem, volumes)

    def add(self, numbers: np.ndarray, images: Array) -> None:
        self.levels.add(numbers, images)
        self.holds[numbers] = True


class Worker:
    """`entries` is what the journal held at the start, and is the same for the whole team."""

    def __init__(
        self, stream: Stream, budget: Budget, journal: Journal, entries: Sequence[Entry], team: Team
    ) -> None:
        self.stream, self.problem, self.backend = stream, stream.problem, stream.backend
        self.budget, self.journal, self.entries, self.team = budget, journal, entries, team
        self.slabs = assigned_slabs(budget, entries, team.rank, team.size)
        self.inversion = Inversion(self.problem, self.backend)
        self._started = time.monotonic()
        self._seconds_a_byte = 1 / _BYTES_A_SECOND

    @property
    def in_one_piece(self) -> bool:
        return self.slabs == [range(self.problem.grid.shape[0])]

    def run(self, deliver: Deliver) -> None:
        slab = self._begin(self.slabs[0]) if self.budget.shares_first_pass(self.slabs) else None
        outer = self._surroundings(slab)
        for number, slices in enumerate(self.slabs, 1):
            slab = slab or self._begin(slices)
            self._finish(slab, outer, f"slab {number} of {len(self.slabs)}", deliver)
            slab = None

    def _begin(self, slices: range) -> _Slab:
        self._release_memory()
        slab = _Slab(self.problem, self.backend, slices)
        slab.restore(self._entries("backprojection"))
        return slab

    def _finish(
        self, slab: _Slab, outer: Surroundings | None, label: str, deliver: Deliver
    ) -> None:
        if not slab.holds.all():
            self._pass(self.stream.reaching(label, slab.box, np.flatnonzero(~slab.holds)), [slab])
        self.inversion.finish(slab.volume, slab.box, outer)
        self._release_memory()
        slices = slab.slices
        part = slab.box.slices_of(self.problem.grid.slab(slices.start, slices.stop))
        deliver(slices, host_slices(self.backend, slab.volume[part]))
        slab.forget()
        if not self.in_one_piece:
            log.info("slices %d to %d are done", slices.start, slices.stop - 1)

    def _surroundings(self, slab: _Slab | None) -> Surroundings | None:
        problem, team = self.problem, self.team
        if not problem.levels.coarse:
            assert slab, "only the low-pad correction lets a volume be split"
            self._first_pass(np.flatnonzero(~slab.holds), [slab])
            return None
        earlier = _disjoint(self._entries("coarse"))
        views = np.setdiff1d(problem.usable, [view for entry in earlier for view in entry.views])
        coarse = _Coarse(problem, self.backend)
        share = share_views(problem, views, team.size)[team.rank]
        self._first_pass(share, [slab, coarse] if slab else [coarse])

        sums = coarse.levels.sums()
        del coarse
        for entry in earlier[team.rank :: team.size]:
            with entry.reader() as read:
                for plane in (plane for pair in sums for volume in pair for plane in volume):
                    plane += read(plane.shape)
        for pair in sums:
            team.add_up(pair)

        if team.rank == 0 and len(views) and not self.in_one_piece:
            count = sum(pair.size for pair in sums)
            whole = self.journal.save("coarse", sums, count, views=problem.usable)
            self.journal.clear("coarse", but=whole)
        self._release_memory()
        return self.inversion.surroundings(sums)

    def _first_pass(self, views: np.ndarray, sums: Sequence[_Slab | _Coarse]) -> None:
        """The one in which frames are read whole."""
        self._pass(self.stream.whole("backprojecting", views), sums)
        report_repairs(self.stream, self.team)

    def _pass(self, batches: Batches, sums: Sequence[_Slab | _Coarse]) -> None:
        size, saved = 4 * sum(each.count for each in sums), time.monotonic()
        with closing(batches):
            for numbers, images in batches:
                self.team.check()
                for each in sums:
                    each.add(numbers, images)
                if time.monotonic() - saved >= self._interval(size):
                    self._save(sums, size)
                    saved = time.monotonic()
        self._release_memory()

    def _release_memory(self) -> None:
        """This takes a tenth of a second, which a job with room to spare need not spend."""
        needed = max(host for host, _ in self.budget.peaks(self.slabs))
        if not self.in_one_piece or 2 * needed > self.budget.limit:
            resources.release_freed_memory()

    def _interval(self, size: int) -> float:
        shortest, longest = SECONDS_BETWEEN_SAVES
        patience = min(max((time.monotonic() - self._started) / 4, shortest), longest)
        return max(patience, _WORK_FOR_EACH_SAVE * size * self._seconds_a_byte)

    def _save(self, sums: Sequence[_Sum], size: int) -> None:
        """The job can do without this, so it must not fail for it or take the output's room."""
        began = time.monotonic()
        spare = shutil.disk_usage(self.journal.folder).free - self.journal.reserved
        if spare < size * self.team.size:
            return
        try:
            for each in sums:
                each.save(self.journal, self.backend)
        except GbcError as error:
            if not isinstance(error.__cause__, OSError):
                raise
            log.warning("going on without a checkpoint: %s", error)
        self._seconds_a_byte = (time.monotonic() - began) / size

    def _entries(self, kind: Kind) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind == kind]


def _disjoint(entries: Iterable[Entry]) -> list[Entry]:
    """A run may have died between saving a sum and removing those that it replaces."""
    chosen: list[Entry] = []
    counted: set[int] = set()
    for entry in sorted(entries, key=lambda entry: -len(entry.views)):
        if counted.isdisjoint(entry.views):
            chosen.append(entry)
            counted.update(entry.views)
    return chosen
