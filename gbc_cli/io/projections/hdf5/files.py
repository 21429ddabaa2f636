"""Opening HDF5 files, and finding what is in them."""

import errno
import posixpath
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbc_cli.errors import InputError

DEEPEST_LINK = 8

files_may_grow = threading.Event()  # see `allow_growing_files`


@contextmanager
def allow_growing_files() -> Iterator[None]:
    """Within the block, open files that are still being written (SWMR), and lock none.

    Elsewhere such a file is refused, since a part of a scan would pass for all of it.
    """
    files_may_grow.set()
    try:
        yield
    finally:
        files_may_grow.clear()


def is_being_written(path: Path) -> bool:
    """Whether this is an HDF5 file that its writer has not closed."""
    try:
        if h5py.is_hdf5(path):
            _open_complete(path).close()
    except (OSError, InputError):
        return True
    return False


def open_file(path: Path) -> h5py.File:
    """Open a file for reading, on a file system without locks too."""
    import hdf5plugin  # noqa: F401 (registers the compression filters)

    if files_may_grow.is_set():
        with suppress(OSError):
            return h5py.File(path, "r", swmr=True, locking=False)
    return _open_complete(path)


def _open_complete(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is still being written, which gbc reconstruct --follow can wait for; if "
                "its writer has crashed, clear the file's mark with h5clear -s"
            ) from error
        if not re.search("unable to lock|file locking", str(error), re.IGNORECASE):
            raise
        if error.errno == errno.EAGAIN:
            raise InputError(f"{path} is locked: another program is still writing it") from error
        return h5py.File(path, "r", locking=False)


def label(data: h5py.Dataset) -> str:
    """A dataset's name and file, for a message."""
    return f"{data.name} in {data.file.filename}"


def require(group: h5py.Group, name: str) -> h5py.Dataset:
    """Return a dataset, or raise an error that names the link that is broken."""
    node = group.get(name)
    if isinstance(node, h5py.Dataset):
        return node
    path = posixpath.join(group.name, name)
    raise InputError(
        describe_broken_link(group, name)
        or f"{group.file.filename} has no dataset {path}; see projections.dataset"
    )


def describe_broken_link(group: h5py.Group, name: str) -> str | None:
    """Describe the link, if the name leads into a file that cannot be opened."""
    path = where = posixpath.join(group.name, name)
    if group.get(name) is not None:
        return None
    for _ in range(DEEPEST_LINK):
        parent = group.file.get(posixpath.dirname(where))
        if not isinstance(parent, h5py.Group):
            where = posixpath.dirname(where)
            continue
        link = parent.get(posixpath.basename(where), getlink=True)
        if isinstance(link, h5py.ExternalLink):
            return (
                f"{path} in {group.file.filename} is a link to {link.path} in {link.filename}, "
                "which is missing or unreadable; put that file beside it"
            )
        if not isinstance(link, h5py.SoftLink):
            break
        where = posixpath.join(posixpath.dirname(where), link.path)
    return None


def subgroups(group: Any) -> list[h5py.Group]:
    """The groups within a group. Broken links are normal in real files, and are passed over."""
    children = (group.get(name) for name in group) if isinstance(group, h5py.Group) else ()
    return [child for child in children if isinstance(child, h5py.Group)]


def to_text(value: Any) -> str:
    """Decode bytes, text, or a dataset or array of one of those. Anything else gives ''."""
    if (
        isinstance(value, h5py.Dataset | np.ndarray)
        and value.size == 1
        and value.dtype.kind in "OSU"
    ):
        value = np.asarray(value[()]).item()
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace").replace("\ufffd", "μ")  # Latin-1's micro sign
    return value.strip() if isinstance(value, str) else ""


def unit_of(data: h5py.Dataset) -> str:
    return to_text(data.attrs.get("units", data.attrs.get("unit")))


def read_true_type(data: h5py.Dataset) -> np.dtype:
    """The type of a dataset's values. netCDF's `_Unsigned` overrules the sign of an integer."""
    kind = {"true": "u", "false": "i"}.get(to_text(data.attrs.get("_Unsigned")).lower())
    if not kind or data.dtype.kind not in "ui":
        return data.dtype
    return np.dtype(f"{kind}{data.dtype.itemsize}").newbyteorder(data.dtype.byteorder)
