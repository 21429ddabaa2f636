"""The threads and ranks among which the reading of a whole scan is divided."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gbc_cli.system import machine

Item = TypeVar("Item")
Result = TypeVar("Result")

# Work that is over sooner is mostly Python's own, and threads would only wait for each other.
_QUICK_SECONDS = 1.5e-4
_TRIALS = 4  # one quick frame says little: it may have been decoded for an earlier sample


@dataclass(frozen=True)
class ReaderPool:
    """Every rank must make the same calls, and each gets all the results."""

    threads: int = field(default_factory=machine.allowed_cores)
    rank: int = 0
    ranks: int = 1
    # Calls a function on every rank, and gives each of them all the results, in order of rank.
    gather: Callable[[Callable[[], Any]], list[Any]] = lambda work: [work()]

    def own(self, items: Sequence[Item]) -> Sequence[Item]:
        start, stop = (len(items) * rank // self.ranks for rank in (self.rank, self.rank + 1))
        return items[start:stop]

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Each rank goes through its own run of the items."""
        shares = self.gather(lambda: [function(item) for item in self.own(items)])
        return [result for results in shares for result in results]

    def spread(self, function: Callable[[int], object], count: int) -> None:
        """Over this rank's threads, nearly in order, since neighbouring frames may share chunks."""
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
