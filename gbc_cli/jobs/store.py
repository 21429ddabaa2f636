"""The saved work of a reconstruction, in a folder beside its output until that is complete.

Each record is one file: a line of JSON that says what it holds, and then float32 values. It gets
its name only when it is safely on disk, so whatever has a name can be trusted after a crash.
Version 2 added the fields of a `CheckpointRecord` that have a default.
"""

import copy
import errno
import json
import logging
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

import numpy as np

from gbc_cli.errors import GbcError, InputError
from gbc_cli.io.atomic import lock_file, writing
from gbc_cli.methods.base import IterationState

log = logging.getLogger(__name__)

FORMAT_VERSION = 2

# A digest of each thing that decides the result, under the name by which users know it.
JobFingerprint = dict[str, str]


class Kind(StrEnum):
    """What a record holds. The values are stored, and begin its file's name."""

    FINISHED_SLAB = "slices"
    SLAB_SUMS = "backprojection"
    GLOBAL_SUMS = "coarse"


@dataclass(frozen=True, eq=False)
class CheckpointRecord:
    """One file of saved work."""

    path: Path
    fingerprint: JobFingerprint
    kind: Kind
    slices: range  # of the output
    views: list[int]  # those that an accumulator holds
    offset: int  # of the values in the file
    size: int  # of the values, in bytes
    plan: list[list[range]] = field(default_factory=list)  # the slabs of each worker of its run
    grids: str = ""  # a digest of the accumulators' grids that its run came to use
    state: IterationState = field(default_factory=IterationState)
    draft: str = ""  # the folder, within the store's, of the partial output
    placed: range = range(0)  # those of a finished slab's slices that are in the partial output
    window: int | None = None  # the time window that it belongs to

    @property
    def is_finished(self) -> bool:
        return self.kind == Kind.FINISHED_SLAB

    def read(self, skip: int, shape: tuple[int, ...]) -> np.ndarray:
        """Read an array of this shape, which starts after `skip` values."""
        with self.path.open("rb") as file:
            file.seek(self.offset + 4 * skip)
            data = file.read(4 * math.prod(shape))
        if len(data) < 4 * math.prod(shape):
            raise GbcError(f"{self.path} is damaged; delete it and pass --resume")
        return np.frombuffer(data, "<f4").reshape(shape)


class RecordWriter:
    """A record that is being written. As a context, it is committed unless the block fails."""

    def __init__(self, path: Path, header: bytes, output: Path) -> None:
        self.path, self._output = path, output
        self._partial = path.with_suffix(".writing")
        with writing(output):
            self._file = self._partial.open("wb")
            self._file.write(header)

    def write(self, values: np.ndarray) -> None:
        with writing(self._output):
            self._file.write(np.ascontiguousarray(values, "<f4").data)

    def commit(self) -> None:
        """Wait for the disk, and give the file its name."""
        with writing(self._output):
            self._file.flush()
            os.fsync(self._file.fileno())
            self._file.close()
            self._partial.replace(self.path)

    def discard(self) -> None:
        """Remove the file, unless it has been committed."""
        with suppress(OSError):
            self._file.close()
        self._partial.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self.commit()
        finally:
            self.discard()


