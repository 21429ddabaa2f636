"""A tomogram as ImageJ's kind of TIFF: one stack, or a folder with a file for each slice."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gbc_cli.io.atomic import sync
from gbc_cli.io.tomograms import contiguous
from gbc_cli.io.tomograms.header import Header, PutSlice
from gbc_cli.version import __version__

SUFFIXES = (".tif", ".tiff")

# Offsets have 32 bits. Beyond this, ImageJ expects one page header and then all the slices.
_MOST_BYTES_WITH_PAGES = 2**32 - 2**26


def lay_out_stack(path: Path, header: Header) -> None:
    tifffile.imwrite(
        path,
        shape=(*header.grid.shape, 1),  # one sample a pixel, or a width of 1 is taken for that
        dtype=header.dtype,
        truncate=header.grid.size * header.dtype.itemsize > _MOST_BYTES_WITH_PAGES,
        **_tags(header, "ZYXS"),
    )


def placing_in_stack(path: Path, header: Header) -> AbstractContextManager[PutSlice]:
    with tifffile.TiffFile(path) as file:
        return contiguous.placing(path, file.pages.first.dataoffsets[0])


def lay_out_folder(folder: Path, header: Header) -> None:
    folder.mkdir()


@contextmanager
def placing_in_folder(folder: Path, header: Header) -> Iterator[PutSlice]:
    tags, written = _tags(header, "YX"), []

    def put(index: int, image: np.ndarray) -> None:
        written.append(slice_file(folder, index))
        tifffile.imwrite(written[-1], image, **tags)

    yield put
    sync(written)


def restate(path: Path, header: Header) -> None:
    """In a folder, the first slice has the header that is read."""
    tags = tifffile.imagej_metadata_tag({"Info": header.to_json()}, "<")
    with tifffile.TiffFile(slice_file(path, 0) if path.is_dir() else path, mode="r+") as file:
        for code, _, _, value, _ in tags:
            file.pages.first.tags[code].overwrite(value, erase=False)


def slice_file(folder: Path, index: int) -> Path:
    return folder / f"slice_{index:05d}.tif"


def read_header(path: Path) -> Header | None:
    first = min(path.glob("slice_*.tif"), default=path) if path.is_dir() else path
    if first.suffix.lower() not in SUFFIXES or not first.is_file():
        return None
    with tifffile.TiffFile(first) as file:
        return Header.from_json((file.imagej_metadata or {}).get("Info"), path)


def _tags(header: Header, axes: str) -> dict[str, Any]:
    grid = header.grid
    dz, dy, dx = grid.spacing
    metadata = {"axes": axes, "unit": "mm", "spacing": float(dz), "Info": header.to_json()}
    for name, origin, step in zip("zyx", grid.origin, grid.spacing, strict=True):
        metadata[f"{name}origin"] = float(-origin / step)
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
