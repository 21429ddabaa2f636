"""The threads on which kernels run."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """A pool that hands each item to the next free thread, which evens out unequal work."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="gbc")

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if self.count == 1:
            return [function(item) for item in items]
        return list(self._pool.map(function, items))

    def share(self, function: Callable[[Item], object], items: Sequence[Item]) -> None:
        """Call a function on each item and keep no result, at far less cost an item than `map`."""
        remaining = iter(items)

        def work(_: int) -> None:
            for item in remaining:
                function(item)

        self.map(work, range(min(self.count, len(items))))
