"""What a reconstruction will take, known before any frame is read."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from gbc_cli.config.output import Output
from gbc_cli.io.atomic import free_disk
from gbc_cli.io.tomograms.writing import layer_of, tomogram_bytes, tomogram_path
from gbc_cli.jobs.allotment import Allotment
from gbc_cli.jobs.assembly import awaits_range
from gbc_cli.jobs.journal import Entry
from gbc_cli.jobs.slabs import agreed_plan
from gbc_cli.methods.base import Rows
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.system import machine
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Forecast:
    devices: list[str]  # the back end of each worker
    slabs: list[range]  # of all the workers
    batch: int
    memory: int  # the peak of the largest process
    limit: int
    device_memory: int  # the peak on a GPU, if there is one
    tomogram: int  # bytes on disk
    waiting: int  # bytes on disk of what waits in the journal until the tomogram is complete
    free_disk: int

    @property
    def disk(self) -> int:
        return self.tomogram + self.waiting

    def division(self) -> Rows:
        counts = Counter(self.devices).items()
        devices = "; ".join(name if count == 1 else f"{count} × {name}" for name, count in counts)
        slabs = str(len(self.slabs))
        if len(self.slabs) > 1:
            slabs += f" of up to {max(map(len, self.slabs))} slices"
        return [("device", devices), ("slabs", f"{slabs}, from batches of {self.batch} views")]

    def summary(self) -> Rows:
        memory = f"{format_bytes(self.memory)}, of {format_bytes(self.limit)} allowed"
        if self.device_memory:
            memory += f", and {format_bytes(self.device_memory)} on a GPU"
        disk = f"{format_bytes(self.disk)}, of {format_bytes(self.free_disk)} free"
        if self.waiting:
            disk += f"; the tomogram alone takes {format_bytes(self.tomogram)}"
        return [*self.division(), ("memory", memory), ("disk", disk)]

    def figures(self) -> dict[str, object]:
        return {
            "devices": self.devices,
            "slabs": len(self.slabs),
            "batch": self.batch,
            "memory": self.memory,
            "memory_limit": self.limit,
            "device_memory": self.device_memory,
            "disk": self.disk,
            "free_disk": self.free_disk,
        }

    def warn_if_overcommitted(self) -> None:
        if self.memory > (allowed := machine.allowed_memory()):
            log.warning(
                "this will take %s of memory, but only %s seems to be free; lower compute.memory",
                *(format_bytes(self.memory), format_bytes(allowed)),
            )


def forecast(
    output: Output, allotment: Allotment, entries: Sequence[Entry], comm: Communicator
) -> Forecast:
    """For the whole team, given the work that the journal already holds."""
    budget, method = allotment.budget, allotment.budget.footprint.method
    plan, own = agreed_plan(budget, entries, comm)
    peaks = list(chain(*comm.allgather([peak for slabs in own for peak in budget.peaks(slabs)])))
    slabs, (depth, height, width) = list(chain(*plan)), method.grid.shape

    shared_layers = 2 * (layer_of(output) - 1) * max(len(slabs) - 1, 0)
    unplaced = min(depth if awaits_range(output) else shared_layers, sum(map(len, slabs)))
    waiting = 4 * height * width * unplaced
    if slabs and slabs != [range(depth)]:
        waiting += method.needs(0, 1).shared
    return Forecast(
        list(chain(*comm.allgather([backend.name for backend in allotment.backends]))),
        slabs,
        batch=budget.batch,
        memory=max(host for host, _ in peaks),
        limit=budget.limit,
        device_memory=max(device for _, device in peaks),
        tomogram=tomogram_bytes(output, method.grid) + 4 * depth * (height + width + 1),
        waiting=waiting,
        free_disk=free_disk(tomogram_path(output)),
    )
