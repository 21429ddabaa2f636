"""The long work of a reconstruction, from frames that are ready to a tomogram on disk."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.backends.correction import Correction
from gbc_cli.commands.refine import refine
from gbc_cli.config.loading import dump_config
from gbc_cli.config.schema import Config
from gbc_cli.errors import OutOfDeviceMemory
from gbc_cli.io.tomograms import write_tomogram
from gbc_cli.jobs import identity
from gbc_cli.jobs.allotment import Allotment
from gbc_cli.jobs.journal import Entry, Journal
from gbc_cli.jobs.memory import SLICES_A_COPY
from gbc_cli.jobs.team import Team, run_threads
from gbc_cli.jobs.worker import Worker, host_slices, report_repairs
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.scan.opening import Scan
from gbc_cli.scan.stream import Stream

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A volume in one piece goes straight to the output; slabs wait for the rest in the journal."""

    config: Config
    scan: Scan
    problem: Problem
    correction: Correction
    journal: Journal
    overwrite: bool

    def run(self, allotment: Allotment, entries: list[Entry], team: Team) -> list[tuple[str, str]]:
        """Returns rows for the summary."""
        if self.problem.settings.refine.passes:
            return self._refine(allotment, team)
        while not self._attempt(allotment, entries, team):
            allotment = replace(allotment, budget=allotment.budget.halved())
            entries = self.journal.own_entries()
        team.gather(None)  # until every slab is saved
        team.once(self._assemble)
        team.once(self.journal.clear)
        return []

    def _refine(self, allotment: Allotment, team: Team) -> list[tuple[str, str]]:
        (backend,) = allotment.backends
        stream = self._stream(backend, allotment.budget.batch)
        with backend.active():
            volume, rows = refine(stream)
            report_repairs(stream, team)
            self._write(host_slices(backend, volume))
        return rows

    def _attempt(self, allotment: Allotment, entries: list[Entry], team: Team) -> bool:
        """False if a GPU had less room than it said, and thinner slabs may yet succeed."""
        budget = allotment.budget

        def work(backend: Backend, team: Team) -> None:
            stream = self._stream(backend, budget.batch)
            with backend.active():
                Worker(stream, budget, self.journal, entries, team).run(self._deliver)

        workers = [partial(work, backend) for backend in allotment.backends]
        try:
            workers[0](team) if len(workers) == 1 else run_threads(workers)
        except OutOfDeviceMemory as error:
            if team.size > 1 or budget.halved().shortfall():
                raise
            # As text: a handler that kept the error would keep this attempt's volumes with it.
            log.warning("%s; trying again with half of the GPU's memory", str(error))
            return False
        return True

    def _stream(self, backend: Backend, batch: int) -> Stream:
        return Stream(self.scan.frames, self.correction, self.problem, backend, batch)

    def _deliver(self, slices: range, values: Iterable[np.ndarray]) -> None:
        depth, height, width = self.problem.grid.shape
        if len(slices) == depth:
            self._write(values)
        else:
            self.journal.save("slices", values, len(slices) * height * width, slices=slices)

    def _assemble(self) -> None:
        if any(entry.kind == "slices" for entry in self.journal.own_entries()):
            self.journal.clear("backprojection")
            self._write(self.journal.slices(self.problem.grid.shape, SLICES_A_COPY))

    def _write(self, values: Iterable[np.ndarray]) -> None:
        config, problem, job = self.config, self.problem, self.journal.identity
        identity.refuse_changed_input(self.scan, job)
        text = dump_config(config) + identity.stamp(config, job)
        grid, support = problem.grid, problem.locus.support
        with write_tomogram(config.output, grid, support, text, self.overwrite) as tomogram:
            for slices in values:
                tomogram.append(slices)
