"""Which pages of a TIFF file are frames, and where their pixels lie."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from gbc_cli.errors import InputError
from gbc_cli.io.projections import tiff_tags
from gbc_cli.io.projections.common import check_length, check_stack
from gbc_cli.io.projections.tiff_strips import Encoding

_ORIENTATION = 274
_RGB = 2
_NOT_A_FRAME = 0b101  # of NewSubfileType: a reduced copy, or a mask
_PADDING = 1024  # bytes that may follow the pixels of a single page

Encodings = dict[tuple[Any, ...], Encoding]  # shared by all the pages that are encoded alike


class Place(NamedTuple):
    """Where a frame lies in its file."""

    page: int
    start: int = 0  # the offset of plain pixels
    encoding: Encoding | None = None
    segments: np.ndarray | None = None  # [strip or tile, 2]: the offset and length of each


def find_first_frame(tiff: Any) -> Any:
    """Find the first page that is a frame. A thumbnail may come before it."""
    frames = (page for page in tiff.pages if not page.subfiletype & _NOT_A_FRAME)
    return next(frames, tiff.pages.first)


def read_orientation(page: Any) -> int:
    return int(page.tags.valueof(_ORIENTATION, 1))


def describe_page(page: Any) -> str:
    """What all the frames of a stack must share, in words."""
    kind, orientation = (
        f"{page.imagelength} × {page.imagewidth} {page.dtype}",
        read_orientation(page),
    )
    return kind if orientation == 1 else f"{kind} in orientation {orientation}"


def locate_frames(
    path: Path, tiff: Any, first: Any, encodings: Encodings, in_series: bool
) -> Iterator[Place]:
    """Yield the frames in the order of their pages. `first` is the first of those pages."""
    count, planes, size = len(tiff.pages), _count_planes(first), first.nbytes // first.shaped[0]
    declared = _count_declared_pages(tiff, first)
    check_stack(path, (max(count, declared) * planes, *first.shaped[2:4]), first.dtype)
    if _is_one_block(tiff, first, declared):
        start = int(first.dataoffsets[0])
        check_length(path, start + declared * first.nbytes)
        for number, plane in np.ndindex(declared, planes):
            yield Place(number, start + number * first.nbytes + plane * size)
        return
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise InputError(f"{path} is truncated or damaged after page {count}")

    for number in range(count):
        page = tiff.pages.get(number, aspage=True) if number else tiff.pages.first
        unmarked = in_series and count == 2 and page.size < first.size
        if page.subfiletype & ~first.subfiletype & _NOT_A_FRAME or unmarked:
            continue
        same_samples = (page.shaped, page.photometric) == (first.shaped, first.photometric)
        if not same_samples or describe_page(page) != describe_page(first):
            raise InputError(
                f"page {number + 1} of {path} ({describe_page(page)}) differs from the first "
                f"({describe_page(first)}) in its shape, type or colours"
            )
        segments = np.column_stack([page.dataoffsets, page.databytecounts]).astype(np.int64)
        starts, ends = segments[:, 0], segments.sum(axis=1)
        if not segments.all():
            raise InputError(f"page {number + 1} of {path} was not written in full")
        if ends.max() > tiff.filehandle.size:
            check_length(path, int(ends.max()))
        if page.is_final and (starts[1:] == ends[:-1]).all():
            yield from (Place(number, int(starts[0]) + plane * size) for plane in range(planes))
            continue
        key = (page.hash, page.jpegtables, tiff.pages.first.software)
        if key not in encodings:
            encodings[key] = Encoding(page)
        for of_plane in np.split(segments, first.shaped[0])[:planes]:
            yield Place(number, encoding=encodings[key], segments=of_plane)


def _count_planes(page: Any) -> int:
    """Count a page's frames. Colour planes that differ are frames: three flats often end up so."""
    if page.shaped[0] in (3, 4) and page.photometric == _RGB:
        return page.shaped[0] if np.ptp(page.asarray()[:3], axis=0).any() else 1
    return page.shaped[0]


def _count_declared_pages(tiff: Any, first: Any) -> int:
    if tiff.is_imagej:
        return int(tiff.imagej_metadata.get("images", 1))
    return math.prod(map(int, tiff_tags.read_description(first).get("shape", ()))) // first.size


def _is_one_block(tiff: Any, first: Any, declared: int) -> bool:
    """Whether the declared pages are plain pixels in a row, which a single header may stand for."""
    count, start = len(tiff.pages), int(first.dataoffsets[0])
    if not first.is_final or declared < 2:
        return False
    if count == 1:
        # A page that was cut from a stack keeps the stack's description, but nothing follows it.
        landmarks = [first.offset, *(tag.valueoffset for tag in first.tags), tiff.filehandle.size]
        end = min((offset for offset in landmarks if offset > start), default=start)
        return end - start - first.nbytes >= min(first.nbytes, _PADDING)
    if count != declared:
        return False
    tiff.pages.useframes = True  # which parses little more than the offsets
    try:
        starts = [tiff.pages[number].dataoffsets[0] for number in range(count)]
    except (RuntimeError, tifffile.TiffFileError):  # the pages are not alike
        return False
    finally:
        tiff.pages.useframes = False
    return starts == list(range(start, start + count * first.nbytes, first.nbytes))
