"""This process's part of the machine: its back ends, and the memory that each may use."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gbc_cli import resources
from gbc_cli.backends.base import Backend
from gbc_cli.backends.cuda import devices
from gbc_cli.backends.select import select_backend, select_backends
from gbc_cli.config.reconstruction import Compute
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames
from gbc_cli.jobs.memory import Budget, Footprint
from gbc_cli.jobs.team import Team
from gbc_cli.methods.base import Method
from gbc_cli.scan.stream import frame_dtype


@dataclass(frozen=True)
class Allotment:
    backends: list[Backend]  # one for each worker
    budget: Budget  # which suits the smallest of them

    def for_method(self, method: Method) -> Self:
        """For the same job, once it is known which views are usable."""
        footprint = replace(self.budget.footprint, method=method)
        return replace(self, budget=replace(self.budget, footprint=footprint))


def allot(compute: Compute, method: Method, frames: Frames, writer: int, team: Team) -> Allotment:
    """Raises InputError if the job does not fit, or cannot be shared as the team would need.

    `writer` is the memory that a worker needs to pass its slices on.
    """
    host = socket.gethostname()
    everyone = team.gather((host, resources.affinity()))
    local = [rank for rank, (its_host, _) in enumerate(everyone) if its_host == host]
    neighbours = [everyone[rank][1] for rank in local if rank != team.rank]
    threads = compute.threads or resources.allowed_cores(neighbours)
    compute = compute.model_copy(update={"threads": threads})
    whole = method.indivisible and f"{method.indivisible} the volume cannot be split into slabs"
    if whole and team.size > 1:
        raise InputError(f"{whole}, so ranks cannot share it; start a single process")
    if whole or team.size > 1:
        backends = [select_backend(compute, local.index(team.rank))]
    else:
        backends = select_backends(compute)

    device = _device_memory(backends, team)
    footprint = Footprint(
        method,
        frame_shape=frames.shape[1:],
        pixel_bytes=frame_dtype(frames).itemsize,
        threads=threads if device is None else 1,  # a GPU takes one task at a time
        writer=writer,
    )
    budget = Budget(
        footprint,
        device=device,
        limit=resources.memory_limit(compute.memory, len(local)),
        held=resources.resident_memory()
        + resources.COMPILER_MEMORY
        + getattr(frames, "buffer_bytes", 0),
        workers=len(backends),
    )
    if refusal := budget.shortfall():
        raise InputError(f"{whole}, and {refusal}") if whole else refusal
    return Allotment(backends, budget)


def _device_memory(backends: Sequence[Backend], team: Team) -> int | None:
    """What is free on the smallest GPU, or this rank's part of a GPU that others use too."""
    index = getattr(backends[0], "device_index", None)
    card = None if index is None else devices.identity(index)
    sharers = team.gather(card).count(card)  # by now each has taken what it needs to open it
    free = [room for backend in backends if (room := backend.free_memory()) is not None]
    return min(free) // sharers if free else None
