"""All that knows of MPI. It costs nothing unless a launcher started several ranks."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gbc_cli.errors import GbcError, InputError
from gbc_cli.jobs.team import Team, Value
from gbc_cli.resources import launcher

log = logging.getLogger(__name__)

_SECONDS_TO_FORWARD = 0.3  # a launcher drops the output that it has not read when the job aborts


class _Ranks(Team):
    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise InputError(
                f"several ranks were started, but mpi4py cannot be loaded ({error}); "
                "pip install 'gbc-cli[mpi]' and load your MPI library, or start a single process"
            ) from error
        self._mpi, self._world = MPI, MPI.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        self.failed_together = False

    def gather(self, value: Value) -> list[Value]:
        return self._world.allgather(value)

    def add_up(self, array: np.ndarray) -> None:
        values, step = array.reshape(-1), 1 << 20  # in pieces, which bounds MPI's own buffers
        for start in range(0, len(values), step):
            self._world.Allreduce(self._mpi.IN_PLACE, values[start : start + step])

    def each(self, function: Callable[[], Value]) -> Value:
        failure = None
        try:
            result = function()
        except GbcError as error:
            failure = error
        failures = self.gather(failure)
        if not any(failures):
            return result
        self.failed_together = True
        rank, first = next((rank, each) for rank, each in enumerate(failures) if each)
        if self.rank > 0:
            raise SystemExit(first.exit_status)
        raise failure or type(first)(f"rank {rank}: {first}")

    def abort(self, status: int) -> None:
        sys.stderr.flush()
        time.sleep(_SECONDS_TO_FORWARD)
        self._world.Abort(status)
        os._exit(status)  # MPICH may return, and finalising would wait for the others


@contextmanager
def launched_team() -> Iterator[Team]:
    """The ranks that the launcher started, or this process alone.

    A rank that fails by itself ends the job, as the others would wait for it for ever.
    """
    rank, size = launcher()
    if size == 1:
        yield Team()
        return
    ranks = _Ranks()
    if ranks.size == 1 and (size or rank):
        raise InputError(
            "several ranks were started, but MPI sees each alone; use the launcher of the MPI "
            "library that mpi4py loads, or give srun the right --mpi (see srun --mpi=list)"
        )
    try:
        yield ranks
    except BaseException as error:
        if ranks.size > 1 and not ranks.failed_together:
            foreseen = isinstance(error, GbcError | OSError | MemoryError | KeyboardInterrupt)
            log.error("%s", str(error) or type(error).__name__, exc_info=not foreseen)
            ranks.abort(getattr(error, "exit_status", 1))
        raise
