"""The protocol behind which every projection format is read."""

from typing import Protocol

import numpy as np


class Frames(Protocol):
    """A stack of images on disk. `read` may be called from several threads at once."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Frames, rows, columns."""

    @property
    def dtype(self) -> np.dtype:
        """As stored, but in this machine's byte order."""

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        """Fill `out`, a C-contiguous array of any numeric type, with those rows of a frame."""

    def close(self) -> None: ...
