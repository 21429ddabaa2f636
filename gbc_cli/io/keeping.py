"""The older names of `outputs.OutputFile`, until every caller writes through that."""

from contextlib import AbstractContextManager
from pathlib import Path

from gbc_cli.io.outputs import OutputFile, _unused_name, keep_copy, log


def check_keeping(path: Path, overwrite: bool, command: str) -> None:
    OutputFile(path, command, overwrite).check()


def keeping_output(path: Path, overwrite: bool, command: str) -> AbstractContextManager[Path]:
    return OutputFile(path, command, overwrite).write()


def set_aside(path: Path, command: str) -> None:
    aside = path.rename(_unused_name(path))
    log.warning("%s is not as gbc %s wrote it, so it is kept as %s", path, command, aside)


def keep_if_other(table: Path, new: Path, why: str) -> None:
    if not OutputFile(table, "plan").find_foreign():
        rows = {file.read_bytes().partition(b"\n")[2] for file in (table, new)}
        if len(rows) > 1:
            keep_copy(table, why)
