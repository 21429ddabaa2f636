"""Zeiss Xradia's .txrm: an OLE container with a stream for each frame and for each setting."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import olefile

from gbc_cli.errors import InputError
from gbc_cli.io.projections.common import check_stack, reading
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.metadata import AmbiguousMetadata, GeometryMetadata, Moves, OffCentre

log = logging.getLogger(__name__)

MARK = b"\xd0\xcf\x11\xe0"
_TYPES: dict[int, np.dtype] = {5: np.dtype("<u2"), 10: np.dtype("<f4")}  # by DataType
_PROJECTIONS = 0  # of AcquisitionMode
_CONE_BEAM = 1  # of XrayGeometry
_FRAMES_A_FOLDER = 100


class _Images:
    """A stack with a stream for each frame. The file is opened by the first read."""

    encoded = True  # olefile reads a stream whole

    def __init__(
        self, path: Path, streams: Sequence[str], shape: tuple[int, int], stored: np.dtype
    ) -> None:
        self._path, self._streams, self._stored = path, streams, stored
        self.shape, self.dtype = (len(streams), *shape), stored.newbyteorder("=")
        self._lock = threading.Lock()
        self._file: olefile.OleFileIO | None = None

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        with reading(self._path):
            with self._lock:
                self._file = self._file or _open_container(self._path)
                data = self._file.openstream(self._streams[index]).read()
            out[...] = np.frombuffer(data, self._stored).reshape(self.shape[1:])[rows]

    def close(self) -> None:
        with self._lock:
            if self._file:
                self._file.close()
            self._file = None


class _Streams:
    """The small streams of an open file. olefile finds a name in any case."""

    def __init__(self, path: Path, file: olefile.OleFileIO) -> None:
        self.path, self.file = path, file

    def label(self, name: str) -> str:
        return f"{name} in {self.path}"

    def read(self, name: str, dtype: str = "<f4") -> np.ndarray:
        """Read a stream of 4-byte numbers; empty if it is absent."""
        data = self.file.openstream(name).read() if self.file.exists(name) else b""
        return np.frombuffer(data, dtype, len(data) // 4).astype(float)

    def read_integer(self, name: str, default: int | None = None) -> int:
        if (values := self.read(name, "<i4")).size:
            return int(values[0])
        if default is None:
            raise InputError(f"{self.path} has no {name}, so it is no Zeiss scan")
        return default

    def read_type(self, folder: str, default: int | None = None) -> np.dtype:
        code = self.read_integer(f"{folder}/DataType", default)
        if code not in _TYPES:
            raise InputError(
                f"{self.label(f'{folder}/DataType')} is {code}; only 5 (uint16) and 10 (float32) "
                "can be read"
            )
        return _TYPES[code]


def open_zeiss(path: Path, has_other_flats: bool = False) -> RawDataset:
    """Open a scan with its reference images and its geometry, or the one image of an .xrm."""
    with reading(path), _open_container(path) as file:
        streams = _Streams(path, file)
        count, rows, columns = (
            streams.read_integer(f"ImageInfo/{name}")
            for name in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        stored = streams.read_type("ImageInfo")
        check_stack(path, (count, rows, columns), stored)
        names = [f"ImageData{n // _FRAMES_A_FOLDER + 1}/Image{n + 1}" for n in range(count)]
        written = np.array([file.exists(name) for name in names])
        if not written.any():
            raise InputError(f"{path} holds none of its {count} images")
        _check_sizes(streams, [n for n in names if file.exists(n)], (rows, columns), stored)
        _warn_of_exposures(streams, written)
        return RawDataset(
            _Images(path, names, (rows, columns), stored),
            (path,),
            flats=None if has_other_flats else _open_references(streams, (rows, columns)),
            geometry=_read_geometry(streams, written),
            unwritten=~written,
        )


def _open_container(path: Path) -> olefile.OleFileIO:
    # By default olefile passes over a stream that is cut short.
    return olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT)


def _check_sizes(
    streams: _Streams, names: Sequence[str], shape: tuple[int, int], stored: np.dtype
) -> None:
    needed = shape[0] * shape[1] * stored.itemsize
    for name in names:
        if (size := streams.file.get_size(name)) != needed:
            remedy = "; give projections.flats or open_beam instead" if "Reference" in name else ""
            raise InputError(
                f"{streams.label(name)} has {size:,} bytes, but {shape[0]} × {shape[1]} "
                f"{stored.name} need {needed:,}{remedy}"
            )


def _open_references(streams: _Streams, shape: tuple[int, int]) -> _Images | None:
    """Open the flats: those of a scan that took several, or else its one."""
    names: list[str] = []
    while streams.file.exists(name := f"MultiReferenceData/Image{len(names) + 1}"):
        names.append(name)
    names = names or ["ReferenceData/Image"]
    if not streams.file.exists(names[0]):
        return None
    is_wide = streams.file.get_size(names[0]) == 4 * shape[0] * shape[1]
    stored = streams.read_type(names[0].partition("/")[0], default=10 if is_wide else 5)
    _check_sizes(streams, names, shape, stored)
    return _Images(streams.path, names, shape, stored)


def _warn_of_exposures(streams: _Streams, written: np.ndarray) -> None:
    seconds = streams.read("ImageInfo/ExpTimes")[: len(written)]
    seconds = seconds[seconds > 0]
    if seconds.size and np.ptp(seconds) > 0.01 * seconds.max():
        log.warning(
            "the exposures in %s vary from %.3g to %.3g s, which is not applied; if the frames "
            "vary in brightness with them, set corrections.drift",
            streams.path,
            seconds.min(),
            seconds.max(),
        )


def _read_geometry(streams: _Streams, written: np.ndarray) -> GeometryMetadata:
    """Read the geometry. Row 0 is the bottom, and the angles are the sample's."""
    if fault := _find_other_kind(streams):
        return GeometryMetadata(angles=fault, source_to_axis=fault, flip_rows=True)
    angles = streams.read("ImageInfo/Angles")[: len(written)]
    to_axis = _read_distance(streams, "StoRADistance", "source_to_axis", written)
    to_detector = _read_distance(streams, "DtoRADistance", "source_to_detector", written)
    geometry = GeometryMetadata(
        angles=-np.radians(angles) if angles.size else None,
        source_to_axis=to_axis,
        axis_to_detector=to_detector,
        flip_rows=True,
        off_centre=_read_centre_shift(streams),
        shifts=_read_shifts(streams, len(written)),
    )
    at_sample = float(streams.read("ImageInfo/PixelSize")[:1].sum()) / 1000
    if not at_sample > 0:
        return geometry
    _warn_of_travel(streams, written, at_sample)
    if not (isinstance(to_axis, float) and isinstance(to_detector, float)):
        field = streams.label("ImageInfo/PixelSize")
        return replace(geometry, pitch_at_sample=(field, (at_sample, at_sample)))
    pitch = at_sample * (to_axis + to_detector) / to_axis
    return replace(geometry, pitch=(pitch, pitch))


