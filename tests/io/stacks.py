"""A stack of frames, and the check that a file holds it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from gbc_cli.io.projections.formats import open_frames

STACK = np.random.default_rng(0).integers(0, 65535, (12, 24, 40), np.uint16)


def assert_holds(path, expected=STACK):
    with closing(open_frames(path)) as frames, ThreadPoolExecutor(3) as pool:
        assert (frames.shape, frames.dtype) == (expected.shape, expected.dtype)
        for rows, dtype in ((slice(None), expected.dtype), (slice(7, 19), np.float32)):
            out = np.zeros(expected[:, rows].shape, dtype)
            list(pool.map(frames.read, range(len(out)), [rows] * len(out), out))
            np.testing.assert_array_equal(out, expected[:, rows])
