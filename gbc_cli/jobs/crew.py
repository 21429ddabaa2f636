"""The workers of one process, one for each back end, set to work on a plan."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

from gbc_cli.backends.base import Backend
from gbc_cli.errors import OutOfDeviceMemory
from gbc_cli.jobs.allotment import Allotment
from gbc_cli.jobs.checkpoints import Checkpoints
from gbc_cli.jobs.engine import Deliver, Worker
from gbc_cli.jobs.journal import Entry, Journal
from gbc_cli.jobs.slabs import agreed_plan, share_of
from gbc_cli.parallel.communicator import Communicator, run_threads
from gbc_cli.scan.stream import Stream

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Crew:
    stream: Callable[[Backend, int, int], Stream]  # given the views in a batch, and the threads
    receiving: Callable[[], AbstractContextManager[Deliver]]  # for each worker
    journal: Journal | None = None
    entries: Callable[[], Sequence[Entry]] = tuple  # the work that is done so far

    def run(self, allotment: Allotment, comm: Communicator) -> None:
        """A GPU may have less room than it said, and thinner slabs may then yet succeed."""
        while True:
            try:
                return self._attempt(allotment, comm)
            except OutOfDeviceMemory as error:
                allotment = replace(allotment, budget=allotment.budget.halved())
                if comm.size > 1 or allotment.budget.shortfall():
                    raise
                # As text: a handler that kept the error would keep this attempt's volumes with it.
                log.warning("%s; trying again with half of the GPU's memory", str(error))

    def _attempt(self, allotment: Allotment, comm: Communicator) -> None:
        budget, entries = allotment.budget, comm.run_on_root(self.entries)
        plan, own = agreed_plan(budget, entries, comm)
        if self.journal:
            self.journal.plan = plan

        def work(backend: Backend, slabs: list[range], comm: Communicator) -> None:
            stream, checkpoints = (
                self.stream(backend, budget.batch, budget.footprint.readers),
                Checkpoints(self.journal, entries),
            )
            worker = Worker(
                budget.footprint.method, stream, share_of(budget, slabs), checkpoints, comm
            )
            with self.receiving() as deliver:
                repaired = worker.run(deliver)
            if (repaired := sum(comm.allgather(repaired))) and comm.rank == 0:
                log.info("repaired %d unusable pixels", repaired)

        workers = [partial(work, *pair) for pair in zip(allotment.backends, own, strict=True)]
        workers[0](comm) if len(workers) == 1 else run_threads(workers)
