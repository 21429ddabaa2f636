"""The sources of a virtual dataset. HDF5 reads a missing one as fill values, without complaint."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.common import reading
from gbc_cli.io.projections.hdf5.files import label, open_file, require

Indices = list[np.ndarray]  # the indices that a selection covers along each axis


@dataclass(frozen=True, eq=False)
class Mapping:
    """A part of a virtual dataset: where it is placed, and where it is taken from in its source."""

    placed: Indices
    taken: Indices


def open_sources(data: h5py.Dataset) -> Iterator[tuple[h5py.Dataset, list[Mapping]]]:
    """Yield each source with its mappings. A source stays open until the next one comes."""
    for (file_name, name), group in groupby(_list_mappings(data), key=lambda listed: listed[:2]):
        path = _locate(data, file_name)
        with reading(path), open_file(path) as file:
            source = require(file, name)
            yield source, [Mapping(each[2], _indices(each[3], source.shape)) for each in group]


def confirm_sources(data: h5py.Dataset) -> None:
    """Ask HDF5 for a few values, to be sure that it takes them from the files that were checked."""
    for source, mappings in open_sources(data) if data.is_virtual else ():
        confirm_sources(source)
        _confirm(data, source, mappings[0])


def _confirm(data: h5py.Dataset, source: h5py.Dataset, mapping: Mapping) -> None:
    count = math.prod(map(len, mapping.placed))
    if not count or count != math.prod(map(len, mapping.taken)):
        return
    for element in {count // 2, count // 3, count // 7}:
        here, there = _position(element, mapping.placed), _position(element, mapping.taken)
        if np.less(there, source.shape).all() and not np.allclose(
            data[here], source[there], atol=source.dtype != data.dtype, equal_nan=True
        ):
            raise InputError(
                f"HDF5 does not take the values of {label(data)} from {source.file.filename}; "
                "check HDF5_VDS_PREFIX, and the limit on open files (ulimit -n)"
            )


def _position(element: int, selection: Indices) -> tuple[int, ...]:
    places = np.unravel_index(element, [len(indices) for indices in selection])
    return tuple(int(indices[place]) for indices, place in zip(selection, places, strict=True))


def _list_mappings(data: h5py.Dataset) -> Iterator[tuple[str, str, Indices, Any]]:
    """Yield each mapping's file, dataset, indices in `data`, and selection in the source."""
    for placed, file_name, name, taken in data.virtual_sources():
        indices = _indices(placed, data.shape)
        blocks = [indices]
        # With %b in a name, each block of an unlimited selection has a source of its own.
        if "%b" in f"{file_name} {name}".replace("%%", ""):
            _, _, counts, sides = placed.get_regular_hyperslab()
            axis = int(np.argmax(np.array(counts, float)))
            runs = np.split(indices[axis], range(sides[axis], len(indices[axis]), sides[axis]))
            blocks = [[*indices[:axis], run, *indices[axis + 1 :]] for run in runs]
        for number, block in enumerate(blocks):
            yield _expand(file_name, number), _expand(name, number), block, taken


def _expand(name: str, block: int) -> str:
    return "%".join(part.replace("%b", str(block)) for part in name.split("%%"))


def _locate(data: h5py.Dataset, name: str) -> Path:
    """Find a source's file, in the order of HDF5's own search."""
    holder, stated = Path(data.file.filename), Path(name)
    if name == ".":
        return holder
    prefix = os.fsdecode(data.id.get_access_plist().get_virtual_prefix())
    prefixes = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), prefix]
    folders = [*map(Path, filter(None, prefixes)), holder.parent, Path(), holder.resolve().parent]
    places = [folder / (stated.name if stated.is_absolute() else stated) for folder in folders]
    for path in [stated, *places] if stated.is_absolute() else places:
        if path.is_file():
            return path
    raise InputError(f"{label(data)} takes its values from {name}, which is missing")


def _indices(space: Any, shape: tuple[int, ...]) -> Indices:
    """The indices of a selection along each axis. An unlimited selection ends with the shape."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return [np.arange(length) for length in shape]
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist().astype(int).transpose(2, 0, 1)
        return [
            np.unique(np.concatenate([np.arange(a, b + 1) for a, b in ends])) for ends in blocks
        ]
    indices = []
    for length, start, stride, count, block in zip(
        shape, *space.get_regular_hyperslab(), strict=True
    ):
        every = np.arange(start, length)
        if h5py.h5s.UNLIMITED not in (count, block):
            every = np.add.outer(start + stride * np.arange(count), np.arange(block)).ravel()
        elif count != 1:
            every = every[(every - start) % stride < block]
        indices.append(every)
    return indices
