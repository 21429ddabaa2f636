"""A tomogram as NRRD, which ITK and 3D Slicer open with its spacing and origin.

The file is lines of text, an empty line, and then the voxels. Our header is one of the comments.
"""

import gzip
import re
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.tomograms.base import Tomogram, choose_window
from gbc_cli.io.tomograms.contiguous import ContiguousOutput
from gbc_cli.io.tomograms.header import SPARE_ROOM, Header
from gbc_cli.text.units import MILLIMETRES, unit_factor

SUFFIX = ".nrrd"

_COMMENT = "# gbc "
_PAGE = 4096  # the voxels start at a multiple of this
# NRRD's names for each of NumPy's types. We write the first.
_TYPES = {
    "f4": ["float"],
    "f8": ["double"],
    "u1": ["uint8", "uint8_t", "uchar", "unsigned char"],
    "i1": ["int8", "int8_t", "signed char"],
    "u2": ["uint16", "uint16_t", "ushort", "unsigned short", "unsigned short int"],
    "i2": ["int16", "int16_t", "short", "short int", "signed short", "signed short int"],
    "u4": ["uint32", "uint32_t", "uint", "unsigned int"],
    "i4": ["int32", "int32_t", "int", "signed int"],
}
# The signs that take x, y and z in other spaces to ITK's, whose axes we take as our own.
_SIGNS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (-1, -1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (1, -1, 1)),
}


class NrrdOutput(ContiguousOutput):
    """One uncompressed .nrrd file."""

    def create(self) -> None:
        fields = self._format_fields()
        least = len(fields) + len(self.header.to_json()) + SPARE_ROOM
        offset = least - least % _PAGE + _PAGE
        with self.path.open("wb") as file:
            file.write((fields + self.header.to_json()).ljust(offset - 2).encode() + b"\n\n")
            file.truncate(offset + self.header.nbytes)

    def _find_voxels(self) -> int:
        return _read_lines(self.path)[1]

    def _rewrite_header(self) -> None:
        lines, offset = _read_lines(self.path)
        room = len(lines[-1]) - len(_COMMENT)
        if text := self.header.to_json_within(room):
            with self.path.open("rb+") as file:
                file.seek(offset - 2 - room)
                file.write(text.encode())

    def _format_fields(self) -> str:
        """The text before our header. NRRD lists the axes as x, y, z and any windows."""
        grid, scaling = self.header.grid, self.header.scaling
        directions = list(map(_format_vector, np.diag(grid.spacing[::-1])))
        kinds = ["domain"] * 3
        if self.header.windows:  # an axis that is not in space, as 3D Slicer's sequences have
            directions.append("none")
            kinds.append("list")
        lines = [
            "NRRD0004",
            f"type: {_TYPES[self.header.dtype.str[1:]][0]}",
            f"dimension: {len(kinds)}",
            "space: left-posterior-superior",  # ITK's own, so it reverses no axis
            f"sizes: {' '.join(map(str, self.header.shape[::-1]))}",
            f"space directions: {' '.join(directions)}",
            f"kinds: {' '.join(kinds)}",
            "endian: little",
            "encoding: raw",
            'space units: "mm" "mm" "mm"',
            f"space origin: {_format_vector(np.array(grid.origin[::-1]))}",
        ]
        if scaling:
            lines += [f"scale_factor:={scaling.scale}", f"add_offset:={scaling.offset}"]
        return "\n".join([*lines, _COMMENT])


