"""MetaImage (.mha, .mhd), as ITK and RTK write it."""

import math
import threading
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames, rescale
from gbc_cli.io.projections.common import PlainFrames, check_length, check_stack, reading
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.metadata import (
    AmbiguousMetadata,
    GeometryMetadata,
    OffCentre,
    Pitch,
    Placement,
)
from gbc_cli.text.units import MILLIMETRES, unit_factor

LONGEST_HEADER = 2**16
_BEST_DEFLATE_RATIO = 1032
_BOOKMARKS = 32
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_SYNONYMS = {
    "Origin": "Offset",
    "Position": "Offset",
    "Rotation": "TransformMatrix",
    "Orientation": "TransformMatrix",
    "ElementByteOrderMSB": "BinaryDataByteOrderMSB",
}


class _Deflated:
    """One zlib stream, which cannot be entered midway without the decoder's state there.

    That state is kept at a few evenly spread frames, for later passes, and at the latest
    frames, for threads that arrive out of turn.
    """

    encoded = True

    def __init__(self, path: Path, start: int, shape: tuple[int, int, int], stored: np.dtype):
        self._path, self._stored = path, stored
        self._frame_bytes = shape[1] * shape[2] * stored.itemsize
        self.shape, self.dtype = shape, stored.newbyteorder("=")
        self._lock = threading.Lock()
        self._spread: dict[int, tuple[Any, int]] = {0: (zlib.decompressobj(wbits=47), start)}
        self._latest: dict[int, tuple[Any, int]] = {}

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        with self._lock, reading(self._path), self._path.open("rb", buffering=0) as file:
            marks = self._spread | self._latest
            nearest = max(frame for frame in marks if frame <= index)
            decoder, position = marks[nearest]
            for following in range(nearest + 1, index + 2):
                decoder = decoder.copy()
                data, position = self._inflate(file, decoder, position, self._frame_bytes)
                self._remember(following, (decoder, position))
            if index == self.shape[0] - 1:
                decoder.copy().decompress(file.read(2**10), 1)  # which verifies the checksum
        out[...] = np.frombuffer(data, self._stored).reshape(self.shape[1:])[rows]

    def close(self) -> None:
        """Nothing is held open."""

    def _inflate(self, file: BinaryIO, decoder: Any, position: int, size: int) -> tuple[bytes, int]:
        parts = []
        while size:
            file.seek(position)
            packed = file.read(min(size + 64, 2**16))
            parts.append(decoder.decompress(packed, size))
            size -= len(parts[-1])
            if size and (decoder.eof or not packed):
                raise InputError(f"{self._path} is truncated: it ends inside a frame")
            position += len(packed) - len(decoder.unconsumed_tail)
        file.seek(position)
        return b"".join(parts), position

    def _remember(self, frame: int, mark: tuple[Any, int]) -> None:
        if frame % math.ceil(self.shape[0] / _BOOKMARKS) == 0:
            self._spread[frame] = mark
        self._latest[frame] = mark
        if len(self._latest) > _BOOKMARKS:
            del self._latest[next(iter(self._latest))]


