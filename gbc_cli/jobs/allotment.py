"""This process's part of the machine: its back ends, and the memory that each may use."""

import logging
import socket
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gbc_cli.backends.base import Backend
from gbc_cli.backends.cuda import devices
from gbc_cli.backends.select import select_backend, select_backends
from gbc_cli.calibration.calibrate import calibration_images
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.reconstruction import Compute
from gbc_cli.errors import InputError
from gbc_cli.jobs.memory import Budget, Footprint
from gbc_cli.methods.base import Method
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.parallel.launchers import by_mpiexec
from gbc_cli.scan.base import Scan
from gbc_cli.scan.stream import frame_dtype
from gbc_cli.system import machine

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Allotment:
    backends: list[Backend]  # one for each worker
    budget: Budget  # which suits the smallest of them
    threads: int

    @property
    def method(self) -> Method:
        return self.budget.footprint.method

    def for_method(self, method: Method) -> Self:
        """For the same job, once it is known which views are usable."""
        footprint = replace(self.budget.footprint, method=method)
        return replace(self, budget=replace(self.budget, footprint=footprint))


def allot(
    scan: Scan,
    corrections: Corrections,
    method: Method,
    compute: Compute,
    comm: Communicator,
    *,
    writer: int = 0,
    fitting: int = 0,
    held: int = machine.PROGRAM_MEMORY,
) -> Allotment:
    """Raises InputError if the job does not fit, or cannot be shared as the team would need.

    These are bytes: what is `held` throughout, what a worker's `writer` needs to pass its
    slices on, and what `fitting` anything to the frames takes before the first pass.
    """
    host = socket.gethostname()
    everyone = comm.allgather((host, machine.affinity()))
    local = [rank for rank, (its_host, _) in enumerate(everyone) if its_host == host]
    neighbours = [everyone[rank][1] for rank in local if rank != comm.rank]
    chosen = compute.threads
    threads = chosen or machine.allowed_cores(neighbours)
    compute = compute.model_copy(update={"threads": threads})
    whole = method.indivisible and f"{method.indivisible} the volume cannot be split into slabs"
    if whole and comm.size > 1:
        raise InputError(f"{whole}, so ranks cannot share it; start a single process")
    if whole or comm.size > 1:
        backends = [select_backend(compute, local.index(comm.rank))]
    else:
        backends = select_backends(compute)

    device = _device_memory(backends, comm)
    if device is None and by_mpiexec() and not 0 < (chosen or 0) <= len(everyone[comm.rank][1]):
        _warn_of_binding([everyone[rank][1] for rank in local])
    footprint = Footprint(
        method,
        frame_shape=scan.frames.shape[1:],
        pixel_bytes=frame_dtype(scan.frames).itemsize,
        threads=threads if device is None else 1,  # a GPU takes one task at a time
        writer=writer,
        fitting=fitting,
        corrections=calibration_images(scan, corrections, threads),
        on_device=device is not None,
        readers=max(threads // len(backends), 1),
    )
    budget = Budget(
        footprint,
        device=device,
        limit=machine.memory_limit(compute.memory, len(local)),
        held=held + machine.COMPILER_MEMORY + scan.frames.buffer_bytes,
        workers=len(backends),
    )
    if refusal := budget.shortfall():
        raise InputError(f"{whole}, and {refusal}") if whole else refusal
    return Allotment(backends, budget, threads)


def _warn_of_binding(affinities: Sequence[set[int]]) -> None:
    if 2 * (used := len(set().union(*affinities))) <= (granted := machine.granted_cores()):
        log.warning(
            "the launcher has bound the ranks on this machine to %d of its %d cores; "
            "pass --bind-to none to mpiexec",
            *(used, granted),
        )


def _device_memory(backends: Sequence[Backend], comm: Communicator) -> int | None:
    """What is free on the smallest GPU, or this rank's part of a GPU that others use too."""
    index = getattr(backends[0], "device_index", None)
    card = None if index is None else devices.identity(index)
    sharers = comm.allgather(card).count(card)  # by now each has taken what it needs to open it
    free = [room for backend in backends if (room := backend.free_memory()) is not None]
    return min(free) // sharers if free else None
