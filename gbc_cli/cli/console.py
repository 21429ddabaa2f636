"""What reaches the terminal: results on stdout, and logs and failures on stderr."""

import io
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

from gbc_cli.errors import GbcError
from gbc_cli.parallel.launchers import launcher

log = logging.getLogger("gbc_cli")


class Report(NamedTuple):
    """A command's result, as labelled rows or for JSON. MPI ranks after the first have neither."""

    content: Sequence[tuple[str, str]] | Mapping[str, Any]
    failures: Sequence[str] = ()

    def show(self, warnings: Sequence[str]) -> None:
        if not isinstance(self.content, Mapping):
            width = max((len(label) for label, _ in self.content), default=0)
            for label, value in self.content:
                print(f"{label:<{width}}  {value}".rstrip())
        elif content := dict(self.content):
            if "warnings" in content:  # a pipeline does not hear those about the config's file
                content["warnings"] = list(dict.fromkeys([*warnings, *content["warnings"]]))
            # JSON has no NaN or infinity, and strict parsers refuse Python's words for them.
            strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
            print(json.dumps(strict, indent=2))
        if self.failures:
            raise GbcError("\n".join(self.failures))


class _Prefixed(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        if rank := launcher()[0]:
            prefix += f"rank {rank}: "
        return prefix + super().format(record).replace("\n", "\n" + " " * len(prefix))


@contextmanager
def reporting() -> Iterator[None]:
    """Log to stderr, and turn each foreseeable failure into one message and an exit status."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Prefixed())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if launcher()[0] else logging.INFO)  # one rank tells the story
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack ° and µ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _interrupted_by_termination():
            yield
        sys.stdout.flush()
    except GbcError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("out of memory; set compute.memory to less than this machine has free")
    except BrokenPipeError:  # as under `head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt as error:
        _fail(str(error) or "interrupted")
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)


@contextmanager
def _interrupted_by_termination() -> Iterator[None]:
    """SIGTERM, with which a batch system ends a job, then tidies up as Ctrl-C does."""

    def interrupt(*_: object) -> NoReturn:
        raise KeyboardInterrupt("terminated")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _fail(message: str, status: int = 1) -> NoReturn:
    log.error("%s", message, exc_info=log.isEnabledFor(logging.DEBUG))
    raise SystemExit(status)
