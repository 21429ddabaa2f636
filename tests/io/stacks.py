"""A stack of frames, and the check that a file holds it."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import h5py
import numpy as np
import pytest

from gbc_cli.io.projections.formats import open_frames

STACK = np.random.default_rng(0).integers(0, 65535, (12, 24, 40), np.uint16)


def assert_holds(path, expected=STACK):
    with closing(open_frames(path)) as frames, ThreadPoolExecutor(3) as pool:
        assert (frames.shape, frames.dtype) == (expected.shape, expected.dtype)
        for rows, dtype in ((slice(None), expected.dtype), (slice(7, 19), np.float32)):
            out = np.zeros(expected[:, rows].shape, dtype)
            list(pool.map(frames.read, range(len(out)), [rows] * len(out), out))
            np.testing.assert_array_equal(out, expected[:, rows])


def leave_edges_unfiltered():
    """Creation properties with an option that h5py does not offer."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk((1, 1, 1))
    library = ctypes.CDLL(h5py.h5p.__file__)
    if not hasattr(library, "H5Pset_chunk_opts"):
        pytest.skip("HDF5's own functions cannot be reached here")
    assert library.H5Pset_chunk_opts(ctypes.c_int64(properties.id), 2) == 0
    return properties
