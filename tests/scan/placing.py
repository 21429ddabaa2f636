"""A tiny scan whose every pixel has its own value, and the check of where those pixels lie."""

import numpy as np

from gbc_cli.config.schema import Config

STACK = np.arange(5 * 24 * 40, dtype=np.uint16).reshape(5, 24, 40)
ANGLES, HEIGHTS = np.array([0.0, 90, 200, 410, 555]), np.array([-2.0, -1, 0, 1.5, 3])
SCANNER = {"source_to_axis": 20, "source_to_detector": 70, "detector": {"pixel_size": [0.3, 0.5]}}


def config(path, geometry=None, **projections):
    return Config(projections={"path": path, **projections}, geometry=geometry or {})


def pixels(frames):
    out = np.empty(frames.shape, frames.dtype)
    for index, frame in enumerate(out):
        frames.read(index, slice(None), frame)
    return out


def assert_placed(scan, angles=ANGLES, heights=HEIGHTS, right=0.0, up=0.0):
    """Each value of STACK lies where the documented conventions put it."""
    for view, frame in enumerate(pixels(scan.frames)):
        for r, c in ((0, 0), (3, -1 % frame.shape[1]), (len(frame) - 1, 2)):
            number, row, column = np.unravel_index(frame[r, c], STACK.shape)
            a, across = np.radians(angles[number]), (column - 19.5) * 0.5 + right
            x, y = across * np.cos(a) - 50 * np.sin(a), across * np.sin(a) + 50 * np.cos(a)
            expected = [x, y, heights[number] + (11.5 - row) * 0.3 + up]
            np.testing.assert_allclose(scan.views.position(r, c)[view], expected, atol=1e-9)
