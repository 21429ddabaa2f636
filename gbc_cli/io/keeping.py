"""Outputs whose path may hold a measurement, since one config serves every command.

A command signs what it writes with a checksum. It replaces only what still bears its signature,
and sets anything else aside under a new name.
"""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from gbc_cli.errors import InputError
from gbc_cli.io.atomic import MANIFEST, atomic_output, check_output, real_path

log = logging.getLogger(__name__)

# Our text files are signed in their first line. Readers of HDF5, TIFF, PNG, PDF and SVG all pass
# over a comment at the end.
_TEXT = b"# gbc "
_IN_TEXT, _AT_END = b" (checksum %b)", b"\n<!-- gbc checksum %b -->\n"
_DIGITS = 16
# A file larger than these blocks together is sampled.
_BLOCKS, _BLOCK_BYTES = 4096, 2**16


def check_keeping(path: Path, overwrite: bool, command: str, needs: int = 0) -> None:
    """Refuse now what `keeping_output` would refuse later."""
    if not _is_foreign(path, command):
        check_output(path, overwrite, needs)
    elif path.is_dir() and not path.is_symlink() and _is_in_use(path):
        raise InputError(
            f"{path} is the working directory or holds a config, so gbc {command} will neither "
            "replace it nor set it aside; choose another path"
        )
    elif overwrite:
        check_output(_new_name(path), False, needs)
    else:
        raise InputError(
            f"{path} already exists, and is not as gbc {command} wrote it; "
            "--overwrite would set it aside under a new name"
        )


@contextmanager
def keeping_output(path: Path, overwrite: bool, command: str) -> Iterator[Path]:
    """As `atomic_output`. After a failure, what was set aside has its own name again."""
    aside = None
    if _is_foreign(path, command):
        check_keeping(path, overwrite, command)
        aside = set_aside(path, command)
    try:
        with atomic_output(path, overwrite) as new:
            yield new
            for file in _files(new):
                _sign(file, command)
    except BaseException:
        if aside and not path.exists():
            log.warning("%s is %s again", aside, aside.rename(path))
        raise


def set_aside(path: Path, command: str) -> Path:
    """Of a link, only the link is renamed."""
    aside = path.rename(_new_name(path))
    log.warning("%s is not as gbc %s wrote it, so it is kept as %s", path, command, aside)
    return aside


def keep_if_other(table: Path, new: Path, why: str) -> None:
    """Copy aside one of our own tables, unless `new` has the same rows under its first line."""
    if table.is_file() and len({f.read_bytes().partition(b"\n")[2] for f in (table, new)}) > 1:
        aside = shutil.copy2(table, _new_name(table))
        log.warning("%s %s, so it is kept as %s", table, why, aside)


def _is_foreign(path: Path, command: str) -> bool:
    try:
        if not (path.is_file() or path.is_dir()):
            return False
        if not all(_is_signed(file, command) for file in _files(path)):
            return True
        if path.is_dir():
            check_output(path, overwrite=True)  # which knows of files that were added or renamed
    except (OSError, InputError):
        return os.path.lexists(path)
    return False


def _files(path: Path) -> Iterator[Path]:
    found = path.rglob("*") if path.is_dir() else [path]
    return (f for f in found if f.is_file() and f.name not in (MANIFEST, ".DS_Store", "Thumbs.db"))


def _is_in_use(folder: Path) -> bool:
    for config in (*folder.glob("*.yaml"), *folder.glob("*.yml")):
        with suppress(OSError):
            if re.search(rb"(?m)^(projections|geometry):", config.read_bytes()):
                return True
    return Path.cwd().is_relative_to(real_path(folder))


def _new_name(path: Path) -> Path:
    stem, suffix = (path.name, "") if path.is_dir() else (path.stem, path.suffix)
    names = (path.with_name(f"{stem}.kept-{n}{suffix}") for n in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _sign(path: Path, command: str) -> None:
    with path.open("rb+") as file:
        if file.read(len(_TEXT)) == _TEXT:
            title, rest = file.readline().rstrip(), file.read()
            file.seek(len(_TEXT))
            file.write(title + _text_signature(title + rest, command) + b"\n" + rest)
        else:
            checksum = _checksum(file, path.stat().st_size, command)
            file.seek(0, os.SEEK_END)
            file.write(_AT_END % checksum)


def _is_signed(path: Path, command: str) -> bool:
    with path.open("rb") as file:
        if file.read(len(_TEXT)) == _TEXT:
            line, length = file.readline().rstrip(), len(_IN_TEXT % bytes(_DIGITS))
            return line[-length:] == _text_signature(line[:-length] + file.read(), command)
        size = max(path.stat().st_size - len(_AT_END % bytes(_DIGITS)), 0)
        file.seek(size)
        ending = file.read()
        return b"gbc" in ending and ending == _AT_END % _checksum(file, size, command)


def _text_signature(text: bytes, command: str) -> bytes:
    return _IN_TEXT % hashlib.sha256(command.encode() + text).hexdigest()[:_DIGITS].encode()


def _checksum(file: BinaryIO, size: int, command: str) -> bytes:
    digest = hashlib.sha256(f"{command} {size}".encode())
    for start in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
        file.seek(start)
        digest.update(file.read(min(_BLOCK_BYTES, size - start)))
    return digest.hexdigest()[:_DIGITS].encode()
