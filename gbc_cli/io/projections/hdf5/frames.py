"""Frames in an HDF5 dataset."""

import logging
import posixpath
import struct
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.frames import Converted, Derived, Frames, Joined, rescale
from gbc_cli.io.projections.blocks import BlockReader
from gbc_cli.io.projections.common import check_stack, read_rows, reading
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.hdf5.chunks import ChunkReader, can_decode, read_chunk_table
from gbc_cli.io.projections.hdf5.files import (
    label,
    open_file,
    read_true_type,
    require,
    to_text,
    unit_of,
)
from gbc_cli.io.projections.hdf5.presence import find_unwritten
from gbc_cli.io.projections.hdf5.virtual import confirm_sources, open_sources

log = logging.getLogger(__name__)

Axes = tuple[int, ...]  # which of a dataset's axes are the frame, the row and the column
IN_ORDER = (0, 1, 2)


def open_dataset(
    group: h5py.Group, name: str, axes: Axes = IN_ORDER, plot: h5py.Group | None = None
) -> RawDataset:
    """Open a dataset as calibrated frames. `plot` is an NXdata group that shows it too."""
    data = require(group, name)
    if data.ndim not in (2, 3):
        raise InputError(f"{label(data)} has shape {data.shape}, which is not a stack of images")
    check_stack(label(data), _shape(data, axes), data.dtype)
    files = [Path(group.file.filename)]
    unwritten = find_unwritten(data, axes[0], files)
    if data.ndim == 2:
        unwritten = np.array([unwritten.any()])
    frames = _open_frames(data, axes)
    if unwritten.any():
        frames = _Incomplete(frames, unwritten, label(data))
    true_type = read_true_type(data).newbyteorder("=")
    if true_type != frames.dtype:
        frames = Converted(frames, true_type.type, lambda stored, _: stored.view(true_type))
    folder, name = posixpath.split(name)
    scale, offset = _read_calibration(data, name, [group[folder or "."], plot])
    stack = RawDataset(rescale(frames, scale, offset), tuple(dict.fromkeys(files)))
    fill = _fill_value(data)
    missing = fill and fill * scale + offset
    return replace(stack, unwritten=unwritten, missing=missing or None, value_unit=unit_of(data))


def open_mask(data: h5py.Dataset, axes: Axes) -> Frames:
    """Open a stack in which the parts that were never written mean the fill value."""
    if data.is_virtual or data.external:
        find_unwritten(data, axes[0], [])  # for the sake of naming a missing file
    return _Dataset(data, axes, by_library=True)


def _fill_value(data: h5py.Dataset) -> float | None:
    """The value that marks a missing pixel in the CF conventions.

    Writers state 0 without meaning it, and NaN needs no marking.
    """
    for name in ("_FillValue", "missing_value"):
        value = np.ravel(data.attrs.get(name, 0))
        if value.size == 1 and value.dtype.kind in "uif" and 0 < abs(float(value[0])) < np.inf:
            if value.dtype.kind in "ui" and read_true_type(data) != data.dtype:
                value = value.astype(read_true_type(data))
            return float(value[0])
    return None


def _shape(data: h5py.Dataset, axes: Axes) -> tuple[int, int, int]:
    count, rows, columns = (1, *data.shape) if data.ndim == 2 else (data.shape[a] for a in axes)
    return count, rows, columns


def _read_calibration(
    data: h5py.Dataset, name: str, groups: list[h5py.Group | None]
) -> tuple[float, float]:
    """Read the scale and offset. CF adds its offset after scaling, and NXdata before."""

    def number(value: Any, default: float) -> float:
        return default if value is None else float(np.ravel(value)[0])

    if {"scale_factor", "add_offset"} & set(data.attrs):
        return number(data.attrs.get("scale_factor"), 1), number(data.attrs.get("add_offset"), 0)
    for group in filter(None, groups):
        older = ("",) if to_text(group.attrs.get("NX_class")) == "NXdata" else ()
        for prefix in (f"{name}_", *older):
            scale, offset = (group.get(prefix + field) for field in ("scaling_factor", "offset"))
            if any(field and field.size > 1 and np.ptp(field) for field in (scale, offset)):
                raise InputError(
                    f"{prefix}scaling_factor or {prefix}offset in {data.file.filename} has several "
                    "values; save the calibrated data instead"
                )
            if scale or offset:
                return number(scale, 1), number(scale, 1) * number(offset, 0)
    return 1.0, 0.0


def _open_frames(data: h5py.Dataset, axes: Axes) -> Frames:
    if data.is_virtual and data.ndim == 3 and axes == IN_ORDER:
        return _join_sources(data) or _Dataset(data, axes)
    return _Dataset(data, axes)


