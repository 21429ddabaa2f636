"""This process's part of the machine: its back ends, and the memory that each may use."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gbc_cli import resources
from gbc_cli.backends.base import Backend
from gbc_cli.backends.cuda import devices
from gbc_cli.backends.select import select_backend, select_backends
from gbc_cli.commands.refine import refinement_memory
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Selection
from gbc_cli.io.tomograms import writer_memory
from gbc_cli.jobs.memory import Budget, Footprint
from gbc_cli.jobs.team import Team
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.scan.stream import frame_dtype


@dataclass(frozen=True)
class Allotment:
    backends: list[Backend]  # one for each worker
    budget: Budget  # which suits the smallest of them

    def for_problem(self, problem: Problem) -> Self:
        """For the same boxes, once it is known which views are usable."""
        footprint = replace(self.budget.footprint, problem=problem)
        return replace(self, budget=replace(self.budget, footprint=footprint))


def allot(config: Config, problem: Problem, frames: Selection, team: Team) -> Allotment:
    """Raises InputError if the job does not fit, or cannot be shared as the team would need."""
    host = socket.gethostname()
    everyone = team.gather((host, resources.affinity()))
    local = [rank for rank, (its_host, _) in enumerate(everyone) if its_host == host]
    neighbours = [everyone[rank][1] for rank in local if rank != team.rank]
    threads = config.compute.threads or resources.allowed_cores(neighbours)
    compute = config.compute.model_copy(update={"threads": threads})
    indivisible = _why_one_piece(config)

    def open_backends() -> list[Backend]:
        if indivisible and team.size > 1:
            raise InputError(f"{indivisible}, so ranks cannot share it; start a single process")
        if indivisible or team.size > 1:
            return [select_backend(compute, local.index(team.rank))]
        return select_backends(compute)

    backends = team.each(open_backends)
    device = _device_memory(backends, team)
    footprint = Footprint(
        problem,
        frame_shape=frames.shape[1:],
        pixel_bytes=frame_dtype(frames).itemsize,
        threads=threads if device is None else 1,  # a GPU takes one task at a time
        writer=team.each(lambda: writer_memory(config.output, problem.grid)),
    )
    budget = Budget(
        footprint,
        device=device,
        limit=resources.memory_limit(compute.memory, len(local)),
        held=resources.resident_memory() + resources.COMPILER_MEMORY + frames.buffer_bytes,
        workers=len(backends),
        split=not indivisible,
        refinement=refinement_memory if problem.settings.refine.passes else None,
    )

    def check_fit() -> None:
        if refusal := budget.shortfall():
            raise InputError(f"{indivisible}, and {refusal}") if indivisible else refusal

    team.each(check_fit)
    return Allotment(backends, budget)


def _device_memory(backends: Sequence[Backend], team: Team) -> int | None:
    """What is free on the smallest GPU, or this rank's part of a GPU that others use too."""
    index = getattr(backends[0], "device_index", None)
    card = None if index is None else devices.identity(index)
    sharers = team.gather(card).count(card)  # by now each has taken what it needs to open it
    free = [room for backend in backends if (room := backend.free_memory()) is not None]
    return min(free) // sharers if free else None


def _why_one_piece(config: Config) -> str | None:
    if config.reconstruction.refine.passes:
        return "with reconstruction.refine.passes the volume cannot be split into slabs"
    if not config.reconstruction.low_pad.enabled:
        return "without reconstruction.low_pad the volume cannot be split into slabs"
    return None
