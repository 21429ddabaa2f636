"""A tomogram as ImageJ's kind of TIFF: one stack, or a folder with a file for each slice.

A time series is a hyperstack, or a folder that holds such a folder for each window.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gbc_cli.errors import InputError
from gbc_cli.io.atomic import sync
from gbc_cli.io.tomograms.base import PartialOutput, WriteSlice
from gbc_cli.io.tomograms.contiguous import ContiguousOutput, ContiguousWindow
from gbc_cli.io.tomograms.header import SPARE_ROOM, Header
from gbc_cli.io.tomograms.time_axis import find_even_times
from gbc_cli.version import __version__

SUFFIXES = (".tif", ".tiff")
_SERIES_HEADER = "time_windows.json"  # beside the folders of the windows

# Offsets have 32 bits. Beyond this, ImageJ expects one page header and then all the slices.
_MOST_BYTES_WITH_PAGES = 2**32 - 2**26


class TiffStackOutput(ContiguousOutput):
    """One TIFF file, whose page k is slice k. Time windows follow one another."""

    @property
    def _is_huge(self) -> bool:
        """Whether it is too large for any tag to lie after the voxels."""
        return self.header.nbytes > _MOST_BYTES_WITH_PAGES

    def create(self) -> None:
        info = self.header.to_json()
        if self._is_huge:
            info += " " * SPARE_ROOM
        tifffile.imwrite(
            self.path,
            shape=(*self.header.shape, 1),  # one sample a pixel, or a width of 1 would be that
            dtype=self.header.dtype,
            truncate=self._is_huge,
            **_options(self.header, f"{self.header.axes.upper()}S", info),
        )

    def _find_voxels(self) -> int:
        return _find_first_page(self.path)

    def _rewrite_header(self) -> None:
        if not self._is_huge:
            _write_info(self.path, self.header.to_json())
        elif info := self.header.to_json_within(len(_read_info(self.path))):
            _write_info(self.path, info)


class TiffFolderOutput(PartialOutput):
    """A folder with a TIFF file for each slice. The first has the header that is read."""

    bytes_per_slice = 16 * 1024

    def create(self) -> None:
        self.path.mkdir()
        for window in range(len(self.header.windows)):
            window_folder(self.path, window).mkdir()
        if self.header.windows:
            self.update_header()

    @contextmanager
    def _open_storage(self, shared: bool) -> Iterator[WriteSlice]:
        header = replace(self.header, windows=())  # a window's folder is a tomogram of its own
        options, written = _options(header, "YX", header.to_json()), []

        def write(index: int, image: np.ndarray) -> None:
            written.append(self._slice_file(index))
            tifffile.imwrite(written[-1], image, **options)

        yield write
        sync(written)

    def update_header(self) -> None:
        if self.header.windows:
            (self.path / _SERIES_HEADER).write_text(self.header.to_json() + "\n", encoding="ascii")
        else:
            _write_info(self._slice_file(0), self.header.to_json())

    def holds(self, slices: range) -> bool:
        least = self.header.grid.slab(0, 1).size * self.header.dtype.itemsize
        files = map(self._slice_file, slices)
        return all(file.is_file() and file.stat().st_size > least for file in files)

    def _slice_file(self, index: int) -> Path:
        folder = window_folder(self.path, self.window) if self.header.windows else self.path
        return folder / f"slice_{index:05d}.tif"


def window_folder(path: Path, window: int) -> Path:
    """The folder of one window's slices, in the folder of a time series."""
    return path / f"window_{window:05d}"


def open_hyperstack(path: Path, header: Header, window: int) -> ContiguousWindow:
    """Open one window of a time series that is a single file."""
    with tifffile.TiffFile(path) as file:
        pages, stated = file.pages, file.imagej_metadata or {}
        shape = stated.get("frames", 1), stated.get("slices", 1), *pages.first.shape
        is_as_written = shape == header.shape and pages.first.dtype == header.dtype
        if not (is_as_written and pages.first.is_contiguous):
            raise InputError(f"{path} has been changed since gbc wrote its time windows")
        stored = header.dtype.newbyteorder(file.byteorder)  # ImageJ saves it as big-endian
    return ContiguousWindow(path, header, window, _find_first_page(path), stored)


def read_header(path: Path) -> Header | None:
    """Read our header, if the stack or the folder has one."""
    if (path / _SERIES_HEADER).is_file():
        return Header.from_json((path / _SERIES_HEADER).read_text(encoding="utf-8"), path)
    first = min(path.glob("slice_*.tif"), default=path) if path.is_dir() else path
    if first.suffix.lower() not in SUFFIXES or not first.is_file():
        return None
    return Header.from_json(_read_info(first), path)


def _find_first_page(path: Path) -> int:
    with tifffile.TiffFile(path) as file:
        return file.pages.first.dataoffsets[0]


def _read_info(path: Path) -> str:
    with tifffile.TiffFile(path) as file:
        return (file.imagej_metadata or {}).get("Info", "")


def _write_info(path: Path, info: str) -> None:
    """Replace ImageJ's Info. If it is longer than before, it moves to the end of the file."""
    with tifffile.TiffFile(path, mode="r+") as file:
        for code, _, _, value, _ in tifffile.imagej_metadata_tag({"Info": info}, "<"):
            file.pages.first.tags[code].overwrite(value, erase=False)


def _options(header: Header, axes: str, info: str) -> dict[str, Any]:
    """The arguments with which tifffile writes ImageJ's calibration."""
    grid = header.grid
    dz, dy, dx = grid.spacing
    metadata = {"axes": axes, "unit": "mm", "spacing": float(dz), "Info": info}
    for name, origin, step in zip("zyx", grid.origin, grid.spacing, strict=True):
        metadata[f"{name}origin"] = float(-origin / step)
    if even := find_even_times(header.windows):
        metadata |= {"finterval": even[1], "tunit": "sec"}
    if header.scaling:  # calibration function 0 is a straight line
        metadata |= {"cf": 0, "c0": header.scaling.offset, "c1": header.scaling.scale}
        metadata["vunit"] = "1/mm"
    return {
        "imagej": True,
        "byteorder": "<",
        "photometric": "minisblack",
        "resolution": (1 / dx, 1 / dy),
        "software": f"gbc-cli {__version__}",
        "metadata": metadata,
    }
