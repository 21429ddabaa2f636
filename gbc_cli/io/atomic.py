"""Files and folders that have their name only once they are complete.

Each run writes in a hidden workspace of its own beside the target, and holds a lock in it. The
system drops the lock of a killed run, which is how the next run knows what it may clear away.
Commands do not call this directly, but write through `outputs.OutputFile`.
"""

import ctypes
import errno
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from gbc_cli.errors import GbcError, InputError
from gbc_cli.text.units import format_bytes

_SECONDS_UNTIL_ABANDONED = 7 * 24 * 3600  # where the file system has no locks


def check_writable(path: Path, needs: int = 0) -> None:
    """Clear up after killed runs, and refuse a place that cannot take `needs` bytes."""
    try:
        _clear_leftovers(path)
        folder = _nearest_parent(path)
        if not folder.is_dir():
            raise InputError(f"cannot write {path}: {folder} is not a folder")
        tempfile.TemporaryFile(dir=folder, prefix=".gbc").close()
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if needs > free:
        raise InputError(
            f"{path} needs {format_bytes(needs)} of disk, but only {format_bytes(free)} is free"
        )


@contextmanager
def stage(path: Path) -> Iterator[Path]:
    """Yield WORKSPACE/new/NAME, a private path with the same name, for `move_into_place`."""
    workspace = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.partial")
    try:
        with writing(path):
            (workspace / "new").mkdir(parents=True)
            with (workspace / "lock").open("w") as lock:
                with suppress(OSError):
                    lock_file(lock, wait=True)
                    print(os.getpid(), file=lock, flush=True)
                yield workspace / "new" / path.name
    finally:
        _discard(workspace, path)


def move_into_place(new: Path, path: Path, replace: bool) -> None:
    """Rename WORKSPACE/new/NAME to `path`, in one step where the file system can."""
    if not replace and new.is_file():
        with suppress(OSError):  # unlike a rename, a link cannot replace another run's result
            os.link(new, path)
            return
    if not replace and path.is_dir():
        path.rmdir()
    if not replace and path.exists():
        raise InputError(f"{path} already exists; pass --overwrite to replace it")
    if not path.exists() or (new.is_file() and path.is_file()):
        new.replace(path)
    elif not _exchange(new, path):
        # If the run dies between these two steps, `_discard` puts the older output back.
        older = new.parent.with_name("old") / path.name
        older.parent.mkdir(exist_ok=True)
        path.rename(older)
        new.rename(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the many ways in which a write can fail into one message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if reason := _system_reason(error, path.parent):
            raise GbcError(f"cannot write {path}: {reason}") from error
        raise


def sync(files: Iterable[Path]) -> None:
    """Wait until files are on the disk. A network disk may only now report that it is full."""
    for file in files:
        with file.open("rb+") as written:
            os.fsync(written.fileno())


def real_path(path: Path) -> Path:
    """The absolute path with every link followed. It need not exist."""
    return Path(os.path.realpath(path))


def free_disk(path: Path) -> int:
    """The bytes that can be written at a path, which need not exist."""
    return shutil.disk_usage(_nearest_parent(real_path(path))).free


def _nearest_parent(path: Path) -> Path:
    return next(parent for parent in path.parents if parent.exists())


def _prefix(path: Path) -> str:
    return f".{path.name[:50]}."  # short enough to leave room in a name of 255 bytes


def _system_reason(error: Exception, folder: Path) -> str | None:
    """Why a write failed, or None if the system is not the cause."""
    # h5py gives the error number only in the text of a RuntimeError, and NumPy drops it.
    quoted = re.search(r"errno = (\d+)", str(error))
    if not quoted and not isinstance(error, OSError):
        return None
    number = int(quoted[1]) if quoted else getattr(error, "errno", None)
    if number == errno.ENOSPC or (folder.is_dir() and shutil.disk_usage(folder).free < 2**16):
        return "the disk is full"
    return os.strerror(number) if number else f"{error}; is the disk or the quota full?"


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system and the file system can."""
    if sys.platform == "win32":
        return False
    libc, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    working_directory, swap = -100, 2
    if hasattr(libc, "renameat2"):
        return libc.renameat2(working_directory, one, working_directory, other, swap) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, swap) == 0


def _discard(workspace: Path, path: Path) -> None:
    with suppress(OSError):
        for older in workspace.glob("old/*"):
            if not path.with_name(older.name).exists():
                older.rename(path.with_name(older.name))
        # Renamed first, so that a run which is alive after all cannot publish a part.
        doomed = workspace.rename(workspace.with_suffix(".discarded"))
        shutil.rmtree(doomed, ignore_errors=True)


def _clear_leftovers(path: Path) -> None:
    pattern = re.compile(re.escape(_prefix(path)) + r"[0-9a-f]{8}\.(partial|discarded)")
    with suppress(OSError):
        for entry in path.parent.iterdir():
            if match := pattern.fullmatch(entry.name):
                if match[1] == "discarded":
                    shutil.rmtree(entry, ignore_errors=True)
                elif _is_abandoned(entry):
                    _discard(entry, path)


def _is_abandoned(workspace: Path) -> bool:
    try:
        with (workspace / "lock").open("r+") as lock:
            lock_file(lock, wait=False)
            if lock.read():  # else its owner is about to lock it, or could not
                return True
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
    with suppress(OSError):
        return time.time() - workspace.stat().st_mtime > _SECONDS_UNTIL_ABANDONED
    return False


def lock_file(file: IO[str], wait: bool) -> None:
    """Lock an open file until it is closed. Without `wait`, one that is taken raises OSError."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
