"""What a reconstruction will take, known before any frame is read."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from gbc_cli import resources
from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.io.atomic import free_disk
from gbc_cli.io.tomograms import tomogram_bytes, tomogram_path
from gbc_cli.jobs.allotment import Allotment
from gbc_cli.jobs.journal import Entry
from gbc_cli.jobs.slabs import assigned_slabs
from gbc_cli.jobs.team import Team, Value
from gbc_cli.units import format_bytes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Forecast:
    output: Output
    devices: list[str]  # the back end of each worker
    slabs: list[range]  # of all the workers
    batch: int
    memory: int  # the peak of the largest process
    limit: int
    device_memory: int  # the peak on a GPU, if there is one
    tomogram: int  # bytes on disk
    waiting: int  # bytes on disk of the slabs and coarse sums, until the tomogram is complete

    @property
    def disk(self) -> int:
        return self.tomogram + self.waiting

    def division(self) -> list[tuple[str, str]]:
        counts = Counter(self.devices).items()
        devices = "; ".join(name if count == 1 else f"{count} × {name}" for name, count in counts)
        slabs = str(len(self.slabs))
        if len(self.slabs) > 1:
            slabs += f" of up to {max(map(len, self.slabs))} slices"
        return [("device", devices), ("slabs", f"{slabs}, from batches of {self.batch} views")]

    def summary(self) -> list[tuple[str, str]]:
        memory = f"{format_bytes(self.memory)}, of {format_bytes(self.limit)} allowed"
        if self.device_memory:
            memory += f", and {format_bytes(self.device_memory)} on a GPU"
        free = free_disk(tomogram_path(self.output))
        disk = f"{format_bytes(self.disk)}, of {format_bytes(free)} free"
        if self.waiting:
            disk += f"; the tomogram alone takes {format_bytes(self.tomogram)}"
        if self.disk > free:
            log.warning("there is too little disk for %s", tomogram_path(self.output))
        return [*self.division(), ("memory", memory), ("disk", disk)]

    def check_disk(self, freed: int) -> None:
        """`freed` is the bytes of an earlier run's work that will be removed first."""
        path = tomogram_path(self.output)
        if self.disk > (free := free_disk(path) + freed):
            raise InputError(
                f"{path} needs {format_bytes(self.disk)} of disk, of which "
                f"{format_bytes(self.waiting)} is for its slabs until they are joined, "
                f"but only {format_bytes(free)} is free"
            )

    def warn_if_overcommitted(self) -> None:
        if self.memory > (allowed := resources.allowed_memory()):
            log.warning(
                "this will take %s of memory, but only %s seems to be free; lower compute.memory",
                *(format_bytes(self.memory), format_bytes(allowed)),
            )


def forecast(
    output: Output, allotment: Allotment, entries: Sequence[Entry], team: Team
) -> Forecast:
    """For the whole team, given the work that the journal already holds."""
    budget, local = allotment.budget, len(allotment.backends)
    problem = budget.footprint.problem
    shares = [
        assigned_slabs(budget, entries, team.rank * local + worker, team.size * local)
        for worker in range(local)
    ]
    devices = _pooled(team, (backend.name for backend in allotment.backends))
    slabs = _pooled(team, chain(*shares))
    peaks = _pooled(team, chain(*map(budget.peaks, shares)))

    depth, waiting = problem.grid.shape[0], 0
    if slabs != [range(depth)]:
        coarse = 2 * sum(level.size for level in problem.levels.coarse)
        waiting = 4 * (problem.grid.size // depth * sum(map(len, slabs)) + coarse * bool(slabs))
    return Forecast(
        output,
        devices,
        slabs,
        batch=budget.batch,
        memory=max(host for host, _ in peaks),
        limit=budget.limit,
        device_memory=max(device for _, device in peaks),
        tomogram=tomogram_bytes(output, problem.grid),
        waiting=waiting,
    )


def _pooled(team: Team, values: Iterable[Value]) -> list[Value]:
    return list(chain(*team.gather(list(values))))
