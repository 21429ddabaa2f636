"""Which parts of a dataset are not there. HDF5 reads those as fill values, without complaint."""

import logging
import math
import os
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.common import check_length, reading
from gbc_cli.io.projections.hdf5.chunks import find_written_chunks
from gbc_cli.io.projections.hdf5.files import DEEPEST_LINK, label
from gbc_cli.io.projections.hdf5.virtual import open_sources

log = logging.getLogger(__name__)

_WIDEST_GAPS = 0.25  # of a frame, between the modules of a detector


def find_unwritten(data: h5py.Dataset, axis: int, files: list[Path], level: int = 0) -> np.ndarray:
    """Mark the indices along an axis that lack values, and add the files of `data` to `files`."""
    files.append(Path(data.file.filename))
    if data.is_virtual:
        return _find_unwritten_in_sources(data, axis, files, level)
    if data.chunks:
        others = tuple(other for other in range(data.ndim) if other != axis)
        complete = find_written_chunks(data).all(axis=others)
        return ~complete.repeat(data.chunks[axis])[: data.shape[axis]]
    left = data.nbytes
    for name, offset, size in data.external or ():
        prefix = os.fsdecode(data.id.get_access_plist().get_efile_prefix())
        files.append(Path(prefix, name))
        with reading(files[-1]):
            check_length(files[-1], offset + min(size, left) if left > 0 else 0)
        left -= size
    return np.full(data.shape[axis], data.id.get_storage_size() == 0)


def _find_unwritten_in_sources(
    data: h5py.Dataset, axis: int, files: list[Path], level: int
) -> np.ndarray:
    if level > DEEPEST_LINK:
        raise InputError(f"the virtual sources of {label(data)} refer to each other")
    absent, covered = np.zeros(data.shape[axis], bool), np.zeros(data.shape[axis], int)
    for source, mappings in open_sources(data):
        along = axis if source.ndim == data.ndim else 0
        unwritten = find_unwritten(source, along, files, level + 1) if source.ndim else absent
        for mapping in mappings:
            frames = mapping.placed[axis]
            frame_size = math.prod(map(len, mapping.placed)) // max(len(frames), 1)
            covered[frames] += frame_size
            if source.ndim:
                lost = _find_lost(mapping.taken, source.shape, along, unwritten)
                if math.prod(map(len, mapping.taken)) == frame_size * len(lost):
                    # Frame for frame, and an unlimited source may end before the mapping does.
                    absent[frames] |= np.append(lost, np.ones(len(frames), bool))[: len(frames)]
                else:
                    absent[frames] |= lost.any()

    size = data.size // max(data.shape[axis], 1)
    most = min(covered.max(initial=0), size)
    if most < (1 - _WIDEST_GAPS) * size:
        raise InputError(
            f"{1 - most / size:.0%} of {label(data)} has no source, and was never written"
        )
    if most < size:
        log.warning("%d pixels in each frame of %s have no source", size - most, label(data))
    return absent | (covered < most)


def _find_lost(
    taken: list[np.ndarray], shape: tuple[int, ...], axis: int, unwritten: np.ndarray
) -> np.ndarray:
    """Mark the indices taken along an axis of a source that are unwritten or beyond its shape."""
    if any((taken[other] >= shape[other]).any() for other in range(len(shape)) if other != axis):
        return np.ones(len(taken[axis]), bool)
    return np.append(unwritten, True)[np.minimum(taken[axis], shape[axis])]