def _warn_of_travel(streams: _Streams, written: np.ndarray, pixel_at_sample: float) -> None:
    """Warn if the stage moved further than the shifts say, since only those are applied."""
    for axis in "XY":
        micrometres = streams.read(f"ImageInfo/{axis}Position")[: len(written)]
        micrometres = micrometres[written[: len(micrometres)]]
        shifts = streams.read(f"Alignment/{axis}-Shifts")
        travel = np.ptp(micrometres) / 1000 / pixel_at_sample if micrometres.size else 0
        if travel > 1 + (1.5 * np.ptp(shifts) if shifts.size else 0):
            log.warning(
                "%s varies by %.3g px, more than the images' shifts do, and is not applied; if "
                "the sample moved by that much, describe each view with geometry.vectors",
                streams.label(f"ImageInfo/{axis}Position"),
                travel,
            )


def _find_other_kind(streams: _Streams) -> AmbiguousMetadata | None:
    """Say why the images are no cone-beam projections, if they are not."""
    mode = streams.read_integer("ImageInfo/AcquisitionMode", _PROJECTIONS)
    beam = streams.read_integer("ImageInfo/XrayGeometry", _CONE_BEAM)
    if mode != _PROJECTIONS:
        return AmbiguousMetadata(
            f"{streams.path} holds no tomography: its AcquisitionMode is {mode}, not "
            f"{_PROJECTIONS}; give the scan's .txrm"
        )
    if beam != _CONE_BEAM:
        return AmbiguousMetadata(
            f"{streams.path} is not a cone-beam scan: its XrayGeometry is {beam}, not "
            f"{_CONE_BEAM}, as from a microscope with X-ray lenses. gbc reconstructs cone beams; "
            "for a parallel beam, use filtered backprojection (FBP)"
        )
    return None


def _read_distance(
    streams: _Streams, name: str, key: str, written: np.ndarray
) -> float | AmbiguousMetadata | None:
    """Read a distance from the axis in millimetres, which is signed and given for each view."""
    values = np.abs(streams.read(f"ImageInfo/{name}"))[: len(written)]
    values = values[written[: len(values)]]
    if not values.any():
        return None
    if not np.ptp(values) <= 1e-3 * values.max():
        return AmbiguousMetadata(
            f"{streams.label(name)} varies from {values.min():g} to {values.max():g} mm; describe "
            f"each view with geometry.vectors, or give the one true value as geometry.{key}"
        )
    return float(np.median(values))


def _read_shifts(streams: _Streams, count: int) -> Moves | None:
    """Read the pixels by which each image must be moved. They hold the stage's dither already."""
    x, y = (streams.read(f"Alignment/{axis}-Shifts")[:count] for axis in "XY")
    field = streams.label("Alignment/X-Shifts and Y-Shifts")
    if not (x.any() or y.any()):
        return None
    if len(x) != len(y):
        fault = f"{field} differ in length; set geometry.image_shifts: ignore to do without them"
        return Moves(field, AmbiguousMetadata(fault))
    return Moves(field, np.column_stack([x, y]), meaning="to_apply")


def _read_centre_shift(streams: _Streams) -> tuple[OffCentre, ...]:
    """Read the centre that the scanner found, whose sign is not established."""
    for folder in ("AutoRecon", "ReconSettings"):
        if abs(shift := streams.read(f"{folder}/CenterShift")[:1].sum()) > 0.05:
            field = f"a CenterShift of {shift:.4g} px in {streams.path}"
            return (OffCentre(field, 1, {}, required=False),)
    return ()
