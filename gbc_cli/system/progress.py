"""Progress of long steps: a bar on a terminal, an occasional line in a batch log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 30.0


@contextmanager
def progress(label: str, total: int, unit: str = "views") -> Iterator[Callable[[int], object]]:
    """Report the progress of a step, if INFO is logged and the step has a label.

    This yields a function that any thread calls with the amount of work it has just finished.
    """
    if not label:
        yield lambda amount: None
        return
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(total=total, desc=label, unit=f" {unit}", leave=False) as bar:
            yield bar.update
        return

    done, started = 0, time.monotonic()
    last_line = started
    lock = threading.Lock()

    def advance(amount: int) -> None:
        nonlocal done, last_line
        with lock:
            done += amount
            now = time.monotonic()
            if now - last_line >= SECONDS_BETWEEN_LINES and 0 < done < total:
                last_line = now
                left = (now - started) * (total - done) / done
                log.info("%s: %d of %d %s, about %.0f s left", label, done, total, unit, left)

    yield advance
