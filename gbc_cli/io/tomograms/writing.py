"""A tomogram while it is being written, and the memory and disk that this takes."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.tomograms import hdf5, nrrd, tiff
from gbc_cli.io.tomograms.base import Store
from gbc_cli.io.tomograms.header import Header, Scaling
from gbc_cli.io.tomograms.ome_zarr import ZarrStore, import_zarr
from gbc_cli.text.units import MEBIBYTE

_FORMATS: dict[str, type[Store]] = {
    **dict.fromkeys(hdf5.SUFFIXES, hdf5.Hdf5Store),
    **dict.fromkeys(tiff.SUFFIXES, tiff.TiffStackStore),
    nrrd.SUFFIX: nrrd.NrrdStore,
    ".zarr": ZarrStore,
}


class PartialOutput:
    """An incomplete tomogram at `path`, in the format that the output's name asks for."""

    def __init__(self, path: Path, output: Output, header: Header) -> None:
        self.path, self.header, self._format = path, header, _choose_format(output)
        self.layer = self._format.chunk_depth
        self.coarse_levels = self._format.levels(header.grid)[1:]

    @property
    def store(self) -> Store:
        return self._format(self.path, self.header)

    def lay_out(self) -> None:
        self.store.create()

    def restate(self) -> None:
        self.store.update_header()

    def holds(self, slices: range) -> bool:
        return self.store.holds(slices)

    def whole_layers(self, slices: range) -> range:
        """Those of the slices that fill whole chunks, and so can be written by themselves."""
        start, stop = math.ceil(slices.start / self.layer) * self.layer, slices.stop
        return range(start, stop if stop == self.header.grid.shape[0] else stop - stop % self.layer)

    @contextmanager
    def placing(self, shared: bool = False) -> Iterator[Callable[[int, np.ndarray], int]]:
        """Yield a function that writes a slice in 1/mm, and returns how many voxels it clipped."""
        scaling, dtype = self.header.scaling, self.header.dtype

        def write(index: int, image: np.ndarray) -> int:
            image, clipped = _quantise(image, scaling, dtype) if scaling else (image, 0)
            write_stored(index, np.ascontiguousarray(image, dtype))
            return clipped

        with self.store.open_writer(shared) as write_stored:
            yield write

    def coarsen(self, level: int, part: int, parts: int) -> None:
        ZarrStore(self.path, self.header).fill_level(level, part, parts)


def tomogram_path(output: Output) -> Path:
    """The path of the tomogram, which must be set."""
    if output.path is None:
        raise InputError("output.path is not set; name the tomogram, such as tomogram.h5")
    return output.path


def layer_of(output: Output) -> int:
    return _choose_format(output).chunk_depth


def tomogram_bytes(output: Output, grid: Grid) -> int:
    """The most disk that the tomogram takes, in bytes."""
    store = _choose_format(output)
    voxels = sum(level.size for level in store.levels(grid)) * np.dtype(output.dtype).itemsize
    return voxels + grid.shape[0] * store.bytes_per_slice + MEBIBYTE


def writer_memory(output: Output, grid: Grid) -> int:
    """The most memory that writing takes, in bytes, beside the slices that are passed in."""
    nz, ny, nx = grid.shape
    needed = 4 * (6 * ny * nx + 3 * nz * (ny + nx)) + 24 * MEBIBYTE
    if _choose_format(output) is ZarrStore:
        import_zarr()
        held = sum(math.prod(level.shape[1:]) for level in ZarrStore.levels(grid))
        needed += min(ZarrStore.chunk_depth, nz) * held * np.dtype(output.dtype).itemsize
        needed += 48 * MEBIBYTE  # the library, and a chunk in transit
    return needed


def _quantise(image: np.ndarray, scaling: Scaling, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """The nearest levels that the type can hold, and the count of voxels that lay beyond them."""
    top = np.iinfo(dtype).max
    levels = np.subtract(image, scaling.offset, dtype=np.float64)
    levels /= scaling.scale
    np.rint(levels, out=levels)
    clipped = levels.size - int(np.count_nonzero((levels >= 0) & (levels <= top)))
    np.fmax(levels, 0, out=levels)  # NaN becomes 0
    return np.fmin(levels, top, out=levels), clipped


def _choose_format(output: Output) -> type[Store]:
    path = tomogram_path(output)
    suffix = path.suffix.lower()
    # A folder may have a dot in its name, as in core_2.5um; volume.nii is not meant as one.
    if suffix not in _FORMATS and re.fullmatch(r"\.[a-z]{2,4}", suffix) and not path.is_dir():
        raise InputError(
            f"output.path: cannot write {suffix} files; use .h5, .tif, .nrrd, .ome.zarr, "
            "or a name with no extension for a folder of slices"
        )
    return _FORMATS.get(suffix, tiff.TiffFolderStore)
