"""Frames in an HDF5 dataset, and the small values around them."""

import logging
import math
import posixpath
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 (registers the compression filters)
import numpy as np

from gbc_cli.config.geometry import MOST_VIEWS
from gbc_cli.errors import InputError
from gbc_cli.io.projections.raw import check_stack, read_rows, reading
from gbc_cli.units import unit_factor

log = logging.getLogger(__name__)

# Frames that share their chunks are decoded together, in blocks of up to this size. Two are kept.
BLOCK_BYTES = 64 * 2**20
_DEEPEST_LINK = 8


class Hdf5Frames:
    """`axes` says which of the dataset's axes are the frame, the row and the column.

    The file is opened when it is needed, so reading may go on after `close`.
    """

    def __init__(self, group: h5py.Group, name: str, axes: tuple[int, ...] = (0, 1, 2)) -> None:
        data = require(group, name)
        self._path, self._name = Path(group.file.filename), posixpath.join(group.name, name)
        self._axes, self._stored = axes, data.dtype
        if data.ndim not in (2, 3):
            raise InputError(f"{self} has shape {data.shape}, which is not a stack of images")
        count, rows, columns = (1, *data.shape) if data.ndim == 2 else (data.shape[a] for a in axes)
        self.shape = (count, rows, columns)
        check_stack(self, self.shape, data.dtype)
        self.dtype = data.dtype.newbyteorder("=")
        self._holder = Path(data.file.filename)
        self.files = [self._path, self._holder]
        self._frame_bytes = self.shape[1] * self.shape[2] * self.dtype.itemsize
        self._depth = 1  # how many frames share a chunk
        self._offsets: np.ndarray | None = None  # of each frame, if they are stored plainly
        self.unwritten = self._survey(data, axes[0], self.files, 0)
        if axes == (0, 1, 2):
            self._offsets = self._plain_offsets(data)
        self.encoded = self._offsets is None
        self._block = 1
        if self._offsets is None and (self._depth > 1 or axes != (0, 1, 2)):
            most = max(BLOCK_BYTES // self._frame_bytes, 1)
            self._block = min(self._depth, most) if axes == (0, 1, 2) else most
            if self._depth > 4 * most:
                log.warning("%s is slow to read: each chunk spans %d frames", self, self._depth)
        # A block is decoded whole while the last is kept.
        self.buffer_bytes = 2 * self._block * self._frame_bytes if self._block > 1 else 0
        self._lock = threading.Lock()
        self._file: h5py.File | None = None
        self._blocks: dict[int, np.ndarray] = {}

    def __str__(self) -> str:
        return f"{self._name} in {self._path}"

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        if self.unwritten[index]:
            raise InputError(f"frame {index} of {self} was never written")
        if self._offsets is not None:
            first_row = rows.indices(self.shape[1])[0]
            read_rows(self._holder, int(self._offsets[index]), self._stored, first_row, out)
            return
        with reading(self._holder), self._lock:
            if self._file is None:
                self._file = open_file(self._path)
                self._data = self._file[self._name]
            if self._data.ndim == 2:
                out[...] = self._data[rows]
            elif self._block == 1 and self._axes == (0, 1, 2):
                out[...] = self._data[index, rows]
            else:
                out[...] = self._block_at(index // self._block)[index % self._block, rows]

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                del self._data
                self._file.close()
            self._file, self._blocks = None, {}

    def _block_at(self, number: int) -> np.ndarray:
        if number not in self._blocks:
            if len(self._blocks) == 2:
                del self._blocks[next(iter(self._blocks))]
            where = [slice(None)] * 3
            where[self._axes[0]] = slice(number * self._block, (number + 1) * self._block)
            self._blocks[number] = self._data[tuple(where)].transpose(self._axes)
        return self._blocks[number]

    def _survey(self, data: h5py.Dataset, axis: int, files: list[Path], level: int) -> np.ndarray:
        """Which frames would come back as fill values, which HDF5 gives without complaint."""
        if data.is_virtual:
            unwritten = self._survey_sources(data, axis, files, level)
        elif data.chunks:
            depth = data.chunks[axis]
            self._depth = max(self._depth, depth if data.ndim == 3 else 1)
            grid = [math.ceil(n / size) for n, size in zip(data.shape, data.chunks, strict=True)]
            found = [0] * grid[axis]

            def count(chunk: Any) -> None:
                found[chunk.chunk_offset[axis] // depth] += 1

            data.id.chunk_iter(count)
            short = np.array(found) < math.prod(grid) // grid[axis]
            unwritten = short[np.arange(data.shape[axis]) // depth]
        else:
            unwritten = np.full(data.shape[axis], data.id.get_storage_size() == 0)
        return unwritten if data.ndim == 3 else np.array([unwritten.any()])

    def _survey_sources(
        self, data: h5py.Dataset, axis: int, files: list[Path], level: int
    ) -> np.ndarray:
        if level > _DEEPEST_LINK:
            raise InputError(f"the virtual sources of {self} refer to each other")
        holder, unwritten = Path(data.file.filename), np.ones(data.shape[axis], bool)
        surveyed: dict[tuple[Path, str], np.ndarray] = {}
        for target, file_name, name, taken in data.virtual_sources():
            path = holder if file_name == "." else holder.parent / file_name
            if not path.is_file():
                path = holder.parent / path.name  # HDF5 also looks beside the file
            if not path.is_file():
                raise InputError(f"{self} takes its frames from {file_name}, which is missing")
            if (path, name) not in surveyed:
                files.append(path)
                with reading(path), open_file(path) as file:
                    surveyed[path, name] = self._survey(require(file, name), axis, files, level + 1)
            absent = surveyed[path, name]
            frames = _selected(target, axis, len(unwritten))
            wanted = _selected(taken, axis, len(frames)) if len(absent) > 1 else None
            if wanted is not None and len(wanted) == len(frames):
                unwritten[frames] = np.append(absent, True)[np.minimum(wanted, len(absent))]
            else:
                unwritten[frames] = absent.any()
        return unwritten

    def _plain_offsets(self, data: h5py.Dataset) -> np.ndarray | None:
        properties = data.id.get_create_plist()
        if data.is_virtual or data.file.userblock_size or properties.get_nfilters():
            return None
        if data.id.get_type() != h5py.h5t.py_create(data.dtype):
            return None  # such as 12 bits held in 16, which the library converts
        frames = np.arange(self.shape[0])
        if not data.chunks:
            start = data.id.get_offset()
            return None if start is None else start + frames * self._frame_bytes
        if data.chunks[1:] != self.shape[1:]:
            return None
        depth, starts = data.chunks[0], np.zeros_like(frames)
        data.id.chunk_iter(lambda chunk: starts.put(chunk.chunk_offset[0], chunk.byte_offset))
        return starts[frames - frames % depth] + frames % depth * self._frame_bytes


def _selected(space: Any, axis: int, length: int) -> np.ndarray:
    """The indices along one axis of an HDF5 selection."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return np.arange(length)
    if not space.is_regular_hyperslab():
        low, high = space.get_select_bounds()
        return np.arange(low[axis], high[axis] + 1)
    start, stride, count, block = (part[axis] for part in space.get_regular_hyperslab())
    if max(count, block) > MOST_VIEWS:  # an unlimited selection
        return np.arange(start, length, stride if block == 1 else 1)
    return np.add.outer(start + stride * np.arange(count), np.arange(block)).ravel()


def open_file(path: Path) -> h5py.File:
    return h5py.File(path, "r")


def require(group: h5py.Group, name: str) -> h5py.Dataset:
    """The dataset, or an error that names the link that is broken."""
    node = group.get(name)
    if isinstance(node, h5py.Dataset):
        return node
    path = where = posixpath.join(group.name, name)
    for _ in range(_DEEPEST_LINK):
        parent = group.file.get(posixpath.dirname(where))
        link = parent.get(posixpath.basename(where), getlink=True) if parent else None
        if node is None and isinstance(link, h5py.ExternalLink):
            raise InputError(
                f"{path} in {group.file.filename} is a link to {link.path} in {link.filename}, "
                "which is missing or unreadable; put that file beside it"
            )
        if isinstance(link, h5py.SoftLink):
            where = posixpath.join(posixpath.dirname(where), link.path)
        elif parent is None:
            where = posixpath.dirname(where)
    raise InputError(f"{group.file.filename} has no dataset {path}; see projections.dataset")


def subgroups(group: Any) -> list[h5py.Group]:
    """Broken links are normal in real files, and are passed over."""
    children = (group.get(name) for name in group) if isinstance(group, h5py.Group) else ()
    return [child for child in children if isinstance(child, h5py.Group)]


def text(value: Any) -> str:
    """From bytes, text, or a dataset or array of one of those. Anything else gives ''."""
    if isinstance(value, h5py.Dataset | np.ndarray) and value.size == 1:
        value = np.asarray(value[()]).item()
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace").replace("\ufffd", "μ")  # Latin-1's micro sign
    return value.strip() if isinstance(value, str) else ""


def numbers(
    group: h5py.Group, name: str, units: Mapping[str, float] | None = None, bare: str = ""
) -> np.ndarray | None:
    """A flat array in the base of `units`; None if it is absent or a placeholder."""
    node = group.get(name)
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "buif" or not node.size:
        return None
    where = f"{node.name} in {group.file.filename}"
    if node.size > MOST_VIEWS:
        raise InputError(f"{where} claims {node.size:,} values; the limit is {MOST_VIEWS:,}")
    unit = text(node.attrs.get("units", node.attrs.get("unit"))) or bare
    factor = unit_factor(unit, units) if units else 1.0
    if factor is None:
        log.warning("%s is ignored, as its unit %r is unknown", where, unit)
        return None
    return np.asarray(node[()], np.float64).ravel() * factor


def magnitude(
    group: h5py.Group, name: str, units: Mapping[str, float] | None = None, bare: str = ""
) -> float | None:
    """The size of a constant; None unless it is finite and not 0."""
    values = numbers(group, name, units, bare)
    return None if values is None or not 0 < abs(values[0]) < np.inf else float(abs(values[0]))
