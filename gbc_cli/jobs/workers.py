"""Running the workers of one process, of which there is one for each back end."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from gbc_cli.backends.correction import Correction
from gbc_cli.errors import OutOfDeviceMemory
from gbc_cli.io.frames import Frames
from gbc_cli.jobs.checkpoints import Checkpointer
from gbc_cli.jobs.destination import Destination
from gbc_cli.jobs.engine import Worker
from gbc_cli.jobs.resources import Resources
from gbc_cli.jobs.slabs import agree_on_plan, make_share
from gbc_cli.jobs.store import CheckpointRecord
from gbc_cli.methods.base import Method
from gbc_cli.parallel.communicator import Communicator, ThreadCommunicator
from gbc_cli.scan.stream import Stream

log = logging.getLogger(__name__)


def run_workers(
    method: Method,
    frames: Frames,
    correction: Correction,
    destination: Destination,
    resources: Resources,
    comm: Communicator,
    head_start: Sequence[CheckpointRecord] = (),
) -> None:
    """Reconstruct every slab that the destination lacks. Every rank must make this call.

    `head_start` is any sums of this job that are saved elsewhere than in the destination's store.
    """
    budget = resources.budget_for(method)
    while True:
        saved = [*comm.run_on_root(destination.list_saved_work), *filter(_is_there, head_start)]
        plan, own = agree_on_plan(budget, saved, comm)
        if destination.store:
            destination.store.plan = plan

        # A process alone has a thread for each GPU. An MPI rank has one back end.
        comms = [comm] if len(own) == 1 else ThreadCommunicator.make_group(len(own))
        workers = [
            Worker(
                method,
                Stream(
                    frames,
                    correction,
                    method.sampling,
                    backend,
                    budget.batch,
                    resources.overheads.readers,
                ),
                make_share(budget, slabs),
                Checkpointer(destination.store, saved),
                its_comm,
            )
            for backend, slabs, its_comm in zip(resources.backends, own, comms, strict=True)
        ]
        try:
            return _run_all(workers, destination)
        except OutOfDeviceMemory as error:
            # A GPU may have less room than it said, and thinner slabs may yet succeed.
            budget = budget.with_half_the_device()
            if comm.size > 1 or budget.find_shortfall():
                raise
            # As text: a handler that kept the error would keep this attempt's volumes with it.
            log.warning("%s; trying again with half of the GPU's memory", str(error))


def _is_there(record: CheckpointRecord) -> bool:
    """Whether a record has not been replaced by a later one, in an attempt that then failed."""
    return record.path.exists()


def _run_all(workers: list[Worker], destination: Destination) -> None:
    """Run each worker, in a thread of its own if there are several. A failure stops them all."""
    if len(workers) == 1:
        return _run_one(workers[0], destination)
    with ThreadPoolExecutor(len(workers), "gbc-worker") as pool:
        running = [pool.submit(_run_one, worker, destination) for worker in workers]
        try:
            for finished in as_completed(running):
                finished.result()
        except BaseException:  # Ctrl-C too, which reaches only this thread
            workers[0].comm.abort()
            raise
    return None


def _run_one(worker: Worker, destination: Destination) -> None:
    with destination.open_writer() as writer:
        worker.run(writer)
    repaired = sum(worker.comm.allgather(worker.repaired or 0))
    if repaired and worker.comm.rank == 0:
        # Without a global pass, only the rows that reach each worker's first slab are counted.
        is_whole = worker.is_one_slab or worker.global_result is not None
        log.info("repaired %s unusable pixels", repaired if is_whole else f"at least {repaired}")
