"""The geometry in an NXtomo entry."""

import posixpath
import re
from collections.abc import Iterator

import h5py
import numpy as np

from gbc_cli.io.projections.hdf5.fields import Fields, FieldValues, to_source_motion
from gbc_cli.io.projections.hdf5.files import to_text
from gbc_cli.io.projections.metadata import AmbiguousMetadata, GeometryMetadata, OffCentre, Pitch
from gbc_cli.io.projections.nexus_chains import read_chain
from gbc_cli.io.projections.nexus_poses import add_poses
from gbc_cli.text.units import MILLIMETRES, unit_factor

_POSITIONS = {
    "x_rotation_axis_pixel_position": 1,
    "y_rotation_axis_pixel_position": 0,
    "estimated_cor_from_motor": 1,
    "beam_center_x": 1,
    "beam_center_y": 0,
}


def read_geometry(fields: Fields, detector: str, shape: tuple[int, int]) -> GeometryMetadata:
    """Read an entry's geometry. `detector` is a path in it, and `shape` is that of a frame."""
    z_is_up = _is_z_up(fields.group)
    left, upward, downstream = (f"sample/{a}_translation" for a in ("yzx" if z_is_up else "xyz"))
    turn, source = _find_angles(fields, detector), _find_source(fields.group)
    pitch, at_sample = _read_pitches(fields, detector)
    polar_angle = f"{detector}/polar_angle"
    geometry = GeometryMetadata(
        angles=_of_each_view(to_source_motion(fields.angles(turn))),
        heights=_of_each_view(to_source_motion(fields.travel(upward))),
        source_to_axis=fields.length(f"{source}/distance", "geometry.source_to_axis"),
        axis_to_detector=fields.length(f"{detector}/distance", "geometry.source_to_detector"),
        pitch=pitch,
        pitch_at_sample=at_sample,
        flip_rows=fields.is_set(f"{detector}/y_flipped"),
        flip_columns=fields.is_set(f"{detector}/x_flipped"),
        tilted=fields.label(polar_angle) if fields.is_set(polar_angle) else None,
        off_centre=tuple(_read_off_centre(fields, detector, shape, pitch)),
        translations=fields.translations(left, downstream),
    )
    return add_poses(
        geometry,
        source=read_chain(fields, source, z_is_up),
        sample=read_chain(fields, "sample", z_is_up, turn),
        detector=read_chain(fields, detector, z_is_up),
    )


def _of_each_view(values: FieldValues) -> FieldValues:
    """Drop a single value, which logs no scan."""
    return None if isinstance(values, np.ndarray) and len(values) == 1 else values


def _find_source(entry: h5py.Group) -> str:
    instrument = entry["instrument"]
    for name in ["source"] if "source" in instrument else instrument:
        if to_text(getattr(instrument.get(name), "attrs", {}).get("NX_class")) == "NXsource":
            return f"instrument/{name}"
    return "instrument/source"


def _read_version(entry: h5py.Group) -> float:
    """Read the version of ESRF's `nxtomo` layout; infinite for a file of another program."""
    version = entry.attrs.get("version")
    found = re.match(r"[0-9]+(\.[0-9]+)?", to_text(version) or str(version))
    return float(found[0]) if found else np.inf


def _is_z_up(entry: h5py.Group) -> bool:
    """Whether the entry is in the frame of older ESRF files. NeXus's own has y up."""
    if system := to_text(entry.attrs.get("NeXus_Coordinate_System")):
        return system.lower() != "mcstas"
    return _read_version(entry) < 2


def _find_angles(fields: Fields, detector: str) -> str:
    # Diamond keeps them under the motor's name, in a group that is named after the detector.
    plot = posixpath.basename(detector)
    motors = [name for name in fields.group.get(plot, ()) if re.search("theta|rot", str(name))]
    names = ["sample/rotation_angle", "data/rotation_angle", *(f"{plot}/{m}" for m in motors)]
    return next((name for name in names if fields.numbers(name) is not None), names[0])


def _read_pitches(
    fields: Fields, detector: str
) -> tuple[Pitch | AmbiguousMetadata | None, tuple[str, Pitch] | None]:
    """Read the pixel pitch at the detector, and at the sample."""
    usual = f"{detector}/{{}}_pixel_size"
    pitch = fields.pitch(f"{detector}/real_{{}}_pixel_size") or fields.pitch(usual)
    patterns = ["sample/{}_pixel_size", f"{detector}/{{}}_magnified_pixel_size"]
    if (
        _read_version(fields.group) < 1.5
    ):  # which has the size at the sample in the detector's fields
        patterns.append(usual)
    at_sample = next(filter(None, map(fields.pitch_at_sample, patterns)), None)
    lens = fields.number(f"{detector}/magnification")
    if not at_sample and isinstance(pitch, tuple) and lens and lens != 1:
        at_sample = fields.label(f"{detector}/magnification"), (pitch[0] / lens, pitch[1] / lens)
    return pitch, at_sample


def _read_off_centre(
    fields: Fields, detector: str, shape: tuple[int, int], pitch: Pitch | AmbiguousMetadata | None
) -> Iterator[OffCentre]:
    """Read the positions of the axis and the beam, which may count from a corner or the middle."""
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
