"""A scan from arrays that the caller holds."""

import mmap
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.validity import check_vectors, check_views
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Selection
from gbc_cli.scan.base import Scan


def wrap_arrays(line_integrals: Any, vectors: Any, vertical_angle: float | None = None) -> Scan:
    """A scan whose frames are read from `line_integrals`, [view, row, column], as needed."""
    for name, array in (("line_integrals", line_integrals), ("vectors", vectors)):
        if not getattr(getattr(array, "id", None), "valid", True):
            raise InputError(f"{name} is a dataset of an HDF5 file that has been closed")
    frames = _ArrayFrames(line_integrals)
    views = Views.from_rows(_checked_rows(vectors, frames.shape), frames.shape[1:])
    check_views(views, "vectors")
    return Scan(
        frames=Selection(frames),
        values="line_integrals",
        flats=None,
        flats_after=None,
        darks=None,
        open_beam=None,
        dark_level=0.0,
        numbers=np.arange(len(views)),
        count=len(views),
        files=(),
        views=views,
        trajectory=classify_trajectory(views, vertical_angle),
    )


class _ArrayFrames:
    """Anything that is sliced like an array, of which only the rows asked for are touched."""

    def __init__(self, array: Any) -> None:
        try:
            self._array = array if hasattr(array, "shape") else np.asarray(array)
            self.dtype = np.dtype(self._array.dtype).newbyteorder("=")
        except (TypeError, ValueError) as error:
            raise InputError(f"line_integrals is not an array of numbers: {error}") from error
        shape = tuple(self._array.shape or ())
        if len(shape) != 3 or 0 in shape:
            raise InputError(
                f"line_integrals must be [view, row, column], but has the shape {shape}"
            )
        if self.dtype.kind not in "fiu":
            raise InputError(f"line_integrals must hold real numbers, not {self.dtype}")
        self.shape: tuple[int, int, int] = shape
        self._mapping = _file_mapping(array)

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        with np.errstate(over="ignore"):  # what is too large becomes infinite, and is repaired
            out[...] = np.ma.filled(self._array[index, rows], np.nan)
        if self._mapping:  # or the whole file would come to count as resident
            self._mapping.madvise(mmap.MADV_DONTNEED)

    def close(self) -> None:
        pass


def _file_mapping(array: Any) -> mmap.mmap | None:
    """The mapping behind a memory map, if its pages can be dropped without losing a change."""
    if getattr(array, "mode", None) not in ("r", "r+", "w+") or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array


def _checked_rows(vectors: Any, shape: tuple[int, int, int]) -> np.ndarray:
    rows = check_vectors(vectors)
    if len(rows) != shape[0]:
        fault = f"vectors has {len(rows)} views, but line_integrals has {shape[0]}"
        if len(rows) == shape[1]:
            fault += "; ASTRA's own order is [row, view, column], which .transpose(1, 0, 2) mends"
        raise InputError(fault)
    return rows
