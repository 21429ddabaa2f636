"""From a stream of slices to a finished tomogram, in the format that its name asks for."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.output import Output
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.slices import MidPlanes, draw_preview
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.atomic import atomic_output, check_output
from gbc_cli.io.tomograms import hdf5, ome_zarr, tiff
from gbc_cli.io.tomograms.header import TOP_LEVEL, Header, PutSlice, Scaling
from gbc_cli.units import MEBIBYTE

log = logging.getLogger(__name__)

Format = Callable[[Path, Header], AbstractContextManager[PutSlice]]

_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), hdf5.write),
    **dict.fromkeys(tiff.SUFFIXES, tiff.write_stack),
    ".zarr": ome_zarr.write,
}


class TomogramWriter:
    def __init__(self, grid: Grid, mask: Support | None, put: PutSlice) -> None:
        self._grid, self._mask, self._put = grid, mask, put
        self.planes = MidPlanes(grid.shape)
        self.count = 0

    def append(self, slices: np.ndarray) -> None:
        """Add the next slices, [z, y, x] in 1/mm. The array is neither changed nor kept."""
        shape = self._grid.shape
        if slices.shape[1:] != shape[1:] or self.count + len(slices) > shape[0]:
            raise ValueError(f"{slices.shape} does not fit into {shape} at slice {self.count}")
        for image in slices:
            if self._mask:
                inside = self._mask.mask(self._grid.slab(self.count, self.count + 1))[0]
                image = np.where(inside, image, 0)
            image = np.ascontiguousarray(image, "<f4")
            self.planes.add(self.count, image)
            self._put(image)
            self.count += 1


@contextmanager
def write_tomogram(
    output: Output, grid: Grid, support: Support, config_text: str, overwrite: bool
) -> Iterator[TomogramWriter]:
    """The output appears once every slice has been appended and the block ends cleanly."""
    path, write = tomogram_path(output), _format(output)
    header = Header(grid, support, config_text)
    with atomic_output(path, overwrite) as partial:
        if output.dtype == "float32":
            sink = write(partial, header)
        elif output.range:
            sink = _quantised(write, partial, header, *output.range)
        else:
            sink = _spooled(write, partial, header)
        with sink as put:
            writer = TomogramWriter(grid, support if output.mask else None, put)
            yield writer
            if writer.count != grid.shape[0]:
                raise GbcError(f"{path} was given only {writer.count} of {grid.shape[0]} slices")
    if picture := preview_path(output):
        try:
            with atomic_output(picture, overwrite=True) as partial:
                draw_preview(writer.planes, grid, path.name).save(partial, compress_level=1)
        except GbcError as error:
            log.warning("the tomogram is complete, but has no preview: %s", error)


def tomogram_path(output: Output) -> Path:
    if output.path is None:
        raise InputError("output.path is not set; name the tomogram, such as tomogram.h5")
    return output.path


def preview_path(output: Output) -> Path | None:
    return Path(f"{tomogram_path(output)}.preview.png") if output.preview else None


def check_tomogram_output(output: Output, grid: Grid, overwrite: bool, freed: int = 0) -> None:
    """`freed` is the bytes of disk that will be released before anything is written."""
    if _format(output) is ome_zarr.write:
        ome_zarr.import_zarr()
    check_output(tomogram_path(output), overwrite, tomogram_bytes(output, grid) - freed)


def tomogram_bytes(output: Output, grid: Grid) -> int:
    """The most disk that writing takes, scratch included."""
    write = _format(output)
    grids = ome_zarr.pyramid(grid) if write is ome_zarr.write else [grid]
    voxels = sum(level.size for level in grids) * np.dtype(output.dtype).itemsize
    spool = 4 * grid.size if output.dtype == "uint16" and not output.range else 0
    headers = grid.shape[0] * (16 * 1024 if write is tiff.write_slices else 256)
    return voxels + spool + headers + MEBIBYTE


def writer_memory(output: Output, grid: Grid) -> int:
    """The most memory that writing takes, beside the slices that are passed in."""
    nz, ny, nx = grid.shape
    needed = 4 * (6 * ny * nx + 3 * nz * (ny + nx)) + 24 * MEBIBYTE
    if _format(output) is ome_zarr.write:
        held = sum(math.prod(level.shape[1:]) for level in ome_zarr.pyramid(grid))
        needed += min(ome_zarr.CHUNK[0], nz) * held * np.dtype(output.dtype).itemsize
        needed += 48 * MEBIBYTE  # the library, and a chunk in transit
    return needed


def _format(output: Output) -> Format:
    path = tomogram_path(output)
    suffix = path.suffix.lower()
    # A folder may have a dot in its name, as in core_2.5um; volume.nii is not meant as one.
    if suffix not in _FORMATS and re.fullmatch(r"\.[a-z]{2,4}", suffix) and not path.is_dir():
        raise InputError(
            f"output.path: cannot write {suffix} files; use .h5, .tif, .ome.zarr, "
            "or a name with no extension for a folder of slices"
        )
    return _FORMATS.get(suffix, tiff.write_slices)


@contextmanager
def _quantised(
    write: Format, path: Path, header: Header, low: float, high: float
) -> Iterator[PutSlice]:
    scaling = Scaling.spanning(low, high)
    clipped = 0
    with write(path, replace(header, scaling=scaling)) as put:

        def put_levels(image: np.ndarray) -> None:
            nonlocal clipped
            levels = np.subtract(image, scaling.offset, dtype=np.float64)
            np.rint(np.divide(levels, scaling.scale, out=levels), out=levels)
            clipped += levels.size - int(np.count_nonzero((levels >= 0) & (levels <= TOP_LEVEL)))
            np.fmin(np.fmax(levels, 0, out=levels), TOP_LEVEL, out=levels)  # NaN becomes 0
            put(levels.astype("<u2"))

        yield put_levels
    if clipped:
        log.warning("%d voxels were clipped to %g ... %g /mm (output.range)", clipped, low, high)


@contextmanager
def _spooled(write: Format, path: Path, header: Header) -> Iterator[PutSlice]:
    """The range is known only after the last slice, so until then the floats wait on disk."""
    low, high = math.inf, -math.inf
    with Path(f"{path}.spool").open("wb+") as spool:

        def keep(image: np.ndarray) -> None:
            nonlocal low, high
            finite = np.isfinite(image)
            low = float(image.min(initial=low, where=finite))
            high = float(image.max(initial=high, where=finite))
            spool.write(image.data)

        yield keep
        spool.seek(0)
        image = np.empty(header.grid.shape[1:], "<f4")
        with _quantised(write, path, header, *((low, high) if low <= high else (0, 0))) as put:
            while spool.readinto(image.data):
                put(image)
