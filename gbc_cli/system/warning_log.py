"""The warnings that a command has given, for its JSON and for the tomogram's header."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())
        # Any handler silences the one that Python falls back on where logging is not set up.
        others = (*logging.getLogger("gbc_cli").handlers, *logging.root.handlers)
        if logging.lastResort and all(isinstance(other, _Collector) for other in others):
            logging.lastResort.handle(record)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """A list that grows by each different warning logged within the block."""
    log, collector = logging.getLogger("gbc_cli"), _Collector()
    log.addHandler(collector)
    try:
        yield collector.messages
    finally:
        log.removeHandler(collector)
