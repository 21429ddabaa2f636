"""The warnings that a command has given, for its JSON and for the tomogram's header."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    """A log handler that keeps the text of each distinct warning."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())
        # Any handler silences the one that Python falls back on where logging is not set up.
        handlers = (*logging.getLogger("gbc_cli").handlers, *logging.root.handlers)
        if logging.lastResort and all(isinstance(handler, _Collector) for handler in handlers):
            logging.lastResort.handle(record)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Collect each distinct warning logged within the block, in the list that is yielded."""
    log, collector = logging.getLogger("gbc_cli"), _Collector()
    log.addHandler(collector)
    try:
        yield collector.messages
    finally:
        log.removeHandler(collector)


@contextmanager
def silence_log() -> Iterator[None]:
    """Log nothing short of an error within the block, for work that repeats what has been said."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(disabled)
