"""A tomogram as an array for a notebook, read only where it is indexed."""

import operator
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from gbc_cli.errors import InputError
from gbc_cli.io import tomograms

_SLICES_AT_ONCE = 16  # the depth of our Zarr chunks


class TomogramArray:
    """A tomogram on disk. Integers and slices index it [z, y, x], and give float32 in 1/mm.

    `z`, `y` and `x` are the coordinates of the voxels' centres, and `spacing` is their size along
    z, y and x, all in mm. `numpy.asarray` reads the whole of it.

    A time series is indexed [window, z, y, x]. Each of its `windows` has `first_view`, `last_view`
    and `time`, which is in seconds from the start of the scan, or None if that is not known.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, file: tomograms.Tomogram) -> None:
        if file.grid is None:
            raise InputError(f"{file.path} is not a tomogram as gbc reconstruct wrote it")
        self._file, self.spacing, self.windows = file, file.grid.spacing, file.windows
        self.shape = (len(file.windows), *file.shape) if file.windows else file.shape
        self.ndim = len(self.shape)
        self.z, self.y, self.x = map(file.grid.axis, range(3))

    def __getitem__(self, key: Any) -> np.ndarray:
        indices = _expand(key, self.ndim)
        chosen = [np.arange(length)[each] for length, each in zip(self.shape, indices, strict=True)]
        out = np.empty([each.size for each in chosen], self.dtype)
        z, y, x = (each.ravel() for each in chosen[-3:])
        if self.windows:
            for window, volume in zip(chosen[0].ravel().tolist(), out, strict=True):
                with tomograms.open_tomogram(self._file.path, window=window) as file:
                    _read_voxels(file, z, y, x, volume)
        else:
            _read_voxels(self._file, z, y, x, out)
        return out[tuple(slice(None) if isinstance(each, slice) else 0 for each in indices)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.shape))
        return f"<tomogram {self._file.path.name}: {size} voxels of {self.spacing[2]:.4g} mm>"

    def close(self) -> None:
        """Release the file. The end of a `with` block does the same."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_tomogram(path: Path | str) -> TomogramArray:
    """Open a tomogram in any format that `reconstruct` writes, without reading its voxels.

    >>> import gbc_cli
    >>> config = {
    ...     "projections": {"path": "scan.h5"},
    ...     "geometry": {
    ...         "source_to_axis": 60,
    ...         "source_to_detector": 180,
    ...         "detector": {"shape": [24, 32], "pixel_size": 1.5},
    ...         "trajectory": {"kind": "circle", "views": 60},
    ...     },
    ...     "simulation": {"phantom": {"ellipsoids": [{"semi_axes": [4, 5, 5], "value": 0.1}]}},
    ...     "volume": {"shape": [5, 21, 25], "voxel_size": 0.5},
    ...     "output": {"path": "ball.nrrd", "dtype": "uint8"},
    ... }
    >>> scan, result = gbc_cli.simulate(config), gbc_cli.reconstruct(config)
    >>> with gbc_cli.open_tomogram("ball.nrrd") as tomogram:
    ...     print(tomogram.z, tomogram[2].shape, f"{tomogram[2, 10, 12]:.2f} /mm")
    [-1.  -0.5  0.   0.5  1. ] (21, 25) 0.10 /mm
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"there is no tomogram at {path}")
    return TomogramArray(tomograms.open_tomogram(path, window=0))


def _read_voxels(
    file: tomograms.Tomogram, z: np.ndarray, y: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the voxels that have these indices along each axis."""
    filled = 0
    for _, group in groupby(z if out.size else (), lambda index: index // _SLICES_AT_ONCE):
        slices = np.array(list(group))
        slab = file.read(slices.min(), slices.max() + 1, slice(y.min(), y.max() + 1))
        out[filled : filled + len(slices)] = slab[np.ix_(slices - slices.min(), y - y.min(), x)]
        filled += len(slices)


def _expand(key: Any, axes: int) -> list[int | slice]:
    """An integer or a slice for each of so many axes."""
    given = list(key) if isinstance(key, tuple) else [key]
    gap = next((place for place, each in enumerate(given) if each is ...), len(given))
    before, after = given[:gap], given[gap + 1 :]
    if len(before + after) > axes:
        raise IndexError(f"this tomogram has only {axes} axes")
    whole = before + [slice(None)] * (axes - len(before + after)) + after
    try:
        return [each if isinstance(each, slice) else operator.index(each) for each in whole]
    except TypeError as error:
        raise IndexError("only integers and slices index a tomogram; use numpy.asarray") from error
