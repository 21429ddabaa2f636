"""Reading and decoding chunks outside the HDF5 library, which lets in one thread at a time."""

import itertools
import math
import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import imagecodecs
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.hdf5.files import label

_MOST_CHUNKS = 50_000_000

# Takes a chunk's bytes, the filter's parameters, and the size of the whole decoded chunk.
Filter = Callable[[Any, tuple[int, ...], int], Any]


def find_written_chunks(data: h5py.Dataset) -> np.ndarray:
    """Mark the chunks that the file holds, in an array with an element for each."""
    written = np.ones(_count_chunks(data), bool)
    if hasattr(data.id, "get_num_chunks") and data.id.get_num_chunks() == written.size:
        return written
    if (table := read_chunk_table(data)) is not None:
        return table[..., 1] > 0
    for number in np.ndindex(written.shape):
        try:
            data.id.read_direct_chunk(tuple(np.multiply(number, data.chunks).tolist()))
        except (OSError, RuntimeError):
            written[number] = False
    return written


def read_chunk_table(data: h5py.Dataset) -> np.ndarray | None:
    """Read [*chunk index, 3]: each chunk's offset, its length or 0, and the filters it skipped.

    The result is None where the library cannot list the chunks truly.
    """
    if not _can_list_chunks(data):
        return None
    table = np.zeros([*_count_chunks(data), 3], int)
    sides = data.chunks

    def enter(chunk: Any) -> None:
        where = tuple(start // side for start, side in zip(chunk.chunk_offset, sides, strict=True))
        table[where] = chunk.byte_offset, chunk.size, chunk.filter_mask

    data.id.chunk_iter(enter)
    return table


def _can_list_chunks(data: h5py.Dataset) -> bool:
    """Whether HDF5 has `chunk_iter`, which came with 1.10.10, and gives true positions with it."""
    # The newer index for a single unlimited axis moves that axis to the front, and lists it so.
    unlimited = [axis for axis, most in enumerate(data.maxshape) if most is None]
    return hasattr(data.id, "chunk_iter") and unlimited not in ([a] for a in range(1, data.ndim))


def _count_chunks(data: h5py.Dataset) -> list[int]:
    """The number of chunks along each axis."""
    grid = [math.ceil(length / side) for length, side in zip(data.shape, data.chunks, strict=True)]
    if math.prod(grid) > _MOST_CHUNKS:
        raise InputError(
            f"{label(data)} has {math.prod(grid):,} chunks, and the limit is {_MOST_CHUNKS:,}; "
            "save it with larger ones, as h5repack can"
        )
    return grid


def can_decode(data: h5py.Dataset, table: np.ndarray) -> bool:
    """Whether a `ChunkReader` understands all of a dataset. The library reads any other."""
    size, filters = math.prod(data.chunks), _read_filters(data)
    if size < min(4096, data.size / len(data) / 64):  # the library is faster with tiny chunks
        return False
    for place, (code, settings) in enumerate(filters):
        if code not in _FILTERS:
            return False
        # Bitshuffle sets apart the elements beyond a multiple of 8.
        if code == _BITSHUFFLE and (place > 0 or size % 8 or len(settings) < 5):
            return False
    # A file may leave the chunks at its edges unfiltered, and only their length shows it.
    for axis, (length, side) in enumerate(zip(data.shape, data.chunks, strict=True)):
        edge = table.take(-1, axis)
        is_raw = (edge[..., 1] == size * data.dtype.itemsize) & (edge[..., 2] == 0)
        if filters and length % side and is_raw.any():
            return False
    return True


class ChunkReader:
    """A reader of a chunked dataset for which `can_decode` holds."""

    def __init__(self, data: h5py.Dataset, table: np.ndarray) -> None:
        self._path, self._table = Path(data.file.filename).absolute(), table
        self._filters = _read_filters(data)
        self._shape, self._sides, self._dtype = data.shape, data.chunks, data.dtype

    def read(self, box: Sequence[slice]) -> np.ndarray:
        spans = [range(length)[part] for part, length in zip(box, self._shape, strict=True)]
        along = [_split_span(span, side) for span, side in zip(spans, self._sides, strict=True)]
        out = np.empty([len(span) for span in spans], self._dtype)
        with self._path.open("rb") as file:
            for pieces in itertools.product(*along):
                number, taken, placed = zip(*pieces, strict=True)
                offset, length, skipped = self._table[number].tolist()
                file.seek(offset)
                part = self._decode(file.read(length), skipped)[taken] if length else np.zeros(())
                if part.size == out.size == math.prod(self._sides):  # one whole chunk
                    return part
                out[placed] = part
        return out

    def _decode(self, data: Any, skipped: int) -> np.ndarray:
        size = math.prod(self._sides) * self._dtype.itemsize
        for place, (code, settings) in reversed(list(enumerate(self._filters))):
            if not skipped >> place & 1:
                data = _FILTERS[code](data, settings, size)
        return np.frombuffer(data, self._dtype).reshape(self._sides)


def _read_filters(data: h5py.Dataset) -> list[tuple[int, tuple[int, ...]]]:
    properties = data.id.get_create_plist()
    return [properties.get_filter(place)[::2] for place in range(properties.get_nfilters())]


def _split_span(span: range, side: int) -> list[tuple[int, slice, slice]]:
    """List, along one axis, each chunk's number, the part of it that is wanted, and its place."""
    pieces = []
    for start in range(span.start - span.start % side, span.stop, side):
        low, high = max(start, span.start), min(start + side, span.stop)
        taken, placed = (slice(low - origin, high - origin) for origin in (start, span.start))
        pieces.append((start // side, taken, placed))
    return pieces


def _unshuffle(data: Any, settings: tuple[int, ...], size: int) -> np.ndarray:
    stored = np.frombuffer(data, np.uint8)
    whole, out = len(stored) - len(stored) % settings[0], np.empty_like(stored)
    out[whole:] = stored[whole:]
    for byte, plane in enumerate(stored[:whole].reshape(settings[0], -1)):
        out[byte : whole : settings[0]] = plane
    return out


def _verify_checksum(data: Any, settings: tuple[int, ...], size: int) -> bytes:
    data = bytes(data)
    if imagecodecs.h5checksum_fletcher32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("a chunk is damaged: its checksum is wrong")
    return data[:-4]


def _unshuffle_bits(data: Any, settings: tuple[int, ...], size: int) -> Any:
    """Undo bitshuffle. Blocks of LZ4 or Zstandard follow a header, each after its length."""
    width, block, codec = settings[2:5]
    if codec:
        data, start, parts = memoryview(data), 12, []
        size, block_bytes = struct.unpack_from(">QI", data)
        sizes = [min(block_bytes, size - done) for done in range(0, size, block_bytes)]
        for _ in sizes:
            length = int.from_bytes(data[start : start + 4], "big")
            parts.append(data[start + 4 : start + 4 + length])
            start += 4 + length
        block = block_bytes // width
        if codec == _ZSTANDARD:
            data = imagecodecs.zstd_decode(b"".join(parts), out=size)
        elif all(len(part) != plain for part, plain in zip(parts, sizes, strict=True)):
            data = imagecodecs.lz4h5_decode(data)  # one call, but it copies a block of full length
        else:
            data = b"".join(imagecodecs.lz4_decode(part, out=block_bytes) for part in parts)
    return imagecodecs.bitshuffle_decode(bytes(data), itemsize=width, blocksize=block)


_BITSHUFFLE, _ZSTANDARD = 32008, 3
_SPARE = 8  # for a checksum that was added before the compression
_FILTERS: dict[int, Filter] = {
    1: lambda data, _, size: imagecodecs.deflate_decode(data, out=size + _SPARE),
    2: _unshuffle,
    3: _verify_checksum,
    32000: lambda data, _, size: imagecodecs.lzf_decode(data, out=size + _SPARE),
    32001: lambda data, *_: imagecodecs.blosc_decode(data, numthreads=1),
    32004: lambda data, *_: imagecodecs.lz4h5_decode(data),
    _BITSHUFFLE: _unshuffle_bits,
    32015: lambda data, _, size: imagecodecs.zstd_decode(data, out=size + _SPARE),
}