class NrrdTomogram(Tomogram):
    """A NRRD file that holds its own voxels, raw or as gzip, on axes along x, y and z."""

    def __init__(self, path: Path, window: int | None = None) -> None:
        lines, self._offset = _read_lines(path)
        ours = next((line for line in lines if line.startswith(_COMMENT)), "")
        header = Header.from_json(ours.removeprefix(_COMMENT), path)
        pairs = (line.lower().partition(": ") for line in lines if not line.startswith("#"))
        fields = {name: value.strip() for name, _, value in pairs}
        shape = tuple(map(int, fields.get("sizes", "").split()[::-1]))
        chosen = choose_window(path, header, window)
        if len(shape) != 3 + len(chosen):
            raise InputError(f"{path} has the shape {shape}, which is not that of one volume")
        self._dtype = _parse_storage(path, fields)
        self._is_raw = fields["encoding"] == "raw"
        size = self._dtype.itemsize * int(np.prod(shape))
        if self._is_raw and path.stat().st_size < self._offset + size:
            raise InputError(f"{path} is cut short")
        self._first_slice = chosen[0] * shape[1] if chosen else 0
        self._gzip: gzip.GzipFile | None = None
        self._files, self._lock = ExitStack(), threading.Lock()
        scaling = header.scaling if header else None
        super().__init__(
            path, (shape[-3], shape[-2], shape[-1]), header, _parse_steps(path, fields), scaling
        )

    def close(self) -> None:
        self._files.close()
        self._gzip = None

    def _read_stored(self, slices: range, rows: slice, out: np.ndarray) -> None:
        row_bytes = self.shape[2] * self._dtype.itemsize
        with self._lock:
            for index, image in zip(slices, out, strict=True):
                start = ((self._first_slice + index) * self.shape[1] + rows.start) * row_bytes
                data = self._read_bytes(start, len(image) * row_bytes)
                image[:] = np.frombuffer(data, self._dtype).reshape(image.shape)

    def _read_bytes(self, start: int, size: int) -> bytes:
        if self._is_raw:
            with self.path.open("rb") as file:
                file.seek(self._offset + start)
                return file.read(size)
        if self._gzip is None or start < self._gzip.tell():  # gzip can only go forwards
            self.close()
            file = self._files.enter_context(self.path.open("rb"))
            file.seek(self._offset)
            self._gzip = gzip.GzipFile(fileobj=file)
        self._gzip.seek(start)
        return self._gzip.read(size)


def _read_lines(path: Path) -> tuple[list[str], int]:
    """The lines before the empty one, and the offset of the voxels."""
    with path.open("rb") as file:
        if file.read(4) != b"NRRD":
            raise ValueError("it is not a NRRD file")
        lines = []
        while line := file.readline().rstrip(b"\r\n"):
            lines.append(line.decode("latin-1"))
        return lines[1:], file.tell()


def _parse_storage(path: Path, fields: dict[str, str]) -> np.dtype:
    """The type of the voxels. Refuses any way of storing them that is not read here."""
    code = next((code for code, names in _TYPES.items() if fields.get("type") in names), None)
    unread = [name for name in fields if re.fullmatch("data ?file|(line|byte) ?skip", name)]
    unread = [name for name in unread if fields[name] != "0"]
    if fields.get("encoding") not in ("raw", "gzip", "gz"):
        unread.append("encoding")
    if unread or code is None:
        name = unread[0] if unread else "type"
        raise InputError(
            f"{path} has '{name}: {fields.get(name, '')}', which gbc does not read; "
            "save it as one .nrrd file of floats, raw or as gzip"
        )
    return np.dtype((">" if fields.get("endian") == "big" else "<") + code)


def _parse_steps(path: Path, fields: dict[str, str]) -> tuple[float, ...] | None:
    """The step in mm along z, y and x, which is negative where an axis is stored backwards."""
    if vectors := re.findall(r"\(([^)]*)\)", fields.get("space directions", "")):
        directions = np.array([vector.split(",") for vector in vectors], float)
        steps = directions.diagonal()
        if (
            directions.shape != (3, 3)
            or (abs(directions - np.diag(steps)) > 1e-5 * abs(steps)).any()
        ):
            raise InputError(f"{path} has axes that are not along x, y and z; resample it")
        steps = steps * _SIGNS.get(fields.get("space", ""), 1)
    else:
        steps = np.array(fields.get("spacings", "nan nan nan").split(), float)
    units = re.findall('"([^"]+)"', fields.get("space units") or fields.get("units", ""))
    steps = steps * [unit_factor(unit, MILLIMETRES) or np.nan for unit in units or ["mm"]]
    return tuple(steps[::-1].tolist()) if np.isfinite(steps).all() else None


def _format_vector(vector: np.ndarray) -> str:
    return f"({','.join(map(repr, vector.astype(float).tolist()))})"
