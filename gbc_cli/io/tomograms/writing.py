"""The choice of a tomogram's format, and the memory and disk that writing it takes."""

import math
import re
from pathlib import Path

import numpy as np

from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.tomograms import hdf5, nrrd, tiff
from gbc_cli.io.tomograms.base import PartialOutput
from gbc_cli.io.tomograms.ome_zarr import ZarrOutput, import_zarr
from gbc_cli.text.units import MEBIBYTE

_FORMATS: dict[str, type[PartialOutput]] = {
    **dict.fromkeys(hdf5.SUFFIXES, hdf5.Hdf5Output),
    **dict.fromkeys(tiff.SUFFIXES, tiff.TiffStackOutput),
    nrrd.SUFFIX: nrrd.NrrdOutput,
    ".zarr": ZarrOutput,
}


def tomogram_path(output: Output) -> Path:
    """The path of the tomogram, which must be set."""
    if output.path is None:
        raise InputError("output.path is not set; name the tomogram, such as tomogram.h5")
    return output.path


def tomogram_bytes(output: Output, grid: Grid) -> int:
    """The most disk that the tomogram takes, in bytes."""
    kind = choose_format(output)
    voxels = sum(level.size for level in kind.levels(grid)) * np.dtype(output.dtype).itemsize
    return voxels + grid.shape[0] * kind.bytes_per_slice + MEBIBYTE


def writer_memory(output: Output, grid: Grid) -> int:
    """The most memory that writing takes, in bytes, beside the slices that are passed in."""
    nz, ny, nx = grid.shape
    needed = 4 * (6 * ny * nx + 3 * nz * (ny + nx)) + 24 * MEBIBYTE
    if choose_format(output) is ZarrOutput:
        import_zarr()
        held = sum(math.prod(level.shape[1:]) for level in ZarrOutput.levels(grid))
        needed += min(ZarrOutput.chunk_depth, nz) * held * np.dtype(output.dtype).itemsize
        needed += 48 * MEBIBYTE  # the library, and a chunk in transit
    return needed


def choose_format(output: Output) -> type[PartialOutput]:
    """The format that the output's name asks for."""
    path = tomogram_path(output)
    suffix = path.suffix.lower()
    # A folder may have a dot in its name, as in core_2.5um; volume.nii is not meant as one.
    if suffix not in _FORMATS and re.fullmatch(r"\.[a-z]{2,4}", suffix) and not path.is_dir():
        raise InputError(
            f"output.path: cannot write {suffix} files; use .h5, .tif, .nrrd, .ome.zarr, "
            "or a name with no extension for a folder of slices"
        )
    return _FORMATS.get(suffix, tiff.TiffFolderOutput)
