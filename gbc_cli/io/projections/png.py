"""PNG: a file for each frame, of 8 or 16 bits, grey or with a palette or colours that are grey."""

import struct
from collections.abc import Sequence
from pathlib import Path

import imagecodecs
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.common import check_stack, reading, to_grey
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.metadata import decode_orientation

MARK = b"\x89PNG"
_HEADER = struct.Struct(">4s8x4sIIB")
_ORIENTATION = 274
_REFUSED = {
    b"acTL": "is an animation; save a file for each frame",
    b"pCAL": "has a calibration of its values (pCAL); save it as a TIFF of floats",
}


class PngFrames:
    """A series of PNG files. Every header is checked at the start, and no file is kept open."""

    encoded = True

    def __init__(self, files: Sequence[Path]) -> None:
        self._files = files
        rows, columns, self.dtype = first = _read_header(files[0])
        self.shape = (len(files), rows, columns)
        check_stack(files[0], self.shape, self.dtype)
        for path in files[1:]:
            if (kind := _read_header(path)) != first:
                this, that = ("{} × {} {}".format(*each) for each in (kind, first))
                raise InputError(f"{path} is {this}, but {files[0].name} is {that}")

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        path = self._files[index]
        with reading(path):
            pixels = imagecodecs.png_decode(path.read_bytes())  # which looks up a palette
        out[...] = to_grey(pixels[rows], path)

    def close(self) -> None:
        """Nothing is held open."""


def open_png(files: Sequence[Path]) -> RawDataset:
    frames, path, orientation = PngFrames(files), files[0], 1
    chunks = _read_chunks(path)
    if refused := chunks.keys() & _REFUSED:
        raise InputError(f"{path} {_REFUSED[refused.pop()]}")
    if b"eXIf" in chunks:
        from PIL import Image

        exif = Image.Exif()
        exif.load(chunks[b"eXIf"])
        orientation = exif.get(_ORIENTATION, 1)
    return RawDataset(frames, tuple(files), geometry=decode_orientation(path, orientation))


def _read_header(path: Path) -> tuple[int, int, np.dtype]:
    """Read a file's rows, columns and type."""
    with reading(path), path.open("rb") as file:
        header = file.read(_HEADER.size).ljust(_HEADER.size)
    mark, chunk, columns, rows, bits = _HEADER.unpack(header)
    if (mark, chunk) != (MARK, b"IHDR"):
        raise InputError(f"{path} is not a PNG image")
    return rows, columns, np.dtype(np.uint16 if bits == 16 else np.uint8)


def _read_chunks(path: Path) -> dict[bytes, bytes]:
    data, start, chunks = path.read_bytes(), 8, {}
    while start + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, start)
        chunks[name] = data[start + 8 : start + 8 + length]
        start += 12 + length
    return chunks
