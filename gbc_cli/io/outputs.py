"""The one way in which a command writes a file or a folder.

One config serves every command, so an output's path may hold a measurement. A command therefore
replaces only what bears its own mark, and keeps anything else under a new name.
"""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import BinaryIO

from gbc_cli.errors import InputError
from gbc_cli.io import atomic
from gbc_cli.io.atomic import real_path

log = logging.getLogger(__name__)

# Results are marked by what their formats say of their maker, near one end of the file.
_MARKS = {
    "reconstruct": rb'\0gbc-cli\0|gbc-cli \d[\w.]*\0|"gbc-tomogram"',  # HDF5, TIFF and the rest
    "evaluate": rb'\n  "program_version": |Matplotlib',
    "align": rb"gbc-motion",
}
# Scans and tables could be edited into measurements, so other commands mark their files with a
# checksum: in the first line of a text, or else in a last line, which the formats' readers ignore.
_TEXT = b"# gbc "
_IN_TEXT, _AT_END = b" (checksum %b)", b"\n<!-- gbc checksum %b -->\n"
_DIGITS = 16
_BLOCKS, _BLOCK_BYTES = 4096, 2**16  # a file that is larger than these together is sampled

_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", ".gbc-files"}  # the last is an older gbc's
_CONFIGS = (".yaml", ".yml")


@dataclass(frozen=True)
class OutputFile:
    """A file or a folder that `gbc COMMAND` is to write.

    `command` is None for a file that is named after another, such as TOMOGRAM.preview.png, which
    every run replaces. `inputs` are paths that must stay as they are, each with its config key.
    """

    path: Path
    command: str | None
    overwrite: bool = False
    inputs: Mapping[Path, str] = field(default_factory=dict)

    @cached_property
    def target(self) -> Path:
        """Where it is written: through a link, unless the link itself is to be set aside."""
        return self.path if self.path.is_symlink() and self.find_foreign() else real_path(self.path)

    def check(self, needs: int = 0) -> None:
        """Refuse now what `write` would refuse later, or a disk without `needs` bytes free."""
        self.check_inputs()
        atomic.check_writable(self.target, needs)
        self._check_existing()

    def check_inputs(self) -> None:
        """Refuse a path that is one of the inputs, or a folder that holds one."""
        real = real_path(self.path)
        for other, key in self.inputs.items():
            is_there = other.exists() or bool(re.search(r"[*?[]", other.name))  # or is a glob
            if real_path(other) == real or (is_there and real in real_path(other).parents):
                raise InputError(
                    f"{self.path} would replace {other}, which is an input ({key}); "
                    "choose another path"
                )

    @contextmanager
    def write(self) -> Iterator[Path]:
        """Yield a path at which to create the file or folder, and publish it on success."""
        self.check()
        with atomic.stage(self.target) as new:
            yield new
            if self.command and self.command not in _MARKS:
                for file in _list_files(new):
                    _sign(file, self.command)
            self.publish(new)

    def write_text(self, text: str) -> None:
        """Write a config or a report as UTF-8, exactly as it is given."""
        self.check()
        with atomic.stage(self.target) as new:
            new.write_text(text, encoding="utf-8")
            self.publish(new)

    def publish(self, new: Path) -> None:
        """Give its name to a complete file or folder, which lies on the target's file system."""
        target = self.target
        atomic.sync(_list_files(new))
        if self._check_existing():  # again, as another run may have finished first
            aside = target.rename(_unused_name(target))
            log.warning(
                "%s is not as gbc %s wrote it, so it is kept as %s", self.path, self.command, aside
            )
        atomic.move_into_place(new, target, replace=self.overwrite or not self.command)

    def find_foreign(self) -> Path | None:
        """The first file at or under the path that is not as the command wrote it, if any."""
        path, command = self.path, self.command
        if command is None:
            return next(_list_files(path), None) if path.is_dir() else None
        if command in ("init", "align") and path.suffix.lower() in _CONFIGS and path.is_file():
            return None  # a config is there to be edited, and is no measurement
        is_zarr = _is_marked(path / "zarr.json", command)
        for file in _list_files(path):
            name = file.relative_to(path).as_posix()
            is_array = is_zarr and re.fullmatch(r"\d+/(zarr\.json|c[\d/]*)", name)
            if not (is_array or _is_marked(file, command)):
                return file
        return None

    def _check_existing(self) -> bool:
        """Refuse what may not be replaced. Returns whether it must be set aside."""
        path = self.path
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return False
        if not (path.is_file() or path.is_dir()):
            raise InputError(f"cannot write {path}: it is neither a file nor a folder")
        foreign = self.find_foreign()
        if foreign and path.is_dir() and self.command != "simulate":
            raise InputError(
                f"{path} already exists and holds {foreign.relative_to(path)}, which gbc did not "
                "write, so even --overwrite will not replace it; move that away or choose "
                "another path"
            )
        if foreign and not path.is_symlink() and _is_in_use(path):
            raise InputError(
                f"{path} is a config, holds a config or is the working directory, so gbc "
                f"{self.command} will neither replace it nor set it aside; choose another path"
            )
        if foreign and not self.overwrite:
            raise InputError(
                f"{path} already exists, and is not as gbc {self.command} wrote it; "
                "--overwrite would set it aside under a new name"
            )
        if self.command and not self.overwrite:
            raise InputError(f"{path} already exists; pass --overwrite to replace it")
        return foreign is not None


