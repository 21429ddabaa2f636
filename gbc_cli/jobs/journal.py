"""The finished work of a reconstruction, kept in a folder beside its output until that is complete.

Each entry is one file: a line of JSON that says what it holds, and then float32 values. It gets
its name only when it is safely on disk, so whatever has a name can be trusted after a crash.
Version 2 added the fields of an `Entry` that have a default.
"""

import errno
import json
import logging
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gbc_cli.errors import GbcError, InputError
from gbc_cli.io.atomic import lock_file, real_path, writing
from gbc_cli.methods.base import State

log = logging.getLogger(__name__)

FORMAT_VERSION = 2

# A finished slab; the volumes of a slab's piece so far; a method's shared sums.
Kind = Literal["slices", "backprojection", "coarse"]
# A digest of each thing that decides the result, under the name by which users know it.
Identity = dict[str, str]
Reader = Callable[[tuple[int, ...]], np.ndarray]  # the next values, in that shape


@dataclass(frozen=True, eq=False)
class Entry:
    path: Path
    identity: Identity
    kind: Kind
    slices: range  # of the output
    views: list[int]  # those that a sum holds
    offset: int  # of the values in the file
    size: int  # of the values, in bytes
    plan: list[list[range]] = field(default_factory=list)  # the slabs of each worker of its run
    boxes: str = ""  # a digest of those that its run came to use
    state: State = field(default_factory=dict)  # of the piece
    draft: str = ""  # the folder, in the journal's, of the tomogram in the making
    placed: range = range(0)  # those of a finished slab's slices that are in the draft

    @property
    def is_finished(self) -> bool:
        return self.kind == "slices"

    @contextmanager
    def reader(self, skip: int = 0) -> Iterator[Reader]:
        """Starts after `skip` values."""
        with self.path.open("rb") as file:
            file.seek(self.offset + 4 * skip)

            def read(shape: tuple[int, ...]) -> np.ndarray:
                data = file.read(4 * math.prod(shape))
                if len(data) < 4 * math.prod(shape):
                    raise GbcError(f"{self.path} is damaged; delete it and pass --resume")
                return np.frombuffer(data, "<f4").reshape(shape)

            yield read


class Journal:
    """Any number of workers may save entries, while one of them holds the lock."""

    def __init__(self, output: Path, identity: Identity) -> None:
        self.output, self.identity = output, identity
        self.folder = Path(f"{real_path(output)}.resume")
        self.reserved = 0  # bytes of the disk that the job cannot do without
        # Each entry records these.
        self.plan: list[list[range]] = []
        self.boxes = ""

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs away from this output. An empty journal is removed afterwards."""
        path = self.folder / "lock"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = path.open("a")
        except OSError as error:
            raise InputError(f"cannot write {self.folder}: {error.strerror}") from error
        with lock:
            try:
                lock_file(lock, wait=False)
                taken = not os.path.samestat(path.stat(), os.fstat(lock.fileno()))
            except OSError as error:  # with any other number, the file system has no locks
                taken = error.errno in (errno.EAGAIN, errno.EACCES, errno.ENOENT)
            if taken:
                raise InputError(
                    f"another run is writing {self.output}; wait for it, or change output.path"
                )
            self._remove("*.writing")
            try:
                yield
            finally:
                self._remove("*.writing")
                if not self.holds_work:
                    self.keep_only([])
                    if os.name == "nt":  # where an open file cannot be removed
                        lock.close()
                    with suppress(OSError):
                        path.unlink()
                        self.folder.rmdir()

    def entries(self) -> list[Entry]:
        """Whichever job they belong to."""
        found = map(_entry, sorted(self.folder.glob("*.part")))
        return [entry for entry in found if entry]

    def own_entries(self) -> list[Entry]:
        """A stray rank of an earlier job may have outlived its lock, and saved others."""
        return [entry for entry in self.entries() if entry.identity == self.identity]

    @property
    def holds_work(self) -> bool:
        return any(self.folder.glob("*.part"))

    @property
    def size(self) -> int:
        """The disk that it takes, which for a draft is only that of what has been written."""
        states = (path.stat() for path in self.folder.rglob("*") if path.is_file())
        return sum(min(s.st_size, 512 * getattr(s, "st_blocks", s.st_size)) for s in states)

    @contextmanager
    def saving(
        self,
        kind: Kind,
        count: int,
        slices: range = range(0),
        views: Iterable[int] = (),
        **more: Any,
    ) -> Iterator[tuple[Path, Callable[[np.ndarray], object]]]:
        """Yields the path that the entry will have, and a function to give its `count` values."""
        record = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "kind": kind,
            "slices": slices,
            "views": [int(view) for view in views],
            "size": 4 * count,
            "plan": self.plan,
            "boxes": self.boxes,
            **more,
        }
        line = json.dumps(record, default=lambda run: [run.start, run.stop]).encode() + b"\n"
        span = f"-{slices.start:05d}-{slices.stop:05d}" if slices else ""
        path = self.folder / f"{kind}{span}-{secrets.token_hex(4)}.part"
        partial = path.with_suffix(".writing")
        try:
            with writing(self.output):
                with partial.open("wb") as file:
                    file.write(line)
                    yield path, lambda array: file.write(np.ascontiguousarray(array, "<f4").data)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def save(self, kind: Kind, values: Iterable[np.ndarray], count: int, **fields: Any) -> Path:
        with self.saving(kind, count, **fields) as (path, write):
            for array in values:
                write(array)
        return path

    def clear(self, prefix: str, but: Path | None = None) -> None:
        self._remove(f"{prefix}*.part", but)

    def keep_only(self, entries: Sequence[Entry]) -> None:
        """Drafts go after the entries that vouch for them."""
        for path in set(self.folder.glob("*.part")) - {entry.path for entry in entries}:
            path.unlink(missing_ok=True)
        drafts = {self.folder / entry.draft for entry in entries if entry.placed}
        for draft in set(self.folder.glob("draft-*")) - drafts:
            shutil.rmtree(draft, ignore_errors=True)

    def clear_piece(self, slices: range) -> None:
        self.clear(f"backprojection-{slices.start:05d}-{slices.stop:05d}")

    def remove_own(self) -> None:
        """Tidy up after a run that died when its output was already complete."""
        if self.folder.is_dir():
            with suppress(InputError), self.locked():
                for entry in self.own_entries():
                    entry.path.unlink()

    def _remove(self, pattern: str, but: Path | None = None) -> None:
        for path in set(self.folder.glob(pattern)) - {but}:
            path.unlink(missing_ok=True)


def _entry(path: Path) -> Entry | None:
    with suppress(ValueError, KeyError, TypeError), path.open("rb") as file:
        record, offset = json.loads(file.readline()), file.tell()
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path.parent} was written by a newer gbc; upgrade gbc-cli, or delete that folder"
            )
        if path.stat().st_size == offset + record["size"]:
            return Entry(
                path,
                dict(record["identity"]),
                record["kind"],
                range(*record["slices"]),
                record["views"],
                offset,
                record["size"],
                plan=[[range(*slab) for slab in share] for share in record.get("plan", ())],
                boxes=record.get("boxes", ""),
                state=record.get("state", {}),
                draft=record.get("draft", ""),
                placed=range(*record.get("placed", (0, 0))),
            )
    log.warning("%s is damaged, so its work will be done again", path)
    path.unlink()
    return None
