"""Collective operations among workers: one alone, a thread for each GPU, or MPI's ranks.

All the workers run the same code, and must make the same collective calls in the same order.
"""

import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

Value = TypeVar("Value")


class Communicator:
    """A worker's link to the others, as in MPI. This base class is for a worker that is alone."""

    rank = 0
    size = 1

    def allgather(self, value: Value) -> list[Value]:
        """Every worker's value, in order of rank, once all have called."""
        return [value]

    def allreduce(self, array: np.ndarray) -> None:
        """Replace a contiguous array by its sum over the workers."""

    def barrier(self) -> None:
        """Wait until every worker has come this far."""
        self.allgather(None)

    def run_on_root(self, function: Callable[..., Value], *arguments: object) -> Value:
        """Call a function on the first worker, and give its result to all."""
        result: Any = function(*arguments) if self.rank == 0 else None
        return self.allgather(result)[0]

    def abort(self) -> None:
        """Make the other threads stop at their next call. Ranks are stopped by their launcher."""

    def stop_if_failed(self) -> None:
        """Raise an exception if the workers have been aborted. Long loops call this often."""


class ThreadCommunicator(Communicator):
    """The communicator of threads in one process."""

    def __init__(self, rank: int, barrier: threading.Barrier, board: list[Any]) -> None:
        self.rank, self.size = rank, barrier.parties
        self._barrier, self._board = barrier, board

    @classmethod
    def make_group(cls, size: int) -> list[Self]:
        """One communicator for each of so many threads."""
        barrier, board = threading.Barrier(size), [None] * size
        return [cls(rank, barrier, board) for rank in range(size)]

    def allgather(self, value: Value) -> list[Value]:
        self._board[self.rank] = value
        self._barrier.wait()
        values = list(self._board)
        self._barrier.wait()
        self._board[self.rank] = None
        return values

    def allreduce(self, array: np.ndarray) -> None:
        others = self.allgather(array)[1:]
        if self.rank == 0:
            for other in others:
                array += other
            for other in others:
                other[...] = array
        self._barrier.wait()

    def abort(self) -> None:
        self._barrier.abort()

    def stop_if_failed(self) -> None:
        if self._barrier.broken:
            raise threading.BrokenBarrierError