class CheckpointStore:
    """The folder of records. Any number of workers may save into it, while one holds the lock."""

    def __init__(self, output: Path, fingerprint: JobFingerprint) -> None:
        self.output, self.fingerprint = output, fingerprint
        self.folder = Path(f"{output}.resume")
        self.reserved = 0  # bytes of the disk that the job cannot do without
        # Each record notes these.
        self.plan: list[list[range]] = []
        self.grids = ""
        self.window: int | None = None

    def for_window(self, window: int) -> Self:
        """The same folder as one time window sees it, with no records but that window's."""
        part = copy.copy(self)
        part.window = window
        return part

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other runs away from this output. An empty store is removed afterwards."""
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

    def list_records(self) -> list[CheckpointRecord]:
        """Every sound record, whichever job it belongs to."""
        found = []
        for path in sorted(self.folder.glob(f"{self._prefix}*.part")):
            with suppress(FileNotFoundError):  # a run that holds the lock has replaced it
                found.append(_read_record(path))
        return [record for record in found if record]

    def list_own_records(self) -> list[CheckpointRecord]:
        """This job's records. A stray rank of an earlier job may have outlived its lock."""
        return [each for each in self.list_records() if each.fingerprint == self.fingerprint]

    @property
    def holds_work(self) -> bool:
        return any(self.folder.glob("*.part"))

    @property
    def size(self) -> int:
        """The bytes of disk that it takes, of which a partial output has only what is written."""
        states = []
        for folder, _, names in os.walk(self.folder):
            for name in names:
                with suppress(FileNotFoundError):
                    states.append(Path(folder, name).stat())
        return sum(min(s.st_size, 512 * getattr(s, "st_blocks", s.st_size)) for s in states)

    def start_record(
        self,
        kind: Kind,
        count: int,
        slices: range = range(0),
        views: Iterable[int] = (),
        state: IterationState | None = None,
        draft: str = "",
        placed: range = range(0),
    ) -> RecordWriter:
        """Begin a record of `count` values. The other arguments are its fields."""
        state = state or IterationState()
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self.fingerprint,
            "kind": kind,
            "slices": slices,
            "views": [int(view) for view in views],
            "size": 4 * count,
            "plan": self.plan,
            "boxes": self.grids,
            "state": {"pass": state.passes, "step": state.step, "squares": state.squares},
            "draft": draft,
            "placed": placed,
            "window": self.window,
        }
        line = json.dumps(header, default=lambda run: [run.start, run.stop]) + "\n"
        path = self.folder / f"{self._name_stem(kind, slices)}-{secrets.token_hex(4)}.part"
        return RecordWriter(path, line.encode(), self.output)

    def remove(self, kind: Kind, slices: range = range(0), but: Path | None = None) -> None:
        """Remove the records of one kind, or only those of one slab."""
        self._remove(f"{self._name_stem(kind, slices)}-*.part", but)

    def keep_only(self, records: Sequence[CheckpointRecord]) -> None:
        """Remove all other records, and then the partial outputs that none of these vouches for."""
        for path in set(self.folder.glob("*.part")) - {record.path for record in records}:
            path.unlink(missing_ok=True)
        drafts = {self.folder / record.draft for record in records if record.placed}
        for draft in set(self.folder.glob("draft-*")) - drafts:
            shutil.rmtree(draft, ignore_errors=True)

    def remove_own(self) -> None:
        """Tidy up after a run that died when its output was already complete."""
        if self.folder.is_dir():
            with suppress(InputError), self.lock():
                for record in self.list_own_records():
                    record.path.unlink()

    def _remove(self, pattern: str, but: Path | None = None) -> None:
        for path in set(self.folder.glob(pattern)) - {but}:
            path.unlink(missing_ok=True)

    @property
    def _prefix(self) -> str:
        return "" if self.window is None else f"window-{self.window:05d}-"

    def _name_stem(self, kind: Kind, slices: range) -> str:
        stem = f"{self._prefix}{kind}"
        return f"{stem}-{slices.start:05d}-{slices.stop:05d}" if slices else stem


def _read_record(path: Path) -> CheckpointRecord | None:
    """Read a record's header. A damaged one is removed, and gives None."""
    with suppress(ValueError, KeyError, TypeError), path.open("rb") as file:
        header, offset = json.loads(file.readline()), file.tell()
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path.parent} was written by a newer gbc; upgrade gbc-cli, or delete that folder"
            )
        if path.stat().st_size == offset + header["size"]:
            return CheckpointRecord(
                path,
                dict(header["identity"]),
                Kind(header["kind"]),
                range(*header["slices"]),
                header["views"],
                offset,
                header["size"],
                plan=[[range(*slab) for slab in share] for share in header.get("plan", ())],
                grids=header.get("boxes", ""),
                state=_parse_state(header.get("state", {})),
                draft=header.get("draft", ""),
                placed=range(*header.get("placed", (0, 0))),
                window=header.get("window"),
            )
    log.warning("%s is damaged, so its work will be done again", path)
    path.unlink()
    return None


def _parse_state(stored: dict[str, Any]) -> IterationState:
    squares = tuple((measured, left) for measured, left in stored.get("squares", ()))
    return IterationState(stored.get("pass", 0), stored.get("step", 0.0), squares)