def keep_copy(path: Path, why: str) -> None:
    """Copy aside one of our own files before it is replaced, and warn that it `why`."""
    log.warning("%s %s, so it is kept as %s", path, why, shutil.copy2(path, _unused_name(path)))


def _list_files(path: Path) -> Iterator[Path]:
    """The file itself, or all that a folder holds. An empty folder within it counts too."""
    for entry in path.rglob("*") if path.is_dir() else [path]:
        is_parent = entry.is_dir() and not entry.is_symlink() and any(entry.iterdir())
        if entry.exists() and not is_parent and entry.name not in _LITTER:
            yield entry


def _is_in_use(path: Path) -> bool:
    for file in path.iterdir() if path.is_dir() else [path]:
        with suppress(OSError):
            text = file.read_bytes() if file.suffix.lower() in _CONFIGS else b""
            if re.search(rb"(?m)^(projections|geometry):", text):
                return True
    return Path.cwd().is_relative_to(real_path(path))


def _unused_name(path: Path) -> Path:
    stem, suffix = (path.name, "") if path.is_dir() else (path.stem, path.suffix)
    names = (path.with_name(f"{stem}.kept-{n}{suffix}") for n in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _is_marked(path: Path, command: str) -> bool:
    if not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as file:
        size = path.stat().st_size
        if command in _MARKS:
            start = file.read(_BLOCK_BYTES)
            file.seek(max(size - 256, 0))
            return not size or bool(re.search(_MARKS[command], start + file.read()))
        if file.read(len(_TEXT)) == _TEXT:
            line, length = file.readline().rstrip(), len(_IN_TEXT % bytes(_DIGITS))
            return line[-length:] == _text_signature(line[:-length] + file.read(), command)
        signed = file.seek(max(size - len(_AT_END % bytes(_DIGITS)), 0))
        ending = file.read()
        return b"gbc" in ending and ending == _end_signature(file, signed, command)
    return False


def _sign(path: Path, command: str) -> None:
    with path.open("rb+") as file:
        if file.read(len(_TEXT)) == _TEXT:
            title, rest = file.readline().rstrip(), file.read()
            file.seek(len(_TEXT))
            file.write(title + _text_signature(title + rest, command) + b"\n" + rest)
        else:
            signature = _end_signature(file, path.stat().st_size, command)
            file.seek(0, os.SEEK_END)
            file.write(signature)


def _text_signature(text: bytes, command: str) -> bytes:
    return _IN_TEXT % hashlib.sha256(command.encode() + text).hexdigest()[:_DIGITS].encode()


def _end_signature(file: BinaryIO, size: int, command: str) -> bytes:
    digest = hashlib.sha256(f"{command} {size}".encode())
    for start in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
        file.seek(start)
        digest.update(file.read(min(_BLOCK_BYTES, size - start)))
    return _AT_END % digest.hexdigest()[:_DIGITS].encode()
