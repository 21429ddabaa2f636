"""RTK's geometry XML, turned into vectors in this project's axes."""

import math
from array import array
from pathlib import Path
from xml.parsers import expat

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.text.units import format_bytes

LARGEST_FILE = 2**28
_ROOT = "RTKThreeDCircularGeometry"
_PARAMETERS = (
    "SourceToIsocenterDistance",
    "SourceToDetectorDistance",
    "RadiusCylindricalDetector",
    "GantryAngle",
    "OutOfPlaneAngle",
    "InPlaneAngle",
    "SourceOffsetX",
    "SourceOffsetY",
    "ProjectionOffsetX",
    "ProjectionOffsetY",
)
_MOST_PROJECTIONS = 1_000_000
_DEEPEST = 8
_WIDE_OPEN = 1e6
# RTK turns about y: (x, y, z) there is (x, −z, y) here.
_TO_OUR_AXES = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


def read_rtk(path: Path, *, cropped: bool = False) -> np.ndarray:
    """Read [view, 12] in mm: the source, the detector's origin, and its two unit axes.

    A collimated beam is refused unless the frames are `cropped`.
    """
    parser = _Parser(path)
    to_axis, to_detector, radius, gantry, out_of_plane, in_plane, *offsets = parser.read().T
    if parser.collimated and not cropped:
        raise InputError(
            f"{path} states jaws that cut the beam ({parser.collimated}); select the lit part of "
            "the detector with projections.crop"
        )
    if radius.any():
        raise InputError(
            f"{path} describes a curved detector (RadiusCylindricalDetector), "
            "and only flat ones can be read"
        )
    if not to_detector.all():
        raise InputError(
            f"{path} describes a parallel beam (no SourceToDetectorDistance), which this "
            "cone-beam method cannot reconstruct; filtered backprojection (FBP) would serve"
        )
    turn = (
        _TO_OUR_AXES @ _rotations(1, gantry) @ _rotations(0, out_of_plane) @ _rotations(2, in_plane)
    )
    source = np.matvec(turn, np.column_stack([*offsets[:2], to_axis]))
    origin = np.matvec(turn, np.column_stack([*offsets[2:], to_axis - to_detector]))
    rows = np.hstack([source, origin, turn[:, :, 0], turn[:, :, 1]])
    _check_matrices(path, rows, np.reshape(parser.matrices, (-1, 3, 4)))
    return rows


def _check_matrices(path: Path, rows: np.ndarray, stated: np.ndarray) -> None:
    """Refuse a <Matrix> that does not project as the parameters do. NaN is no matrix."""
    source, origin, u, v = np.hsplit(rows, 4)
    normal, ray = np.cross(u, v), origin - source
    depth = np.vecdot(ray, normal)[:, None]
    axes = [depth * step - np.vecdot(ray, step)[:, None] * normal for step in (u, v)]
    linear = np.stack([*axes, normal], axis=1)
    expected = np.dstack([linear @ _TO_OUR_AXES, -np.matvec(linear, source)])
    # Each row's error, for points as far from the centre as the source is.
    reach = np.ones((len(rows), 4))
    reach[:, :3] = np.linalg.norm(source, axis=1, keepdims=True)
    error, size = (np.matvec(np.abs(each), reach) for each in (stated - expected, expected))
    if (wrong := (error > 1e-4 * size).any(axis=1)).any():
        raise InputError(
            f"{path} contradicts itself: in {wrong.sum()} of {len(rows)} projections the <Matrix> "
            "does not follow from the parameters. Write it again with RTK, or delete each "
            "<Matrix> if the parameters are right"
        )


def _rotations(axis: int, degrees: np.ndarray) -> np.ndarray:
    """The matrices [view, 3, 3] of right-handed rotations about an axis."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    turns = np.tile(np.eye(3), (len(degrees), 1, 1))
    turns[:, first, first] = turns[:, second, second] = np.cos(np.radians(degrees))
    turns[:, second, first] = np.sin(np.radians(degrees))
    turns[:, first, second] = -turns[:, second, first]
    return turns


class _Parser:
    """A streaming parser. A parameter under the root holds for each view that lacks it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._shared = dict.fromkeys(_PARAMETERS, 0.0)
        self._view: dict[str, float] = {}
        self._rows, self.matrices = array("d"), array("d")
        self._matrix: list[float] = []
        self.collimated = ""
        self._inside: list[str] = []
        self._text: list[str] = []

    def read(self) -> np.ndarray:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = self._refuse_entity
        try:
            if self._path.stat().st_size > LARGEST_FILE:
                raise self._fault(f"is larger than the limit of {format_bytes(LARGEST_FILE)}")
            with self._path.open("rb") as file:
                parser.ParseFile(file)
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}") from error
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise self._fault(f"is not valid XML: {error}") from error
        if not self._rows:
            raise self._fault("has no <Projection>")
        rows = np.reshape(self._rows, (-1, len(_PARAMETERS)))
        return np.where(np.isnan(rows), list(self._shared.values()), rows)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if not self._inside and name != _ROOT:
            raise self._fault(f"is not an RTK geometry, which starts with <{_ROOT}>")
        if not self._inside and (version := attributes.get("version")) not in ("2", "3"):
            raise self._fault(f"has version {version}; versions 2 and 3 can be read")
        if len(self._inside) > _DEEPEST:
            raise self._fault(f"nests elements more than {_DEEPEST} deep")
        self._inside.append(name)
        self._text.clear()

    def _end(self, name: str) -> None:
        self._inside.pop()
        name = "GantryAngle" if name == "Angle" else name
        if name == "Projection":
            self._rows.extend(self._view.pop(key, math.nan) for key in _PARAMETERS)
            self.matrices.extend(self._matrix or [math.nan] * 12)
            self._matrix = []
            if len(self._rows) > _MOST_PROJECTIONS * len(_PARAMETERS):
                raise self._fault(f"has more than the limit of {_MOST_PROJECTIONS:,} projections")
        elif name in _PARAMETERS:
            scope = self._view if "Projection" in self._inside else self._shared
            scope[name] = self._parse_numbers(name, 1)[0]
        elif name == "Matrix":
            self._matrix = self._parse_numbers(name, 12)
        elif name.startswith("Collimation") and abs(self._parse_numbers(name, 1)[0]) < _WIDE_OPEN:
            self.collimated = name

    def _parse_numbers(self, name: str, count: int) -> list[float]:
        text = "".join(self._text).strip()
        try:
            values = [float(word) for word in text.split()]
        except ValueError:
            values = []
        # An open jaw is the largest double, which rounding may take beyond the range.
        if len(values) != count or not (name.startswith("Coll") or all(map(math.isfinite, values))):
            expected = "a finite number" if count == 1 else f"{count} finite numbers"
            raise self._fault(f"gives {name} as {text[:40]!r}, which is not {expected}")
        return values

    def _refuse_entity(self, *_: object) -> None:
        raise self._fault("declares an XML entity, which could expand without bound")

    def _fault(self, what: str) -> InputError:
        return InputError(f"{self._path} {what}")
