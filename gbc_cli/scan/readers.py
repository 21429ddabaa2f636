"""The threads and ranks among which the reading of a whole scan is divided."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from gbc_cli.parallel.communicator import Communicator
from gbc_cli.system import machine

Item = TypeVar("Item")
Result = TypeVar("Result")

# Work that is over sooner is mostly Python's own, and threads would only wait for each other.
_QUICK_SECONDS = 1.5e-4
_TRIALS = 4  # one quick frame says little: it may have been decoded for an earlier sample


@dataclass(frozen=True)
class ReaderPool:
    """This rank's threads for reading frames. Every rank must make the same calls of `map`."""

    threads: int = field(default_factory=machine.allowed_cores)
    comm: Communicator = field(default_factory=Communicator)

    @property
    def ranks(self) -> int:
        return self.comm.size

    def own(self, items: Sequence[Item]) -> Sequence[Item]:
        """This rank's run of the items."""
        rank, count = self.comm.rank, len(items)
        return items[count * rank // self.ranks : count * (rank + 1) // self.ranks]

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply a function to each rank's own items, and give every rank all the results."""
        shares = self.comm.allgather([function(item) for item in self.own(items)])
        return [result for results in shares for result in results]

    def spread(self, function: Callable[[int], object], count: int) -> None:
        """Call a function for 0 to count − 1 on this rank's threads.

        They go nearly in order, since neighbouring frames may share chunks.
        """
        waiting = iter(range(count))

        def assist() -> None:
            started = time.perf_counter()
            for done, item in enumerate(waiting, 1):
                function(item)
                if done >= _TRIALS and time.perf_counter() - started < done * _QUICK_SECONDS:
                    return

        with ThreadPoolExecutor(self.threads, "gbc-reader") as pool:
            others = [pool.submit(assist) for _ in range(min(self.threads, count) - 1)]
            for item in waiting:
                function(item)
            for other in others:
                other.result()
