"""The first guess: every offset across the axis is tried, on the coarsest images."""

import numpy as np
from scipy.ndimage import map_coordinates

from gbc_cli.calibration.pose.pairs import Mounting, binned_positions

_REACH = 0.25  # of the detector's width, either way


def swept(
    mounting: Mounting, pose: np.ndarray, pairs: np.ndarray, binning: np.ndarray, stack: np.ndarray
) -> np.ndarray:
    """The pose with the offset at which the pairs agree best. `stack` holds every view, binned."""
    start = binned_positions(mounting.positions(pose, pairs), binning)
    motion = mounting.motion(pose, pairs)[..., mounting.across] / binning
    speeds = np.abs(motion).mean(axis=(0, 1))  # a stored image may lie on its side
    reach = int(_REACH * stack.shape[1 + speeds.argmax()])
    changes = np.array(sorted(range(-reach, reach + 1), key=abs)) / speeds.max()

    def mismatch(change: float) -> float:
        rows, columns = np.moveaxis(start + change * motion, -1, 0)
        values = map_coordinates(stack, [pairs, rows, columns], order=1, cval=np.nan)
        values = values[np.isfinite(values).all(axis=1)]
        total = np.abs(values).sum()
        return float(np.abs(np.diff(values)).sum() / total) if total else 1.0

    return pose + min(changes, key=mismatch) * np.eye(len(pose))[mounting.across]
