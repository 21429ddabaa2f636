"""TIFF: one stack or many files, plain or compressed, with ImageJ's and BigTIFF's variants."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gbc_cli.errors import InputError
from gbc_cli.io.projections import tiff_tags
from gbc_cli.io.projections.common import check_length, check_stack, read_rows, reading, to_grey
from gbc_cli.io.projections.dataset import RawDataset, simulated_values
from gbc_cli.io.projections.stated import AmbiguousMetadata, decode_orientation
from gbc_cli.io.projections.tiff_strips import Encoding

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION = 274
_WHITE_IS_ZERO, _RGB = 0, 2
_NOT_A_FRAME = 0b101  # of NewSubfileType: a reduced copy, or a mask

Place = int | np.ndarray  # where plain pixels start, or else each segment's offset and length


class _File:
    def __init__(self, path: Path, encodings: dict[int, Encoding], in_series: bool) -> None:
        self.path = path
        with reading(path), tifffile.TiffFile(path) as tiff:
            page = _first_frame(tiff)
            if page.shaped[1] > 1 or page.shaped[4] > 4:
                raise InputError(f"{path} holds 3D pages, or several channels, not grey images")
            check_stack(path, (1, *page.shaped[2:4]), page.dtype)
            self.kind, self.shape, self._samples = _kind(page), page.shaped[2:4], page.shaped[4]
            self._stored = page.dtype.newbyteorder(tiff.byteorder)
            self._levels = tiff_tags.read_grey_levels(tiff, page)
            self.calibration = tiff_tags.read_calibration(path, tiff)
            self.places = list(_places(path, tiff, page, in_series))
            self.encoded = not all(isinstance(place, int) for place in self.places)
            if self.encoded:
                key = hash((page.hash, page.jpegtables))
                self._encoding = encodings[key] = encodings.get(key) or Encoding(page)

    @property
    def dtype(self) -> np.dtype:
        return self._stored.newbyteorder("=") if self.calibration == (1, 0) else np.dtype("f4")

    def read(self, index: int, wanted: range, out: np.ndarray) -> None:
        place = self.places[index]
        as_stored = self._samples == 1 and self._levels is None and self.calibration == (1, 0)
        if not isinstance(place, int):
            with reading(self.path):
                stored = self._encoding.read(self.path, place, wanted)
        elif as_stored:
            read_rows(self.path, place, self._stored, wanted.start, out)
            return
        else:
            stored = np.empty((*out.shape, self._samples), self._stored)
            read_rows(self.path, place, self._stored, wanted.start, stored.reshape(len(out), -1))
        values = to_grey(stored, self.path)
        if self._levels is not None:
            values = self._levels[values]
        scale, offset = self.calibration
        out[...] = values if self.calibration == (1, 0) else values * scale + offset


class TiffFrames:
    """Every header is read and checked at the start. No file is kept open."""

    def __init__(self, paths: Sequence[Path]) -> None:
        encodings: dict[int, Encoding] = {}
        self._files = [_File(path, encodings, len(paths) > 1) for path in paths]
        first = self._files[0]
        for file in self._files:
            if file.kind != first.kind:
                raise InputError(
                    f"{file.path} is {file.kind}, but {first.path.name} is {first.kind}"
                )
        self._starts = [0, *accumulate(len(file.places) for file in self._files)]
        self.shape = (self._starts[-1], first.shape[0], first.shape[1])
        self.dtype = np.result_type(*{file.dtype for file in self._files})
        self.encoded = any(file.encoded for file in self._files)

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        number = bisect_right(self._starts, index) - 1
        if wanted := range(self.shape[1])[rows]:
            self._files[number].read(index - self._starts[number], wanted, out)

    def close(self) -> None:
        """Nothing is held open."""


def open_tiff(files: Sequence[Path]) -> RawDataset:
    frames, path = TiffFrames(files), files[0]
    with tifffile.TiffFile(path) as tiff:
        page, imagej = _first_frame(tiff), tiff.imagej_metadata or {}
        own, spacing = (
            tiff_tags.read_description(page).get("gbc"),
            tiff_tags.read_spacing(tiff, page),
        )
        geometry = decode_orientation(path, _orientation(page))
    values, beside, height = None, {}, None
    if isinstance(own, dict):
        values = simulated_values(path, own.get("format_version"), own.get("values"))
        height = own.get("trajectory_height")
        keys = ("flats", "flats_after", "darks")
        beside = {key: path.parent / str(own[key]) for key in keys if own.get(key)}
    several = sum(imagej.get(axis, 1) > 1 for axis in ("channels", "slices", "frames")) > 1
    return RawDataset(
        frames,
        tuple(files),
        values,
        simulated=isinstance(own, dict),
        beside=beside,
        white_is_zero=page.photometric == _WHITE_IS_ZERO and frames.dtype.kind == "u",
        geometry=geometry,
        trajectory_height=height,
        spacing=AmbiguousMetadata(f"{path} is a hyperstack; save one volume of it")
        if several
        else spacing,
        value_unit=str(imagej.get("vunit", "")),
    )


def _first_frame(tiff: Any) -> Any:
    """A thumbnail may come before it."""
    frames = (page for page in tiff.pages if not page.subfiletype & _NOT_A_FRAME)
    return next(frames, tiff.pages.first)


def _orientation(page: Any) -> int:
    return int(page.tags.valueof(_ORIENTATION, 1))


def _kind(page: Any) -> str:
    """What all the frames of a stack must share."""
    page = page.keyframe
    kind = f"{page.imagelength} × {page.imagewidth} {page.dtype}"
    return kind if _orientation(page) == 1 else f"{kind} in orientation {_orientation(page)}"


def _planes(page: Any) -> int:
    """Equal colour planes are one grey frame. Others are frames: three flats often end up so."""
    if page.shaped[0] in (3, 4) and page.photometric == _RGB:
        return page.shaped[0] if np.ptp(page.asarray()[:3], axis=0).any() else 1
    return page.shaped[0]


def _places(path: Path, tiff: Any, first: Any, in_series: bool) -> Iterator[Place]:
    count, planes, size = len(tiff.pages), _planes(first), first.nbytes // first.shaped[0]
    if tiff.is_imagej:
        declared = int(tiff.imagej_metadata.get("images", 1))
    else:
        declared = (
            math.prod(map(int, tiff_tags.read_description(first).get("shape", ()))) // first.size
        )
    check_stack(path, (max(count, declared) * planes, *first.shaped[2:4]), first.dtype)

    start = int(first.dataoffsets[0])
    if first.is_final and (count == declared or count == 1 < declared):
        # A declared stack is usually one block of pixels, and may have a single header.
        last = start + (declared - 1) * first.nbytes
        if count == 1 or tiff.pages[count - 1].dataoffsets[0] == last:
            check_length(path, last + first.nbytes)
            for page_start in range(start, last + 1, first.nbytes):
                yield from range(page_start, page_start + planes * size, size)
            return
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise InputError(f"{path} is truncated or damaged after page {count}")

    tiff.pages.useframes = count == declared  # pages that are known to be alike parse faster
    for number in range(count):
        page = tiff.pages[number]
        unmarked = in_series and count == 2 and page.size < first.size
        if page.keyframe.subfiletype & ~first.subfiletype & _NOT_A_FRAME or unmarked:
            continue
        if page.keyframe.hash != first.hash or _kind(page) != _kind(first):
            raise InputError(
                f"page {number + 1} of {path} ({_kind(page)}) differs from the first "
                f"({_kind(first)}) in its shape, type or encoding"
            )
        segments = np.column_stack([page.dataoffsets, page.databytecounts]).astype(np.int64)
        starts, ends = segments[:, 0], segments.sum(axis=1)
        if not segments.all():
            raise InputError(f"page {number + 1} of {path} was not written in full")
        if ends.max() > tiff.filehandle.size:
            check_length(path, int(ends.max()))
        if first.is_final and (starts[1:] == ends[:-1]).all():
            yield from range(int(starts[0]), int(starts[0]) + planes * size, size)
        else:
            yield from np.split(segments, first.shaped[0])[:planes]
