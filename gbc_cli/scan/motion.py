"""Views displaced by `geometry.motion`, which goes only with the scan that it was found in."""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Frames
from gbc_cli.io.motion import Motion, read_motion

_SAME_PLACE = 1e-5  # of the sources' extent


def displace_views(views: Views, shifts: np.ndarray) -> Views:
    """Move each view's source and detector by (views, 2, 3) shifts in millimetres."""
    return replace(views, source=views.source + shifts[:, 0], centre=views.centre + shifts[:, 1])


def record_motion(views: Views, shifts: np.ndarray, numbers: np.ndarray, stored: Frames) -> Motion:
    """Tie shifts to their scan. `numbers` are those of the views among the `stored` frames."""
    return Motion(numbers, views.source, shifts, _checksum(stored, numbers))


def apply_motion(views: Views, path: Path, numbers: np.ndarray, stored: Frames) -> Views:
    """Displace the views as the file says. They may be any of those that it has."""
    motion = read_motion(path)

    def refusal(fault: str) -> InputError:
        return InputError(
            f"geometry.motion: {path} {fault}. Remove the key, and run gbc align on this config"
        )

    count = stored.shape[0]
    if motion.frames.max() >= count or _checksum(stored, motion.frames) != motion.checksum:
        raise refusal("was found in other projections than these")
    rows = np.full(count, -1)
    rows[motion.frames] = np.arange(len(motion.frames))
    if (absent := numbers[rows[numbers] < 0]).size:
        raise refusal(
            f"lacks {absent.size} of the views, first number {absent[0]}, as projections.views "
            "selected others when it was written"
        )
    rows = rows[numbers]
    distance = np.linalg.norm(motion.sources[rows] - views.source, axis=1).max()
    if not distance <= _SAME_PLACE * np.ptp(motion.sources, axis=0).max():
        raise refusal(f"was found with sources up to {distance:.3g} mm from this geometry's")
    return displace_views(views, motion.shifts[rows])


def _checksum(stored: Frames, numbers: np.ndarray) -> int:
    """A checksum of one row of three frames. Scans may share a geometry, but not their noise."""
    _, rows, columns = stored.shape
    values = np.empty((3, 1, columns), "<f4")
    for quarter, row in enumerate(values, 1):
        number = int(numbers[quarter * len(numbers) // 4])
        stored.read(number, slice(rows // 2, rows // 2 + 1), row)
    return zlib.crc32(np.nan_to_num(values).tobytes())
