"""All that knows of MPI. It costs nothing unless a launcher started several ranks.

The ranks run one program as if each were alone. Whenever they meet they also hand their warnings
and any failure to the first, so that whatever they have in common is said once.
"""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any

import numpy as np

from gbc_cli.errors import GbcError, InputError
from gbc_cli.parallel.communicator import Communicator, Value
from gbc_cli.parallel.launchers import launcher
from gbc_cli.system.warning_log import collect_warnings

log = logging.getLogger(__name__)

_SECONDS_TO_FORWARD = 0.3  # a launcher drops the output that it has not read when the job aborts
_SECONDS_TO_MEET = 3.0  # for which a rank that has failed waits for the others


class _Ranks(Communicator):
    def __init__(self, said: list[str]) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise InputError(
                f"several ranks were started, but mpi4py cannot be loaded ({error}); "
                "pip install 'gbc-cli[mpi]' and load your MPI library, or start a single process"
            ) from error
        self._mpi, self._world, self._said = MPI, MPI.COMM_WORLD, said
        self.rank, self.size = self._world.rank, self._world.size
        self._held: SimpleQueue[logging.LogRecord] = SimpleQueue()
        self._stopping = False  # all the ranks know of a failure

    def allgather(self, value: Value) -> list[Value]:
        self._world.Ibarrier().Wait()
        return self._exchange(value, None)

    def allreduce(self, array: np.ndarray) -> None:
        self.barrier()
        values, step = array.reshape(-1), 1 << 20  # in pieces, which bounds MPI's own buffers
        for start in range(0, len(values), step):
            self._world.Allreduce(self._mpi.IN_PLACE, values[start : start + step])

    @contextmanager
    def speaking_through_the_first(self) -> Iterator[None]:
        ours = logging.getLogger("gbc_cli")
        usual = ours.handlers, ours.propagate
        if self.rank > 0:
            ours.handlers, ours.propagate = [QueueHandler(self._held)], False
        try:
            yield
        finally:
            ours.handlers, ours.propagate = usual

    def fail(self, error: BaseException) -> None:
        """Stop together if the others soon meet this rank, and else end the job."""
        if self._stopping:
            return
        if isinstance(error, GbcError):
            meeting, until = self._world.Ibarrier(), time.monotonic() + _SECONDS_TO_MEET
            while time.monotonic() < until:
                if meeting.Test():
                    self._exchange(None, error)
                time.sleep(0.001)
        while not self._held.empty():
            log.handle(self._held.get())
        foreseen = isinstance(error, GbcError | OSError | MemoryError | KeyboardInterrupt)
        log.error("%s", str(error) or type(error).__name__, exc_info=not foreseen)
        sys.stderr.flush()
        time.sleep(_SECONDS_TO_FORWARD)
        self._world.Abort(status := getattr(error, "exit_status", 1))
        os._exit(status)  # MPICH may return, and finalising would wait for the others

    def _exchange(self, value: Any, failure: GbcError | None) -> list[Any]:
        records = [self._held.get() for _ in range(self._held.qsize())]
        warnings = [record.getMessage() for record in records if record.levelno >= logging.WARNING]
        values, failures, told = zip(
            *self._world.allgather((value, failure, warnings)), strict=True
        )
        for rank, messages in enumerate(told if self.rank == 0 else ()):
            for message in messages:
                if not any(said.endswith(message) for said in self._said):
                    log.warning("rank %d: %s", rank, message)
        for rank, first in enumerate(failures):
            if first:
                self._stopping = True
                if self.rank > 0:
                    raise SystemExit(first.exit_status)
                raise failure or type(first)(f"rank {rank}: {first}")
        return list(values)


@contextmanager
def open_communicator() -> Iterator[Communicator]:
    """The ranks that the launcher started, or this process alone."""
    rank, size = launcher()
    if size == 1:
        yield Communicator()
        return
    with collect_warnings() as said:
        ranks = _Ranks(said)
        if ranks.size == 1 and (size or rank):
            raise InputError(
                "several ranks were started, but MPI sees each alone; use the launcher of the MPI "
                "library that mpi4py loads, or give srun the right --mpi (see srun --mpi=list)"
            )
        try:
            with ranks.speaking_through_the_first():
                yield ranks
                ranks.barrier()
        except BaseException as error:
            if ranks.size > 1:
                ranks.fail(error)
            raise
