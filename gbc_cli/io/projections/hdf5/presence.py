"""Which parts of a dataset are not there. HDF5 reads those as fill values, without complaint."""

import logging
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
from gbc_cli.io.projections.hdf5.chunks import chunk_table
from gbc_cli.io.projections.hdf5.files import DEEPEST_LINK, open_file, require
from gbc_cli.io.projections.raw import check_length, reading

log = logging.getLogger(__name__)

_WIDEST_GAPS = 0.25  # of a frame, between the modules of a detector


@dataclass(frozen=True, eq=False)
class Mapping:
    """A part of a virtual dataset: the indices along each axis, there and in its source."""

    placed: list[np.ndarray]
    taken: list[np.ndarray]


def named(data: h5py.Dataset) -> str:
    return f"{data.name} in {data.file.filename}"


def unwritten(data: h5py.Dataset, axis: int, files: list[Path], level: int = 0) -> np.ndarray:
    """Which indices along an axis lack some of their values. Other files are added to `files`."""
    if data.is_virtual:
        return _unwritten_in_sources(data, axis, files, level)
    if data.chunks:
        return missing_chunks(data, chunk_table(data), axis)
    left = data.nbytes
    for name, offset, size in data.external or ():
        prefix = os.fsdecode(data.id.get_access_plist().get_efile_prefix())
        files.append(Path(prefix, name))
        with reading(files[-1]):
            check_length(files[-1], offset + min(size, left) if left > 0 else 0)
        left -= size
    return np.full(data.shape[axis], data.id.get_storage_size() == 0)


def missing_chunks(data: h5py.Dataset, table: np.ndarray, axis: int) -> np.ndarray:
    others = tuple(other for other in range(data.ndim) if other != axis)
    return (table[..., 1] == 0).any(axis=others).repeat(data.chunks[axis])[: data.shape[axis]]


def sources(data: h5py.Dataset, level: int) -> Iterator[tuple[h5py.Dataset, list[Mapping]]]:
    """Each source of a virtual dataset, open until the next one comes."""
    if level > DEEPEST_LINK:
        raise InputError(f"the virtual sources of {named(data)} refer to each other")
    for (file_name, name), group in groupby(_listed(data), key=lambda listed: listed[:2]):
        path = _located(data, file_name)
        with reading(path), open_file(path) as file:
            source = require(file, name)
            yield source, [Mapping(each[2], _selected(each[3], source.shape)) for each in group]


def confirm(data: h5py.Dataset, source: h5py.Dataset, mapping: Mapping) -> None:
    """Ask HDF5 for a few values, to be sure that it takes them from the file that was checked."""
    count, other = (math.prod(map(len, side)) for side in (mapping.placed, mapping.taken))
    for element in {count // 2, count // 3, count // 7} if count == other > 0 else ():
        here, there = (
            tuple(int(side[axis][at]) for axis, at in enumerate(_unravelled(element, side)))
            for side in (mapping.placed, mapping.taken)
        )
        if np.less(there, source.shape).all() and not np.allclose(
            data[here], source[there], atol=source.dtype != data.dtype, equal_nan=True
        ):
            raise InputError(
                f"HDF5 does not take the values of {named(data)} from {source.file.filename}; "
                "check HDF5_VDS_PREFIX, and the limit on open files (ulimit -n)"
            )


def _unravelled(element: int, side: list[np.ndarray]) -> tuple[np.intp, ...]:
    return np.unravel_index(element, [len(indices) for indices in side])


def _unwritten_in_sources(
    data: h5py.Dataset, axis: int, files: list[Path], level: int
) -> np.ndarray:
    absent, covered = np.zeros(data.shape[axis], bool), np.zeros(data.shape[axis], int)
    for source, mappings in sources(data, level):
        files.append(Path(source.file.filename))
        found: dict[int, np.ndarray] = {}
        for mapping in mappings:
            frames, taken = mapping.placed[axis], mapping.taken or [np.zeros(1, int)]
            image = math.prod(map(len, mapping.placed)) // max(len(frames), 1)
            covered[frames] += image
            # The source's axis of frames is one that leaves an image of the same size.
            sizes = [math.prod(map(len, taken[:a] + taken[a + 1 :])) for a in range(len(taken))]
            along = axis if sizes[axis : axis + 1] == [image] else [*sizes, image].index(image)
            one_to_one, along = along < len(taken), along % len(taken)
            if along not in found:
                found[along] = (
                    unwritten(source, along, files, level + 1) if source.ndim else absent[:1]
                )
            lost = np.append(found[along], True)[np.minimum(taken[along], len(found[along]))]
            if any(taken[a][-1:] >= n for a, n in enumerate(source.shape) if a != along):
                lost[:] = True
            lost = (
                np.append(lost, np.ones(len(frames), bool))[: len(frames)]
                if one_to_one
                else lost.any()
            )
            absent[frames] |= lost
        confirm(data, source, mappings[0])

    size = data.size // max(data.shape[axis], 1)
    most = min(covered.max(initial=0), size)
    if most < (1 - _WIDEST_GAPS) * size:
        raise InputError(
            f"{1 - most / size:.0%} of {named(data)} has no source, and was never written"
        )
    if most < size:
        log.warning("%d pixels in each frame of %s have no source", size - most, named(data))
    return absent | (covered < most)


def _listed(data: h5py.Dataset) -> Iterator[tuple[str, str, list[np.ndarray], Any]]:
    """With %b in a name, each block of an unlimited selection has a source of its own."""
    for placed, file_name, name, taken in data.virtual_sources():
        indices = _selected(placed, data.shape)
        blocks = [indices]
        if "%b" in f"{file_name} {name}".replace("%%", ""):
            _, _, counts, sides = placed.get_regular_hyperslab()
            axis = int(np.argmax(np.array(counts, float)))
            runs = np.split(indices[axis], range(sides[axis], len(indices[axis]), sides[axis]))
            blocks = [[*indices[:axis], run, *indices[axis + 1 :]] for run in runs]
        for number, block in enumerate(blocks):
            file, dataset = (
                "%".join(part.replace("%b", str(number)) for part in each.split("%%"))
                for each in (file_name, name)
            )
            yield file, dataset, block, taken


def _located(data: h5py.Dataset, name: str) -> Path:
    """In the order of HDF5's own search. The library says which prefix it was started with."""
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
    raise InputError(f"{named(data)} takes its values from {name}, which is missing")


def _selected(space: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The indices along each axis. An unlimited selection ends with the shape."""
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
        if h5py.h5s.UNLIMITED in (count, block):
            every = np.arange(start, length)
            indices.append(every if count == 1 else every[(every - start) % stride < block])
        else:
            indices.append(
                np.add.outer(start + stride * np.arange(count), np.arange(block)).ravel()
            )
    return indices
