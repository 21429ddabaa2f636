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
from gbc_cli.system.warning_log import collect_warnings

log = logging.getLogger("gbc_cli")


class Report(NamedTuple):
    """A command's result, as labelled rows or for JSON. MPI ranks after the first have neither."""

    content: Sequence[tuple[str, str]] | Mapping[str, Any]
    failures: Sequence[str] = ()

    def show(self, warnings: Sequence[str]) -> None:
        """Print the result, and end with status 1 if there are failures."""
        error = "\n".join(self.failures)
        if not isinstance(self.content, Mapping):
            width = max((len(label) for label, _ in self.content), default=0)
            for label, value in self.content:
                print(f"{label:<{width}}  {value}".rstrip())
        elif self.content:
            content = dict(self.content)
            if "warnings" in content:  # a command does not hear those about the config's file
                content["warnings"] = list(dict.fromkeys([*warnings, *content["warnings"]]))
            _print_json(content | {"error": error} if error else content)
        if error:
            log.error("%s", error, extra={"is_printed": True})
            raise SystemExit(1)


def print_failure(message: str, warnings: Sequence[str]) -> None:
    """Print the object that stands for a result under --json. Of several ranks, the first does."""
    if launcher()[0] == 0:
        _print_json({"error": message, "warnings": list(warnings)})


def _print_json(content: Mapping[str, Any]) -> None:
    # JSON has no NaN or infinity, and strict parsers refuse Python's words for them.
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    print(json.dumps(strict, indent=2), flush=True)


class _JsonFailure(logging.Handler):
    """Prints a failure as soon as it is logged, since an MPI job may then abort."""

    def __init__(self, warnings: Sequence[str]) -> None:
        super().__init__(logging.ERROR)
        self._warnings = warnings

    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "is_printed"):
            print_failure(record.getMessage(), self._warnings)


class _Prefixed(logging.Formatter):
    """Starts a message with its level, if that is a warning or worse, and with its rank."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        if rank := launcher()[0]:
            prefix += f"rank {rank}: "
        return prefix + super().format(record).replace("\n", "\n" + " " * len(prefix))


@contextmanager
def report_failures(as_json: bool) -> Iterator[list[str]]:
    """Turn each foreseeable failure into one message and an exit status. Yields the warnings."""
    with _log_to_console(as_json) as warnings:
        try:
            with _interrupt_on_sigterm():
                yield warnings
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


@contextmanager
def _log_to_console(as_json: bool) -> Iterator[list[str]]:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack ° and µ
        sys.stdout.reconfigure(errors="backslashreplace")
    with collect_warnings() as warnings:
        stderr = logging.StreamHandler()
        stderr.setFormatter(_Prefixed())
        handlers = [stderr, _JsonFailure(warnings)] if as_json else [stderr]
        for handler in handlers:
            log.addHandler(handler)
        log.setLevel(logging.WARNING if launcher()[0] else logging.INFO)  # one rank tells progress
        try:
            yield warnings
        finally:
            for handler in handlers:
                log.removeHandler(handler)
            log.setLevel(logging.NOTSET)


@contextmanager
def _interrupt_on_sigterm() -> Iterator[None]:
    """Make SIGTERM, with which a batch system ends a job, tidy up as Ctrl-C does."""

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
