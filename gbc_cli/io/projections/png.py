"""PNG: a file for each frame, of 8 or 16 bits, grey or with a palette or colours that are grey."""

import struct
from collections.abc import Sequence
from pathlib import Path

import imagecodecs
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.raw import check_stack, grey, reading

MARK = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">8s4x4sIIB")


class PngFrames:
    """Every header is checked at the start. No file is kept open."""

    encoded = True

    def __init__(self, files: Sequence[Path]) -> None:
        self._files = files
        rows, columns, self.dtype = first = _kind(files[0])
        self.shape = (len(files), rows, columns)
        check_stack(files[0], self.shape, self.dtype)
        for path in files[1:]:
            if (kind := _kind(path)) != first:
                raise InputError(
                    "{} is {} × {} {}, but {} is {} × {} {}".format(
                        path, *kind, files[0].name, *first
                    )
                )

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        path = self._files[index]
        with reading(path):
            pixels = imagecodecs.png_decode(path.read_bytes())  # which looks up a palette
        out[...] = grey(pixels[rows], path)

    def close(self) -> None:
        """Nothing is held open."""


def _kind(path: Path) -> tuple[int, int, np.dtype]:
    with reading(path), path.open("rb") as file:
        mark, chunk, columns, rows, bits = _HEADER.unpack(file.read(_HEADER.size).ljust(25))
    if (mark, chunk) != (MARK, b"IHDR"):
        raise InputError(f"{path} is not a PNG image")
    return rows, columns, np.dtype(np.uint16 if bits == 16 else np.uint8)
