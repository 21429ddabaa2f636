"""A tomogram in the making, into which any worker can put slices at their final place."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.tomograms import hdf5, ome_zarr, tiff
from gbc_cli.io.tomograms.header import TOP_LEVEL, Header, PutSlice
from gbc_cli.text.units import MEBIBYTE


@dataclass(frozen=True)
class _Format:
    lay_out: Callable[[Path, Header], None]  # all but the voxels
    placing: Callable[[Path, Header], AbstractContextManager[PutSlice]]  # ends once on disk
    restate: Callable[[Path, Header], None]  # replaces the header's config and notes
    layer: int = 1  # slices that can only be written together


_SLICES = _Format(tiff.lay_out_folder, tiff.placing_in_folder, tiff.restate)
_ZARR = _Format(ome_zarr.lay_out, ome_zarr.placing, ome_zarr.restate, ome_zarr.CHUNK[0])
_HDF5 = _Format(hdf5.lay_out, hdf5.placing, hdf5.restate)
_STACK = _Format(tiff.lay_out_stack, tiff.placing_in_stack, tiff.restate)
_FORMATS = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), _HDF5),
    **dict.fromkeys(tiff.SUFFIXES, _STACK),
    ".zarr": _ZARR,
}


class PartialOutput:
    """Lies at `path`, in the format that the output's name asks for."""

    def __init__(self, path: Path, output: Output, header: Header) -> None:
        self.path, self.header, self._format = path, header, _format(output)
        self.layer = self._format.layer
        self.coarse_levels = ome_zarr.pyramid(header.grid)[1:] if self._format is _ZARR else []

    def lay_out(self) -> None:
        self._format.lay_out(self.path, self.header)

    def restate(self) -> None:
        self._format.restate(self.path, self.header)

    def whole_layers(self, slices: range) -> range:
        start, stop = -(-slices.start // self.layer) * self.layer, slices.stop
        return range(start, stop if stop == self.header.grid.shape[0] else stop - stop % self.layer)

    @contextmanager
    def placing(self) -> Iterator[Callable[[int, np.ndarray], int]]:
        """Yields a function of a slice's number and its values, that counts those it clips."""
        scaling = self.header.scaling

        def place(index: int, image: np.ndarray) -> int:
            if scaling is None:
                put(index, np.ascontiguousarray(image, "<f4"))
                return 0
            levels = np.subtract(image, scaling.offset, dtype=np.float64)
            np.rint(np.divide(levels, scaling.scale, out=levels), out=levels)
            clipped = levels.size - int(np.count_nonzero((levels >= 0) & (levels <= TOP_LEVEL)))
            np.fmin(np.fmax(levels, 0, out=levels), TOP_LEVEL, out=levels)  # NaN becomes 0
            put(index, levels.astype("<u2", order="C"))
            return clipped

        with self._format.placing(self.path, self.header) as put:
            yield place

    def coarsen(self, level: int, part: int, parts: int) -> None:
        """Fill one's part of a level of the pyramid, once the level before it is complete."""
        layers = range(0, self.coarse_levels[level - 1].shape[0], self.layer)
        ome_zarr.coarsen(self.path, self.header, level, layers[part::parts])

    def holds(self, slices: range) -> bool:
        """Whether the files into which these slices were put are still there."""
        grid = self.header.grid
        if self._format is _SLICES:
            return all(tiff.slice_file(self.path, index).is_file() for index in slices)
        if self._format is _ZARR:
            layers = (ome_zarr.chunk_files(self.path, grid.shape, z) for z in slices[:: self.layer])
            return all(file.is_file() for files in layers for file in files)
        size = self.path.stat().st_size if self.path.is_file() else 0
        return size >= grid.size * self.header.dtype.itemsize


def tomogram_path(output: Output) -> Path:
    if output.path is None:
        raise InputError("output.path is not set; name the tomogram, such as tomogram.h5")
    return output.path


def layer_of(output: Output) -> int:
    return _format(output).layer


def tomogram_bytes(output: Output, grid: Grid) -> int:
    """The most disk that it takes."""
    kind = _format(output)
    grids = ome_zarr.pyramid(grid) if kind is _ZARR else [grid]
    voxels = sum(level.size for level in grids) * np.dtype(output.dtype).itemsize
    return voxels + grid.shape[0] * (16 * 1024 if kind is _SLICES else 256) + MEBIBYTE


def writer_memory(output: Output, grid: Grid) -> int:
    """The most memory that writing takes, beside the slices that are passed in."""
    nz, ny, nx = grid.shape
    needed = 4 * (6 * ny * nx + 3 * nz * (ny + nx)) + 24 * MEBIBYTE
    if _format(output) is _ZARR:
        ome_zarr.import_zarr()
        held = sum(math.prod(level.shape[1:]) for level in ome_zarr.pyramid(grid))
        needed += min(ome_zarr.CHUNK[0], nz) * held * np.dtype(output.dtype).itemsize
        needed += 48 * MEBIBYTE  # the library, and a chunk in transit
    return needed


def _format(output: Output) -> _Format:
    path = tomogram_path(output)
    suffix = path.suffix.lower()
    # A folder may have a dot in its name, as in core_2.5um; volume.nii is not meant as one.
    if suffix not in _FORMATS and re.fullmatch(r"\.[a-z]{2,4}", suffix) and not path.is_dir():
        raise InputError(
            f"output.path: cannot write {suffix} files; use .h5, .tif, .ome.zarr, "
            "or a name with no extension for a folder of slices"
        )
    return _FORMATS.get(suffix, _SLICES)