def open_metaimage(path: Path) -> RawDataset:
    """Open a MetaImage as frames, with what its header says of the detector or the voxels."""
    header, header_end = _read_header(path)

    def numbers(key: str, default: list[float]) -> list[float]:
        try:
            values = [float(word) for word in header[key].split()] if key in header else default
        except ValueError:
            values = []
        if len(values) != len(default) or not all(map(math.isfinite, values)):
            raise InputError(f"{path}: {key} must be {len(default)} finite number(s)")
        return values

    def is_set(key: str, default: str = "False") -> bool:
        return header.get(key, default).lower() in ("true", "t", "1")

    if header.get("NDims") not in ("2", "3"):
        raise InputError(f"{path}: NDims must be 2 or 3")
    dimensions = int(header["NDims"])
    columns, rows, count = (*map(int, numbers("DimSize", [math.nan] * dimensions)), 1)[:3]
    code = _TYPES.get(header.get("ElementType", "").removeprefix("MET_"))
    if not code or numbers("ElementNumberOfChannels", [1]) != [1] or not is_set("BinaryData", "T"):
        raise InputError(f"{path} does not hold one binary number a pixel; see its ElementType")
    stored = np.dtype((">" if is_set("BinaryDataByteOrderMSB") else "<") + code)
    shape = (count, rows, columns)
    check_stack(path, shape, stored)

    name, size = header["ElementDataFile"], math.prod(shape) * stored.itemsize
    if name.startswith("LIST") or "%" in name:
        raise InputError(f"{path} lists a file for each frame; save it with a single data file")
    data, start = (path, header_end) if name.upper() == "LOCAL" else (path.parent / name, 0)
    compressed = is_set("CompressedData")
    with reading(data):
        if compressed:
            size = max(int(numbers("CompressedDataSize", [0])[0]), size // _BEST_DEFLATE_RATIO)
        skip = int(numbers("HeaderSize", [0])[0])
        start = max(start, data.stat().st_size - size if skip == -1 else skip)
        check_length(data, start + size)

    # MetaIO falls back on the size of an element, and then on 1.
    key = "ElementSpacing" if "ElementSpacing" in header else "ElementSize"
    spacing = np.array(numbers(key, [1.0] * dimensions))
    if spacing[:2].min() <= 0:
        raise InputError(f"{path}: {key} must be positive")
    matrix = np.reshape(
        numbers("TransformMatrix", np.eye(dimensions).ravel().tolist()), (dimensions, -1)
    )
    origin = np.array(numbers("Offset", [0.0] * dimensions))
    unit = unit_factor(header.get("DistanceUnits", ""), MILLIMETRES) or 1.0
    scale, offset = (
        numbers(f"ElementToIntensityFunction{part}", [default])[0]
        for part, default in (("Slope", 1), ("Offset", 0))
    )
    if compressed:
        frames: Frames = _Deflated(data, start, shape, stored)
    else:
        starts = [(data, offset) for offset in range(start, start + size, size // count)]
        frames = PlainFrames(starts, (rows, columns), stored)
    has_spacing = (spacing != 1).any() or not _is_identity(matrix)
    return RawDataset(
        rescale(frames, scale, offset),
        (path, data),
        geometry=_describe_detector(path, (columns, rows), spacing[:2], origin[:2], matrix, unit),
        spacing=_voxel_steps(path, spacing * unit, matrix) if has_spacing else None,
    )


def _is_identity(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, np.eye(len(matrix)), atol=1e-6)


def _describe_detector(
    path: Path,
    size: tuple[int, int],
    spacing: np.ndarray,
    origin: np.ndarray,
    matrix: np.ndarray,
    unit: float,
) -> GeometryMetadata:
    """Describe the detector. `size`, `spacing` and `origin` have x first.

    A spacing of 1 and an offset of 0 say that the writer knew neither.
    """
    pitch = (float(spacing[1] * unit), float(spacing[0] * unit))
    on_rtk: Pitch | AmbiguousMetadata = pitch
    if unit != 1 or np.abs(matrix[:2, 2:]).max(initial=0) > 1e-6:
        on_rtk = AmbiguousMetadata(
            f"{path} has DistanceUnits other than mm, or a TransformMatrix that leaves the "
            "detector's plane; save it as RTK does, or give geometry.vectors"
        )
    upright = _is_identity(matrix[:2, :2])
    rays = -origin / spacing - (np.array(size) - 1) / 2
    return GeometryMetadata(
        pitch=pitch if (spacing != 1).any() or unit != 1 else None,
        turned=None if upright else f"{path} has a TransformMatrix that mirrors or turns it",
        off_centre=tuple(
            OffCentre(f"Offset in {path}", 1 - axis, {"if the central ray is at 0": ray})
            for axis, ray in enumerate(rays)
            if upright and origin.any() and abs(ray) > 0.05
        ),
        placement=Placement((origin[0], origin[1]), on_rtk, tuple(matrix[:2, :2].ravel())),
    )


def _voxel_steps(
    path: Path, spacing: np.ndarray, matrix: np.ndarray
) -> tuple[float, ...] | AmbiguousMetadata:
    """The step along z, y and x of a volume, negative where an axis is reversed."""
    if not _is_identity(np.abs(matrix)):
        return AmbiguousMetadata(
            f"{path} has a TransformMatrix that turns its axes; resample it upright"
        )
    x, y, z = (*(spacing * np.sign(np.diag(matrix))).tolist(), float(spacing[0]))[:3]
    return z, y, x


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    """Read the header's keys, and the offset in bytes at which it ends."""
    header, end = {}, 0
    with reading(path), path.open("rb") as file:
        while line := file.readline(LONGEST_HEADER - end):
            end += len(line)
            key, _, value = (
                part.strip() for part in line.decode("utf-8-sig", "replace").partition("=")
            )
            header[_SYNONYMS.get(key, key)] = value
            if key == "ElementDataFile":
                return header, end
    raise InputError(
        f"{path} is not a MetaImage: no ElementDataFile in its first {LONGEST_HEADER:,} bytes"
    )
