"""TIFF: one stack or many files, plain or compressed, with ImageJ's and BigTIFF's variants."""

import json
import math
import threading
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gbc_cli.errors import InputError
from gbc_cli.io.projections.raw import check_length, check_stack, read_rows, reading
from gbc_cli.io.projections.recording import Recording, simulated_values

_ENCODED = -1


class TiffFrames:
    """Every header is checked at the start. At most one file is kept open."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._files = files
        self._starts: list[int] = []  # the first frame of each file
        self._stored: list[np.dtype] = []
        self._offsets = array("q")  # where each frame's plain pixels start, or _ENCODED
        self._lock = threading.Lock()
        self._open: tuple[Path, Any] | None = None
        first = None
        for path in files:
            with reading(path), tifffile.TiffFile(path) as tiff:
                page: Any = tiff.pages.first
                if page.shaped[1] > 1 or page.shaped[4] > 1:
                    raise InputError(f"{path} holds colour or 3D pages, not grey-scale images")
                check_stack(path, (1, *page.shaped[2:4]), page.dtype)
                first = first or page
                if _kind(page) != _kind(first):
                    raise InputError(
                        f"{path} is {_kind(page)}, but {files[0].name} is {_kind(first)}"
                    )
                self._starts.append(len(self._offsets))
                self._stored.append(page.dtype.newbyteorder(tiff.byteorder))
                self._offsets.extend(_frame_offsets(path, tiff))
                self.shape = (len(self._offsets), page.imagelength, page.imagewidth)
                self.dtype = page.dtype
        self.encoded = _ENCODED in self._offsets

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        wanted = range(self.shape[1])[rows]
        file = bisect_right(self._starts, index) - 1
        path = self._files[file]
        if self._offsets[index] != _ENCODED:
            read_rows(path, self._offsets[index], self._stored[file], wanted.start, out)
        elif wanted:
            with reading(path):
                self._decode(path, index - self._starts[file], wanted, out)

    def close(self) -> None:
        with self._lock:
            self._release()

    def _release(self) -> None:
        if self._open:
            self._open[1].close()
        self._open = None

    def _decode(self, path: Path, index: int, wanted: range, out: np.ndarray) -> None:
        """Only the strips or tiles that hold the wanted rows, and outside the lock."""
        with self._lock:
            if not self._open or self._open[0] != path:
                self._release()
                self._open = (path, tifffile.TiffFile(path))
                self._open[1].pages.useframes = True
            pages = self._open[1].pages
            key: Any = pages.first
            number, plane = divmod(index, key.shaped[0])
            page, decode = pages[number], key.decode
        height = key.tilelength or key.rowsperstrip
        across = math.ceil(key.imagewidth / (key.tilewidth or key.imagewidth))
        before = plane * math.ceil(key.imagelength / height)
        bands = range(before + wanted.start // height, before + wanted[-1] // height + 1)
        with path.open("rb") as file:
            for segment in range(bands.start * across, bands.stop * across):
                file.seek(page.dataoffsets[segment])
                data = file.read(page.databytecounts[segment])
                pixels, (_, _, top, left, _), _ = decode(data, segment, jpegtables=page.jpegtables)
                low, high = max(top, wanted.start), min(top + height, wanted.stop)
                part = pixels[0, low - top : high - top, : key.imagewidth - left, 0]
                out[low - wanted.start : high - wanted.start, left : left + part.shape[1]] = part


def open_tiff(files: Sequence[Path], gap: str | None) -> Recording:
    frames, path = TiffFrames(files), files[0]
    with tifffile.TiffFile(path) as tiff:
        stated = _description(tiff.pages.first).get("gbc")
    if not isinstance(stated, dict):
        return Recording(frames, tuple(files), gap=gap)
    values = simulated_values(path, stated.get("format_version"), stated.get("values"))
    keys = ("flats", "flats_after", "darks")
    beside = {key: path.parent / str(stated[key]) for key in keys if stated.get(key)}
    return Recording(frames, tuple(files), values, gap=gap, beside=beside)


def _kind(page: Any) -> str:
    return f"{page.imagelength} × {page.imagewidth} {page.dtype}"


def _description(page: Any) -> dict[str, Any]:
    try:
        return json.loads(page.description) if page.description.startswith("{") else {}
    except ValueError:
        return {}


def _frame_offsets(path: Path, tiff: Any) -> Iterator[int]:
    """Each plane of a page counts as a frame: three flats are often saved as one RGB page."""
    first, count = tiff.pages.first, len(tiff.pages)
    planes = first.shaped[0]
    size = first.nbytes // planes
    if tiff.is_imagej:
        declared = int(tiff.imagej_metadata.get("images", 1))
    else:
        declared = math.prod(map(int, _description(first).get("shape", ()))) // first.size
    check_stack(path, (max(count, declared) * planes, *first.shaped[2:4]), first.dtype)

    start = first.dataoffsets[0]
    if first.is_final and (count == declared or count == 1 < declared):
        # A declared stack is usually one block of pixels, and may have a single header.
        last = start + (declared - 1) * first.nbytes
        if count == 1 or tiff.pages[count - 1].dataoffsets[0] == last:
            check_length(path, last + first.nbytes)
            yield from range(start, last + first.nbytes, size)
            return
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise InputError(f"{path} is truncated or damaged after page {count}")

    tiff.pages.useframes = count == declared  # pages that are known to be alike parse faster
    for number in range(count):
        page = tiff.pages[number]
        if page.keyframe.hash != first.hash:
            raise InputError(
                f"page {number + 1} of {path} ({_kind(page)}) differs from the first "
                f"({_kind(first)}) in its shape, type or encoding"
            )
        starts, lengths = page.dataoffsets, page.databytecounts
        if not all(lengths):
            raise InputError(f"page {number + 1} of {path} was not written in full")
        ends = [start + length for start, length in zip(starts, lengths, strict=True)]
        if max(ends) > tiff.filehandle.size:
            check_length(path, max(ends))
        plain = first.is_final and list(starts[1:]) == ends[:-1]
        yield from (starts[0] + plane * size if plain else _ENCODED for plane in range(planes))