def _join_sources(data: h5py.Dataset) -> Frames | None:
    """Read a virtual dataset of whole frames from its sources, which threads can decode at once.

    The library would use one thread, and hold every source open. Other mappings give None.
    """
    parts: list[Frames] = []
    places = np.zeros((len(data), 2), int)
    for source, mappings in open_sources(data):
        if (source.shape[-2:], source.dtype) != (data.shape[1:], data.dtype) or source.ndim > 3:
            return None
        for each in mappings:
            sides = zip(each.placed[1:] + each.taken[-2:], data.shape[1:] * 2, strict=True)
            if not all(np.array_equal(side, range(length)) for side, length in sides):
                return None
            taken = each.taken[0] if source.ndim == 3 else [0]
            for frame, index in zip(each.placed[0], taken, strict=False):
                places[frame] = len(parts), index
        parts.append(_open_frames(source, IN_ORDER))
    return Joined(parts, places) if parts else None


class _Incomplete(Derived):
    """A stack that refuses to read its unwritten frames."""

    def __init__(self, whole: Frames, unwritten: np.ndarray, name: str) -> None:
        super().__init__(whole)
        self._unwritten, self._name = unwritten, name

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        if self._unwritten[index]:
            raise InputError(f"frame {index} of {self._name} was never written")
        self._whole.read(index, rows, out)


def _is_stored_simply(data: h5py.Dataset) -> bool:
    """Whether the values lie in the dataset's own file as NumPy would hold them.

    The library converts odd types, such as 12 bits held in 16.
    """
    is_native_type = data.id.get_type() == h5py.h5t.py_create(data.dtype)
    return is_native_type and not (data.is_virtual or data.external or data.file.userblock_size)


class _Dataset:
    """A dataset, read at plain offsets if it can be, or else by chunks, or else by the library."""

    def __init__(self, data: h5py.Dataset, axes: Axes, by_library: bool = False) -> None:
        confirm_sources(data)
        # A reference, since a name that was reached through links may belong to another file.
        self._path, self._reference = Path(data.file.filename).absolute(), data.ref
        self._axes, self._stored, self._is_image = axes, data.dtype, data.ndim == 2
        self.shape, self.dtype = _shape(data, axes), data.dtype.newbyteorder("=")
        filtered = data.id.get_create_plist().get_nfilters() > 0
        self._offsets = self._chunks = self._blocks = None
        if not by_library and _is_stored_simply(data):
            table = read_chunk_table(data) if data.chunks else None
            if not filtered and axes == IN_ORDER:
                self._offsets = self._find_offsets(data, table)
            if self._offsets is None and table is not None and can_decode(data, table):
                self._chunks = ChunkReader(data, table)

        sides = data.chunks or (1, 1, 1)
        unit = (1, 1) if self._is_image else (sides[axes[0]], sides[axes[1]])
        if axes != IN_ORDER and not data.chunks:
            unit = (self.shape[0], 1)
        if self._offsets is None and unit[0] > 1:
            self._blocks = BlockReader(self._load, self.shape, self.dtype, unit)
            depth = self._blocks.depth
            if filtered and 4 * depth < min(unit[0], self.shape[0]):
                log.warning("%s is slow to read: each chunk spans %d frames", label(data), unit[0])
        self.encoded = filtered or data.is_virtual or axes != IN_ORDER
        self.buffer_bytes = self._blocks.buffer_bytes if self._blocks else 0
        self._lock = threading.Lock()
        self._file: h5py.File | None = None

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        if self._offsets is not None:
            first_row = rows.indices(self.shape[1])[0]
            read_rows(self._path, int(self._offsets[index]), self._stored, first_row, out)
        elif self._blocks:
            self._blocks.read(index, rows, out)
        else:
            out[...] = self._load(slice(index, index + 1), rows)[0]

    def close(self) -> None:
        if self._blocks:
            self._blocks.clear()
        with self._lock:
            if self._file is not None:
                del self._data
                self._file.close()
            self._file = None

    def _load(self, frames: slice, rows: slice) -> np.ndarray:
        wanted = (frames, rows, slice(None))
        box = wanted[1:] if self._is_image else tuple(wanted[a] for a in np.argsort(self._axes))
        with reading(self._path):
            stored = self._read_box(box)
        return stored[None] if self._is_image else stored.transpose(self._axes)

    def _read_box(self, box: tuple[slice, ...]) -> np.ndarray:
        if not self._chunks:
            return self._read_by_library(box)
        try:
            return self._chunks.read(box)
        except (ValueError, RuntimeError, struct.error):
            # The library has the last word on whether a chunk is damaged.
            with suppress(OSError):
                return self._read_by_library(box)
            raise

    def _read_by_library(self, box: tuple[slice, ...]) -> np.ndarray:
        with self._lock:
            if self._file is None:
                self._file = open_file(self._path)
                self._data = self._file[self._reference]
            return self._data[box]

    def _find_offsets(self, data: h5py.Dataset, table: np.ndarray | None) -> np.ndarray | None:
        """Find where each unfiltered frame starts in the file, if each lies in one piece."""
        frames, size = np.arange(self.shape[0]), self.shape[1] * self.shape[2] * self.dtype.itemsize
        if not data.chunks:
            start = data.id.get_offset()
            return None if start is None else start + frames * size
        if table is None or data.chunks[1:] != self.shape[1:]:
            return None
        return table[frames // data.chunks[0], 0, 0, 0] + frames % data.chunks[0] * size
