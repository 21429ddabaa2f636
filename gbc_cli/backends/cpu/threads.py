"""The threads on which kernels run."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """Hands each item to the next free thread, which evens out work of unequal size."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="gbc")

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list((map if self.count == 1 else self._pool.map)(function, items))

    def share(self, function: Callable[[Item], object], items: Sequence[Item]) -> None:
        """Like `map` without results, at a small fraction of the cost for each item."""
        remaining = iter(items)

        def work(_: int) -> None:
            for item in remaining:
                function(item)

        self.map(work, range(min(self.count, len(items))))
