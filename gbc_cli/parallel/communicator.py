"""The workers that share a reconstruction: one alone, a thread for each GPU, or MPI's ranks.

All of them run the same code, and must make the same calls on their team in the same order.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class Communicator:
    """A worker's view of its team. This one is alone."""

    rank = 0
    size = 1

    def allgather(self, value: Value) -> list[Value]:
        """Every worker's value, once all have called."""
        return [value]

    def allreduce(self, array: np.ndarray) -> None:
        """Replace a contiguous array by its sum over the workers."""

    def check(self) -> None:
        """Called often, to stop this worker if another has failed."""

    def barrier(self) -> None:
        """Until every worker has come this far."""
        self.allgather(None)

    def run_on_root(self, function: Callable[[], Value]) -> Value:
        """Call a function on the first worker, and give its result to all."""
        result: Any = function() if self.rank == 0 else None
        return self.allgather(result)[0]


class _Thread(Communicator):
    def __init__(self, rank: int, barrier: threading.Barrier, board: list[Any]) -> None:
        self.rank, self.size = rank, barrier.parties
        self._barrier, self._board = barrier, board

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

    def check(self) -> None:
        if self._barrier.broken:
            raise threading.BrokenBarrierError


def run_threads(workers: Sequence[Callable[[Communicator], object]]) -> None:
    """Run each worker in a thread of its own. The first to fail stops the rest."""
    barrier, board = threading.Barrier(len(workers)), [None] * len(workers)

    def run(rank: int) -> None:
        try:
            workers[rank](_Thread(rank, barrier, board))
        except threading.BrokenBarrierError:
            pass
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(len(workers), "gbc-worker") as pool:
        try:
            list(pool.map(run, range(len(workers))))
        except BaseException:  # Ctrl-C reaches only this thread
            barrier.abort()
            raise
