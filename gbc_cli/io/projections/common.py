"""What every reader shares: limits, errors, and plain rows of pixels at a place in a file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gbc_cli.config.fields import LONGEST_AXIS
from gbc_cli.config.geometry import MOST_VIEWS
from gbc_cli.errors import GbcError, InputError

MOST_PIXELS = 2**30


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any failure. Given a damaged file, libraries raise errors of every kind."""
    try:
        yield
    except (GbcError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}") from error


def check_stack(name: object, shape: tuple[int, ...], dtype: np.dtype | None) -> None:
    """Refuse a stack [frame, row, column] that is empty, absurdly large, or not of numbers."""
    count, rows, columns = shape
    size = f"{count} frames of {rows} × {columns} pixels"
    if dtype is None or dtype.kind not in "buif":
        raise InputError(f"{name} holds values of type {dtype}, not real numbers")
    if min(shape) < 1:
        raise InputError(f"{name} is empty: {size}")
    if count > MOST_VIEWS or max(rows, columns) > LONGEST_AXIS or rows * columns > MOST_PIXELS:
        raise InputError(
            f"{name} claims {size}; the limits are {MOST_VIEWS:,} frames, "
            f"{LONGEST_AXIS:,} pixels a side and {MOST_PIXELS:,} pixels a frame"
        )


def check_length(path: Path, needed: int) -> None:
    if (length := path.stat().st_size) < needed:
        raise InputError(f"{path} is truncated: it has {length:,} bytes and needs {needed:,}")


def to_grey(pixels: np.ndarray, path: Path) -> np.ndarray:
    """Reduce pixels [row, column, channel] to grey values. Their colours must be equal."""
    if pixels.ndim == 2:
        return pixels
    first = pixels[..., 0]
    if pixels.shape[2] > 2 and any((pixels[..., colour] != first).any() for colour in (1, 2)):
        raise InputError(f"{path} is in colour; export the detector's grey values")
    return first


def read_rows(path: Path, offset: int, stored: np.dtype, first_row: int, out: np.ndarray) -> None:
    """Fill `out` from the frame that starts at `offset`, with no copy if the types agree.

    Opening takes microseconds, and leaves no handle to count and no position for threads to share.
    """
    direct = out.dtype == stored and out.flags.c_contiguous
    target = out if direct else np.empty(out.shape, stored)
    left = target.reshape(-1).view(np.uint8).data
    with reading(path), path.open("rb", buffering=0) as file:
        file.seek(offset + first_row * out.shape[-1] * stored.itemsize)
        while left:
            if not (count := file.readinto(left)):
                raise InputError(f"{path} is truncated: it ends inside a frame")
            left = left[count:]
    if not direct:
        out[...] = target


class PlainFrames:
    """Frames of plain pixels, each of which starts at an offset in a file."""

    def __init__(
        self, starts: Sequence[tuple[Path, int]], shape: tuple[int, int], stored: np.dtype
    ) -> None:
        self._starts, self._stored = starts, stored
        self.shape, self.dtype = (len(starts), *shape), stored.newbyteorder("=")

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        path, offset = self._starts[index]
        read_rows(path, offset, self._stored, rows.indices(self.shape[1])[0], out)

    def close(self) -> None:
        """Nothing is held open."""
