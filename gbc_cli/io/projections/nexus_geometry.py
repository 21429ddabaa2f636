"""The geometry in an NXtomo entry."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import h5py
import numpy as np

from gbc_cli.io.projections.hdf5.fields import Fields, FieldValues, to_source_motion
from gbc_cli.io.projections.hdf5.files import to_text
from gbc_cli.io.projections.stated import AmbiguousMetadata, OffCentre, Pitch, StatedGeometry
from gbc_cli.text.units import MILLIMETRES, unit_factor

_POSITIONS = {
    "x_rotation_axis_pixel_position": 1,
    "y_rotation_axis_pixel_position": 0,
    "estimated_cor_from_motor": 1,
    "beam_center_x": 1,
    "beam_center_y": 0,
}


class _Move(NamedTuple):
    name: str
    is_rotation: bool
    direction: np.ndarray
    amounts: np.ndarray


def nexus_geometry(fields: Fields, detector: str, shape: tuple[int, int]) -> StatedGeometry:
    """`fields` are the entry's, and `detector` is a path within it."""
    up = _vertical_axis(fields.group)
    left, upward, downstream = (f"sample/{a}_translation" for a in ("xyz" if up == 1 else "yzx"))
    turn = _angle_field(fields, detector)
    pitch, at_sample = _pitches(fields, detector)
    stated = StatedGeometry(
        angles=_along(fields, turn, fields.angles(turn), up),
        heights=_along(fields, upward, fields.travel(upward), up),
        source_to_axis=fields.length("instrument/source/distance", "geometry.source_to_axis"),
        axis_to_detector=fields.length(f"{detector}/distance", "geometry.source_to_detector"),
        pitch=pitch,
        pitch_at_sample=at_sample,
        flip_rows=fields.is_set(f"{detector}/y_flipped"),
        flip_columns=fields.is_set(f"{detector}/x_flipped"),
        tilted=fields.label(f"{detector}/polar_angle")
        if fields.is_set(f"{detector}/polar_angle")
        else None,
        off_centre=tuple(_off_centre(fields, detector, shape, pitch)),
        translations=fields.translations(left, downstream),
    )
    stated = _with_detector_pose(stated, fields, detector, up)
    return _with_sample_pose(stated, fields, [turn, left, upward, downstream], up)


def _version(entry: h5py.Group) -> float:
    """Of the layout of ESRF's `nxtomo` library; infinite for a file of another program."""
    version = entry.attrs.get("version")
    found = re.match(r"[0-9]+(\.[0-9]+)?", to_text(version) or str(version))
    return float(found[0]) if found else np.inf


def _vertical_axis(entry: h5py.Group) -> int:
    """It is y in NeXus's own frame, and z in that of older ESRF files."""
    if system := to_text(entry.attrs.get("NeXus_Coordinate_System")):
        return 1 if system.lower() == "mcstas" else 2
    return 2 if _version(entry) < 2 else 1


def _angle_field(fields: Fields, detector: str) -> str:
    # Diamond keeps them under the motor's name, in a group that is named after the detector.
    plot = posixpath.basename(detector)
    motors = [name for name in fields.group.get(plot, ()) if re.search("theta|rot", str(name))]
    names = ["sample/rotation_angle", "data/rotation_angle", *(f"{plot}/{m}" for m in motors)]
    return next((name for name in names if fields.numbers(name) is not None), names[0])


def _direction(fields: Fields, name: str, default: int) -> np.ndarray:
    vector = np.ravel(fields.group[name].attrs.get("vector", ())).astype(float)
    return (
        vector / np.linalg.norm(vector) if len(vector) == 3 and vector.any() else np.eye(3)[default]
    )


def _along(fields: Fields, name: str, logged: FieldValues, up: int) -> FieldValues:
    """A turn or a lift of the source. Its `vector` may point down."""
    if not isinstance(logged, np.ndarray):
        return logged
    if abs(sense := _direction(fields, name, up)[up]) < 1 - 1e-9:
        return AmbiguousMetadata(
            f"the vector of {fields.label(name)} is not vertical; give geometry.vectors"
        )
    return to_source_motion(logged, sense) if len(logged) > 1 else None


