"""Decoding the strips or tiles of a TIFF page that hold some rows, with no lock held."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

_PACKBITS = 32773
# What libtiff is given: LZW, Deflate twice, Zstandard and PackBits, each with its predictors.
# tifffile decodes all else.
_BY_LIBTIFF = dict.fromkeys((5, 8, 32946, 50000), (1, 2, 3)) | {_PACKBITS: (1,)}


class Encoding:
    """A decoder for pages that are cut up and compressed in one way."""

    def __init__(self, page: Any) -> None:
        if page.compression == _PACKBITS and page.predictor != 1:
            page = _settle_predictor(page)
        self._rows, self._columns, self._samples = page.shaped[2:]
        self._height = page.tilelength or page.rowsperstrip
        self._across = math.ceil(self._columns / (page.tilewidth or self._columns))
        self._dtype, self._order = page.dtype, page.parent.byteorder
        self._decode, self._tables = page.decode, page.jpegtables
        usual = page.bitspersample == 8 * page.dtype.itemsize and page.fillorder == 1
        known = page.predictor in _BY_LIBTIFF.get(page.compression, ())
        known &= page.predictor in (1, 3 if page.dtype.kind == "f" else 2)
        self._by_libtiff = usual and known and self._samples == 1 and not page.is_tiled
        self._tags = {
            256: self._columns,
            258: page.bitspersample,
            259: page.compression,
            262: 1,  # grey, so that the values come as they are
            278: self._height,
            317: page.predictor,
            339: page.sampleformat,
        }

    def read(self, path: Path, places: np.ndarray, wanted: range) -> np.ndarray:
        """Decode [row, column, sample]. `places` has each strip's or tile's offset and length."""
        first, last = wanted.start // self._height, wanted[-1] // self._height + 1
        top, rows = first * self._height, min(last * self._height, self._rows)
        numbers = range(first * self._across, last * self._across)
        segments = _read_segments(path, places[numbers.start : numbers.stop].tolist())
        shape = (rows - top, self._columns, self._samples)
        if self._by_libtiff:
            band = imagecodecs.tiff_decode(self._wrap_as_file(segments, shape[0])).reshape(shape)
        else:
            band = np.empty(shape, self._dtype)
            for number, data in zip(numbers, segments, strict=True):
                pixels, where, _ = self._decode(bytes(data), number, jpegtables=self._tables)
                part = band[where[2] - top :, where[3] :][: pixels.shape[1], : pixels.shape[2]]
                part[...] = pixels[0, : part.shape[0], : part.shape[1]]
        return band[wanted.start - top : wanted.stop - top]

    def _wrap_as_file(self, strips: Sequence[memoryview], rows: int) -> bytes:
        """Make a BigTIFF of these strips, which libtiff decodes in one call without the GIL."""
        lengths = np.array([len(strip) for strip in strips])
        tables = 32 + 20 * (len(self._tags) + 3)
        offsets = tables + 16 * len(strips) + np.cumsum(lengths) - lengths
        entries = {tag: (1, value) for tag, value in (self._tags | {257: rows}).items()}
        # A single value stands in its entry, and several in a table that the entry points to.
        single = len(strips) == 1
        entries[273] = (len(strips), offsets[0] if single else tables)
        entries[279] = (len(strips), lengths[0] if single else tables + 8 * len(strips))
        fields = [field for tag in sorted(entries) for field in (tag, 16, *entries[tag])]
        mark = b"II" if self._order == "<" else b"MM"
        layout = f"{self._order}2sHHHQQ{'HHQQ' * len(entries)}Q"
        header = struct.pack(layout, mark, 43, 8, 0, 16, len(entries), *fields, 0)
        table = np.concatenate([offsets, lengths]).astype(f"{self._order}u8")
        return b"".join([header, table.tobytes(), *strips])


def _settle_predictor(page: Any) -> Any:
    """Return a PackBits page, or a copy without its predictor if that was never applied.

    libtiff keeps the tag and ignores it, but tifffile obeys it. The wrong reading is far rougher
    along the rows. Where neither is, the name of the writer decides.
    """
    page.parent.filehandle.seek(page.offset)
    plain = tifffile.TiffPage(page.parent, index=page.index)
    plain.predictor = 1
    with_predictor, without = _measure_roughness(page), _measure_roughness(plain)
    # Signed differences are no rougher than the image that they come from.
    if page.dtype.kind != "i" and 4 * without < with_predictor:
        return plain
    by_tifffile = "tifffile" in page.parent.pages.first.software
    return page if 4 * with_predictor < without or by_tifffile else plain


def _measure_roughness(page: Any) -> float:
    """The mean absolute step along a page's rows; infinite if the page cannot be decoded."""
    try:
        pixels = page.asarray(squeeze=False)
    except (ValueError, NotImplementedError):
        return math.inf
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(pixels.astype(float), axis=-2))
        return float(steps[np.isfinite(steps)].sum() / max(steps.size, 1))


def _read_segments(path: Path, places: list[list[int]]) -> list[memoryview]:
    """Read the segments, in one call if they lie together, as they nearly always do."""
    start, stop = min(at for at, _ in places), max(at + size for at, size in places)
    with path.open("rb") as file:
        if stop - start <= 2 * sum(size for _, size in places):
            file.seek(start)
            data = memoryview(file.read(stop - start))
            return [data[at - start : at - start + size] for at, size in places]
        segments = []
        for at, size in places:
            file.seek(at)
            segments.append(memoryview(file.read(size)))
        return segments
