"""The communicator of MPI ranks. MPI is loaded only if a launcher started several.

The ranks run one program as if each were alone. At every collective call they also send their
warnings and any failure to the root, so that what they have in common is reported once.
"""

import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, NoReturn

import numpy as np

from gbc_cli.errors import GbcError, InputError
from gbc_cli.parallel.communicator import Communicator, Value
from gbc_cli.parallel.launchers import launcher
from gbc_cli.system.warning_log import collect_warnings

log = logging.getLogger(__name__)

_SECONDS_TO_FLUSH = 0.3  # a launcher drops the output that it has not read when the job aborts
_SECONDS_TO_WAIT = 3.0  # a failed rank waits this long for the others to reach a collective call
_VALUES_PER_MESSAGE = 2**20  # bounds MPI's own buffers


class _MpiCommunicator(Communicator):
    """One rank of MPI's world. `logged` is the growing list of the warnings it has logged."""

    def __init__(self, logged: list[str]) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise InputError(
                f"several ranks were started, but mpi4py cannot be loaded ({error}); "
                "pip install 'gbc-cli[mpi]' and load your MPI library, or start a single process"
            ) from error
        self._mpi, self._world, self._logged = MPI, MPI.COMM_WORLD, logged
        self.rank, self.size = self._world.rank, self._world.size
        self._unsent: SimpleQueue[logging.LogRecord] = SimpleQueue()
        self._stopping = False  # true once every rank knows of a failure

    def allgather(self, value: Value) -> list[Value]:
        self._world.Ibarrier().Wait()  # a blocking barrier would not match the one in stop_all
        return self._exchange(value, None)

    def allreduce(self, array: np.ndarray) -> None:
        self.barrier()
        values = array.reshape(-1)
        for start in range(0, len(values), _VALUES_PER_MESSAGE):
            self._world.Allreduce(self._mpi.IN_PLACE, values[start : start + _VALUES_PER_MESSAGE])

    @contextmanager
    def log_through_root(self) -> Iterator[None]:
        """Hold back the log of every rank but the root, until the next collective call."""
        logger = logging.getLogger("gbc_cli")
        original = logger.handlers, logger.propagate
        if self.rank > 0:
            logger.handlers, logger.propagate = [QueueHandler(self._unsent)], False
        try:
            yield
        finally:
            logger.handlers, logger.propagate = original

    def stop_all(self, error: BaseException) -> None:
        """Stop every rank: in order if they soon make a collective call, else by aborting."""
        if self._stopping:
            return
        if isinstance(error, GbcError):
            barrier = self._world.Ibarrier()
            deadline = time.monotonic() + _SECONDS_TO_WAIT
            while time.monotonic() < deadline:
                if barrier.Test():
                    self._exchange(None, error)  # raises on every rank
                time.sleep(0.001)
        self._abort(error)

    def _abort(self, error: BaseException) -> NoReturn:
        """Log what was held back and the error, and have MPI kill the job."""
        while not self._unsent.empty():
            log.handle(self._unsent.get())
        foreseen = isinstance(error, GbcError | OSError | MemoryError | KeyboardInterrupt)
        log.error("%s", str(error) or type(error).__name__, exc_info=not foreseen)
        sys.stderr.flush()
        time.sleep(_SECONDS_TO_FLUSH)
        status = getattr(error, "exit_status", 1)
        self._world.Abort(status)
        os._exit(status)  # MPICH may return, and finalising would wait for the others

    def _exchange(self, value: Any, failure: GbcError | None) -> list[Any]:
        """Gather every rank's value, log their warnings on the root, and raise any failure."""
        records = [self._unsent.get() for _ in range(self._unsent.qsize())]
        warnings = [record.getMessage() for record in records if record.levelno >= logging.WARNING]
        gathered = self._world.allgather((value, failure, warnings))
        values, failures, warnings_by_rank = zip(*gathered, strict=True)
        if self.rank == 0:
            self._log_new_warnings(warnings_by_rank)
        for rank, error in enumerate(failures):
            if error:
                self._stopping = True
                if self.rank > 0:
                    raise SystemExit(error.exit_status)  # the root reports it
                raise failure or type(error)(f"rank {rank}: {error}")
        return list(values)

    def _log_new_warnings(self, warnings_by_rank: Sequence[list[str]]) -> None:
        """Log each warning that no rank has given before."""
        for rank, warnings in enumerate(warnings_by_rank):
            for warning in warnings:
                if not any(logged.endswith(warning) for logged in self._logged):
                    log.warning("rank %d: %s", rank, warning)


@contextmanager
def open_communicator() -> Iterator[Communicator]:
    """Open the communicator of the ranks that a launcher started, or of this process alone."""
    rank, size = launcher()
    if size == 1:
        yield Communicator()
        return
    with collect_warnings() as logged:
        comm = _MpiCommunicator(logged)
        several_started = size is not None or rank > 0
        if several_started and comm.size == 1:
            raise InputError(
                "several ranks were started, but MPI sees each alone; use the launcher of the MPI "
                "library that mpi4py loads, or give srun the right --mpi (see srun --mpi=list)"
            )
        try:
            with comm.log_through_root():
                yield comm
                comm.barrier()
        except BaseException as error:
            if comm.size > 1:
                comm.stop_all(error)
            raise