def _pitches(
    fields: Fields, detector: str
) -> tuple[Pitch | AmbiguousMetadata | None, tuple[str, Pitch] | None]:
    """At the detector, and at the sample."""
    usual = f"{detector}/{{}}_pixel_size"
    pitch = fields.pitch(f"{detector}/real_{{}}_pixel_size") or fields.pitch(usual)
    patterns = ["sample/{}_pixel_size", f"{detector}/{{}}_magnified_pixel_size"]
    if _version(fields.group) < 1.5:  # which has the size at the sample in the detector's fields
        patterns.append(usual)
    at_sample = next(filter(None, map(fields.pitch_at_sample, patterns)), None)
    lens = fields.number(f"{detector}/magnification")
    if not at_sample and isinstance(pitch, tuple) and lens and lens != 1:
        at_sample = fields.label(f"{detector}/magnification"), (pitch[0] / lens, pitch[1] / lens)
    return pitch, at_sample


def _off_centre(
    fields: Fields, detector: str, shape: tuple[int, int], pitch: Pitch | AmbiguousMetadata | None
) -> Iterator[OffCentre]:
    """Programs count these from the first pixel or from the middle, and no file says which."""
    for field, axis in _POSITIONS.items():
        name = f"{detector}/{field}"
        if not (position := fields.number(name)):
            continue
        if factor := unit_factor(fields.unit(name), MILLIMETRES):
            position *= factor / pitch[axis] if isinstance(pitch, tuple) else np.nan
        from_middle = position - (shape[axis] - 1) / 2
        readings = {
            "if it counts from the first pixel": from_middle,
            "if from the middle": position,
        }
        if not (abs(position) < 0.05 or abs(from_middle) < 0.05 or abs(from_middle - 0.5) < 1e-3):
            yield OffCentre(fields.label(name), axis, {} if np.isnan(position) else readings)


def _transformations(fields: Fields, holder: str) -> Iterator[_Move]:
    """Those that do something. An offset counts as one of its own."""
    group = fields.group.get(holder)
    folders = [f"{holder}/{name}" for name in group or () if _is_chain(group.get(name), name)]
    for folder in (holder, *folders):
        for name in (f"{folder}/{name}" for name in fields.group.get(folder, ())):
            attributes = getattr(fields.group.get(name), "attrs", {})
            kind = to_text(attributes.get("transformation_type"))
            if kind and np.any(offset := np.ravel(attributes.get("offset", 0)).astype(float)):
                yield _Move(name, False, offset / np.linalg.norm(offset), np.ones(1))
            if kind and fields.is_set(name):
                values = fields.angles(name) if kind == "rotation" else None
                known = values if isinstance(values, np.ndarray) else fields.numbers(name)
                amounts = np.nan_to_num(np.asarray(known))
                yield _Move(name, kind == "rotation", _direction(fields, name, 0), amounts)


def _is_chain(node: object, name: str) -> bool:
    if not isinstance(node, h5py.Group):
        return False
    return name == "transformations" or to_text(node.attrs.get("NX_class")) == "NXtransformations"


def _with_detector_pose(
    stated: StatedGeometry, fields: Fields, detector: str, up: int
) -> StatedGeometry:
    """A half turn is a flip. Where any other move leaves the detector, the config must say."""
    rows = columns = False
    across = up - 1  # the horizontal axis comes before the vertical
    for name, is_rotation, direction, values in _transformations(fields, detector):
        axis = int(np.abs(direction).argmax())
        if posixpath.basename(name) == "gravity":  # a mere direction, in ESRF's files
            continue
        if is_rotation and np.allclose(np.abs(values), np.pi) and abs(direction[axis]) > 1 - 1e-9:
            rows, columns = rows ^ (axis != up), columns ^ (axis != across)
        elif is_rotation:
            stated = replace(stated, tilted=fields.label(name))
        else:
            sideways = [OffCentre(fields.label(name), a, {}) for a in (0, 1) if direction[up - a]]
            stated = replace(stated, off_centre=(*stated.off_centre, *sideways))
    return replace(
        stated, flip_rows=stated.flip_rows or rows, flip_columns=stated.flip_columns or columns
    )


def _with_sample_pose(
    stated: StatedGeometry, fields: Fields, used: list[str], up: int
) -> StatedGeometry:
    """Other motors than the usual four may move the sample, or tilt its axis."""
    known = [np.nan_to_num(each) for each in map(fields.numbers, used) if each is not None]
    for name, is_rotation, direction, values in _transformations(fields, "sample"):
        raw = np.nan_to_num(np.asarray(fields.numbers(name)))
        if any(np.array_equal(raw, other) for other in known):
            continue
        if np.ptp(values):
            fault = f"{fields.label(name)} also moves the sample; give geometry.vectors"
            stated = replace(
                stated, heights=AmbiguousMetadata(f"{fault}, or a geometry.table with heights")
            )
        elif is_rotation and abs(direction[up]) < 1 - 1e-9:
            stated = replace(stated, tilted=fields.label(name))
    return stated
