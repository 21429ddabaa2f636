"""The finished work of a reconstruction, kept in a folder beside its output until that is complete.

Each entry is one file: a line of JSON that says what it holds, and then float32 values. It gets
its name only when it is safely on disk, so whatever has a name can be trusted after a crash.
"""

import errno
import json
import logging
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from gbc_cli.errors import GbcError, InputError
from gbc_cli.io.atomic import lock_file, real_path

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

# Slices of the tomogram; the backprojection for some slices so far; sums on the coarse levels.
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
                if not self.holds_work:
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
        return sum(path.stat().st_size for path in self.folder.glob("*.part"))

    def slices(self, shape: tuple[int, int, int], at_once: int) -> Iterator[np.ndarray]:
        """The whole tomogram, from the bottom up."""
        done, slabs = 0, (entry for entry in self.own_entries() if entry.kind == "slices")
        for slab in sorted(slabs, key=lambda slab: slab.slices.start):
            if done in slab.slices:
                with slab.reader((done - slab.slices.start) * math.prod(shape[1:])) as read:
                    for start in range(done, slab.slices.stop, at_once):
                        yield read((min(at_once, slab.slices.stop - start), *shape[1:]))
                done = slab.slices.stop
        if done < shape[0]:
            raise GbcError(
                f"slice {done} is missing from {self.folder}; all ranks must share that folder"
            )

    def save(
        self,
        kind: Kind,
        values: Iterable[np.ndarray],
        count: int,
        *,
        slices: range = range(0),
        views: Iterable[int] = (),
    ) -> Path:
        """`values` are contiguous arrays of `count` numbers in all."""
        record = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "kind": kind,
            "slices": [slices.start, slices.stop],
            "views": [int(view) for view in views],
            "size": 4 * count,
        }
        span = f"-{slices.start:05d}-{slices.stop:05d}" if slices else ""
        partial = self.folder / f"{kind}{span}-{secrets.token_hex(4)}.writing"
        try:
            with partial.open("wb") as file:
                file.write(json.dumps(record).encode() + b"\n")
                for array in values:
                    file.write(array.astype("<f4", copy=False).data)
                file.flush()
                os.fsync(file.fileno())
            return partial.replace(partial.with_suffix(".part"))
        except OSError as error:
            reason = "the disk is full" if error.errno == errno.ENOSPC else error.strerror
            raise GbcError(f"cannot write to {self.folder}: {reason}") from error
        finally:
            partial.unlink(missing_ok=True)

    def clear(self, kind: Kind | Literal[""] = "", but: Path | None = None) -> None:
        self._remove(f"{kind}*.part", but)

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
            identity, slices = dict(record["identity"]), range(*record["slices"])
            return Entry(
                path, identity, record["kind"], slices, record["views"], offset, record["size"]
            )
    log.warning("%s is damaged, so its work will be done again", path)
    path.unlink()
    return None
