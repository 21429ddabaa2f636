"""Decoded frames kept in a scratch file, so that one decoding serves every pass."""

import os
import shutil
import tempfile
import threading
from contextlib import suppress
from io import FileIO
from pathlib import Path

import numpy as np
import psutil

from gbc_cli.io.frames import Derived, Frames, is_encoded, read_frame
from gbc_cli.system import machine

# The disk must stay free for this many times what may be kept: a tomogram may need it too.
_SPARE = 4
_IN_MEMORY = ("tmpfs", "ramfs")  # files there would count against compute.memory


def cache_decoded(frames: Frames) -> Frames:
    """Wrap a stack so that its frames are quick to read a second time."""
    return _CachedFrames(frames) if is_encoded(frames) and hasattr(os, "preadv") else frames


class _CachedFrames(Derived):
    """A stack whose frames are cached on disk. One that finds no room is decoded again."""

    def __init__(self, frames: Frames) -> None:
        super().__init__(frames)
        self._row_bytes = self.shape[2] * self.dtype.itemsize
        self._frame_bytes = self.shape[1] * self._row_bytes
        # A disk that the system cannot cache may well be slower than many cores that decode.
        self._most_bytes = min(self.shape[0] * self._frame_bytes, machine.allowed_memory() // 2)
        self._lock = threading.Lock()
        self._file: FileIO | None = None
        self._offsets: dict[int, int] = {}
        self._end = 0
        self._full = False

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        if self._file and index in self._offsets:
            stored = out if out.dtype == self.dtype else np.empty(out.shape, self.dtype)
            offset = self._offsets[index] + range(self.shape[1])[rows].start * self._row_bytes
            if os.preadv(self._file.fileno(), [stored.data], offset) == stored.nbytes:
                if stored is not out:
                    out[...] = stored
                return
        if self._full:
            self._whole.read(index, rows, out)
            return
        frame = read_frame(self._whole, index)
        out[...] = frame[rows]
        self._full = not self._store(index, frame)

    def close(self) -> None:
        super().close()
        if self._file:
            self._file.close()
        self._file, self._offsets, self._end, self._full = None, {}, 0, False

    def _store(self, index: int, frame: np.ndarray) -> bool:
        """Append a frame to the scratch file, and say whether there was room."""
        with suppress(OSError):
            with self._lock:
                file = self._file = self._file or _open_scratch_file()
                offset, self._end = self._end, self._end + self._frame_bytes
            # Asked each time, since other ranks may be filling the same disk.
            free = shutil.disk_usage(tempfile.gettempdir()).free
            fits = offset + frame.nbytes <= self._most_bytes and free >= _SPARE * self._most_bytes
            if file and fits and os.pwrite(file.fileno(), frame.data, offset) == frame.nbytes:
                self._offsets[index] = offset
                return True
        return False


def _open_scratch_file() -> FileIO | None:
    """Open a file with no name, which is gone however the process ends; None in tmpfs."""
    folder = Path(tempfile.gettempdir()).resolve()
    mounts = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    kind = next((mounts[each] for each in (folder, *folder.parents) if each in mounts), None)
    return None if kind in _IN_MEMORY else tempfile.TemporaryFile(buffering=0)
