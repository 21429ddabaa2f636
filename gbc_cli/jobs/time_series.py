"""Running the time windows of a scan, one after another, and sharing them between ranks."""

import logging
from collections.abc import Callable, Sequence

from gbc_cli.backends.correction import Correction
from gbc_cli.io.frames import Frames
from gbc_cli.jobs.destination import Destination
from gbc_cli.jobs.resources import Resources
from gbc_cli.jobs.store import Kind
from gbc_cli.jobs.workers import run_workers
from gbc_cli.methods.base import Method
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.system import machine

log = logging.getLogger(__name__)


def run_windows(
    first: Method,
    build_method: Callable[[int], Method],
    frames: Frames,
    correction: Correction,
    destinations: Sequence[Destination],
    resources: Resources,
    comm: Communicator,
) -> None:
    """Reconstruct whatever each window's destination lacks. Every rank must make this call.

    `build_method` sets up the method of a window, on the grid of the `first`.

    A rank takes whole windows while there are enough to go round, as that needs no halo and no
    exchange. All the ranks then work together on each that is left over.
    """
    left = comm.run_on_root(_list_unfinished, destinations, first.grid.shape[0])
    dealt = len(left) - len(left) % comm.size
    tasks = [(window, Communicator()) for window in left[comm.rank : dealt : comm.size]]
    tasks += [(window, comm) for window in left[dealt:]]
    for window, sharers in tasks:
        log.info("time window %d, of 0 to %d", window, len(destinations) - 1)
        machine.release_freed_memory()
        method, destination = build_method(window), destinations[window]
        run_workers(method, frames, correction, destination, resources, sharers)
        del method
        if destination.store:  # every sharer has finished by now
            destination.store.remove(Kind.GLOBAL_SUMS)


def _list_unfinished(destinations: Sequence[Destination], depth: int) -> list[int]:
    def count_finished(destination: Destination) -> int:
        records = destination.list_saved_work()
        return len({index for record in records if record.is_finished for index in record.slices})

    return [window for window, each in enumerate(destinations) if count_finished(each) < depth]
