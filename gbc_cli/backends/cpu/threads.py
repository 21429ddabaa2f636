"""The threads on which kernels run."""

from collections.abc import Callable, Iterable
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
