"""Outputs that have their name only once they are complete.

Each run writes in a hidden workspace of its own beside the target, and holds a lock in it. The
system drops the lock of a killed run, which is how the next run knows what it may clear away.
"""

import ctypes
import errno
import json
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

# Lists what was written into a folder, so that nothing else is ever deleted with it.
MANIFEST = ".gbc-files"
MANIFEST_VERSION = 1

_DESKTOP_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_SECONDS_UNTIL_ABANDONED = 7 * 24 * 3600  # where the file system has no locks


def check_output(path: Path, overwrite: bool, needs: int = 0) -> None:
    """Refuse now what `atomic_output` would refuse later, or a disk without `needs` bytes free."""
    path = real_path(path)
    try:
        _clear_leftovers(path)
        _check_replaceable(path, overwrite)
        folder = _nearest_parent(path)
        if not folder.is_dir():
            raise InputError(f"cannot write {path}: {folder} is not a folder")
        tempfile.TemporaryFile(dir=folder, prefix=".gbc").close()
        free = free_disk(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if needs > free:
        raise InputError(
            f"{path} needs {format_bytes(needs)} of disk, but only {format_bytes(free)} is free"
        )


@contextmanager
def atomic_output(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path at which to create a file or a folder. On success it becomes `path`.

    The yielded path has the target's name, and its parent is private and may take scratch files.
    """
    check_output(path, overwrite)
    path = real_path(path)
    workspace = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.partial")
    try:
        with writing(path):
            (workspace / "new").mkdir(parents=True)
            with (workspace / "lock").open("w") as lock:
                with suppress(OSError):
                    lock_file(lock, wait=True)
                    print(os.getpid(), file=lock, flush=True)
                yield workspace / "new" / path.name
                if not (workspace / "lock").exists():
                    raise GbcError(f"cannot write {path}: {workspace} was removed during the run")
                publish(workspace, path, overwrite)
    finally:
        _discard(workspace, path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the many ways in which a write can fail into one message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if reason := _system_reason(error, path.parent):
            raise GbcError(f"cannot write {path}: {reason}") from error
        raise


def sync(files: Iterable[Path]) -> None:
    """A network disk may only now report that it is full."""
    for file in files:
        with file.open("rb+") as written:
            os.fsync(written.fileno())


def real_path(path: Path) -> Path:
    """An output that is a link is written where the link points."""
    return Path(os.path.realpath(path))


def free_disk(path: Path) -> int:
    """The bytes that can be written at a path, which need not exist."""
    return shutil.disk_usage(_nearest_parent(real_path(path))).free


def _nearest_parent(path: Path) -> Path:
    return next(parent for parent in path.parents if parent.exists())


def _prefix(path: Path) -> str:
    return f".{path.name[:50]}."  # short enough to leave room in a name of 255 bytes


def _system_reason(error: Exception, folder: Path) -> str | None:
    """h5py gives the error number only in the text of a RuntimeError, and NumPy drops it."""
    quoted = re.search(r"errno = (\d+)", str(error))
    if not quoted and not isinstance(error, OSError):
        return None
    number = int(quoted[1]) if quoted else getattr(error, "errno", None)
    if number == errno.ENOSPC or (folder.is_dir() and shutil.disk_usage(folder).free < 2**16):
        return "the disk is full"
    return os.strerror(number) if number else f"{error}; is the disk or the quota full?"


def _files(folder: Path) -> dict[str, int]:
    return {
        file.relative_to(folder).as_posix(): file.lstat().st_size
        for file in folder.rglob("*")
        if (file.is_symlink() or not file.is_dir())
        and file.name not in {MANIFEST, *_DESKTOP_LITTER}
    }


def _check_replaceable(path: Path, overwrite: bool) -> None:
    if not path.exists():
        return
    if path.is_dir():
        if not any(path.iterdir()):
            return
        if foreign := _foreign_file(path):
            raise InputError(
                f"{path} already exists and holds {foreign}, which gbc did not write, so even "
                "--overwrite will not replace it; move that away or choose another path"
            )
    elif not path.is_file():
        raise InputError(f"cannot write {path}: it is neither a file nor a folder")
    if not overwrite:
        raise InputError(f"{path} already exists; pass --overwrite to replace it")


def _foreign_file(folder: Path) -> str | None:
    ours = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        home = folder if (folder / MANIFEST).exists() else folder / "0"
        manifest = json.loads((home / MANIFEST).read_bytes())
        if manifest["version"] > MANIFEST_VERSION:
            raise InputError(f"{folder} was written by a newer gbc; upgrade, or remove it by hand")
        ours = dict(manifest["sizes"])
    with os.scandir(folder) as entries:  # spares a walk through, say, a home folder
        tops = {name.partition("/")[0] for name in ours} | {MANIFEST} | _DESKTOP_LITTER
        if stranger := min((e.name for e in entries if e.name not in tops), default=None):
            return stranger
    changed = (name for name, size in _files(folder).items() if ours.get(name) != size)
    return next(changed, None)


def publish(workspace: Path, path: Path, overwrite: bool) -> None:
    """Give its name to what is complete in the workspace's folder `new`."""
    new = workspace / "new" / path.name
    files = [new]
    if new.is_dir():
        # Zarr warns of a strange file in a group, but does not look inside an array.
        manifest = (new / "0" if (new / "0" / "zarr.json").is_file() else new) / MANIFEST
        sizes = _files(new)
        manifest.write_text(json.dumps({"version": MANIFEST_VERSION, "sizes": sizes}))
        files = [manifest, *(new / name for name in sizes)]
    sync(files)

    if not overwrite and new.is_file():
        with suppress(OSError):  # unlike a rename, a link cannot replace another run's result
            os.link(new, path)
            return
    _check_replaceable(path, overwrite)
    if path.is_dir() and not overwrite:
        path.rmdir()
    if not path.exists() or (new.is_file() and path.is_file()):
        new.replace(path)
    elif not _exchange(new, path):
        # If the run dies between these two steps, `_discard` puts the older output back.
        (workspace / "old").mkdir()
        path.rename(workspace / "old" / path.name)
        new.rename(path)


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
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
