"""The Data Exchange layout of the Advanced Photon Source."""

import posixpath
from dataclasses import replace

import h5py
import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.projections.dataset import RawDataset, split_flats
from gbc_cli.io.projections.hdf5.fields import Fields, FieldValues, to_source_motion
from gbc_cli.io.projections.hdf5.files import require, to_text
from gbc_cli.io.projections.hdf5.frames import open_dataset
from gbc_cli.io.projections.metadata import (
    AmbiguousMetadata,
    GeometryMetadata,
    Moves,
    OffCentre,
    Pitch,
)

_DETECTOR = "/measurement/instrument/detector"
_ACQUISITION = "/process/acquisition"
_OBJECTIVES = (
    f"{_DETECTOR}/objective",
    "/measurement/instrument/objective",
    "/measurement/instrument/detection_system/objective",
)


def open_exchange(file: h5py.File, settings: Projections) -> RawDataset | None:
    """Open a Data Exchange file; None if it, or the dataset that is named, is not one."""
    folder, name = posixpath.split((settings.dataset or "exchange/data").strip("/"))
    if name != "data" or not folder.startswith("exchange") or folder not in file:
        return None
    group = file[folder]
    fields = Fields(group, settings, length_unit="m")
    flats, darks = (_open_reference(group, name) for name in ("data_white", "data_dark"))
    has_views = "data" in list(group) or not (flats or darks)
    views = _open_stack(group, "data") if has_views else flats or darks
    assert views
    geometry = _read_geometry(fields, views.frames.shape)
    sizes, at_sample = None, geometry.pitch_at_sample
    if at_sample:  # a volume is kept in the same place
        sizes = (at_sample[1][1], *at_sample[1])
    raw = replace(
        views,
        files=tuple(path for stack in (views, flats, darks) if stack for path in stack.files),
        has_views=has_views,
        darks=darks.select(darks.written(np.arange(darks.frames.shape[0]))) if darks else None,
        open_beam=None if flats else _read_level(fields, "flat"),
        dark_level=0.0 if darks else _read_level(fields, "dark") or 0.0,
        geometry=geometry,
        spacing=sizes,
    )
    times = fields.seconds(f"{_ACQUISITION}/image_exposure_time")
    if times is not None and len(times) == views.frames.shape[0]:
        raw = replace(raw, seconds={"frames": times})
    stamps = fields.seconds(f"{_ACQUISITION}/time_stamp")
    if stamps is not None and len(stamps) == views.frames.shape[0]:
        raw = replace(raw, times=stamps)
    return _add_flats(raw, flats, fields) if flats else raw


def _open_stack(group: h5py.Group, name: str) -> RawDataset:
    stated = to_text(require(group, name).attrs.get("axes")) or "theta:y:x"
    order = [axis if axis in ("y", "x") else "theta" for axis in stated.split(":")]
    if order == ["y", "x"]:
        return open_dataset(group, name)
    if sorted(order) != ["theta", "x", "y"]:
        raise InputError(f"{name} in {group.file.filename} has the unknown axes {stated!r}")
    return open_dataset(group, name, tuple(map(order.index, ("theta", "y", "x"))))


def _open_reference(group: h5py.Group, name: str) -> RawDataset | None:
    """Open the flats or darks. One frame of zeros stands for a constant given elsewhere."""
    if name not in list(group):
        return None
    stack = _open_stack(group, name)
    return None if stack.frames.shape[0] == 1 and not group[name][()].any() else stack


def _read_level(fields: Fields, kind: str) -> float | None:
    """Read the constant that stands for the "flat" or the "dark"."""
    return fields.number(f"{_ACQUISITION}/{kind}_fields/{kind}_field_value")


def _add_flats(raw: RawDataset, flats: RawDataset, fields: Fields) -> RawDataset:
    """Add the flats. `theta_white` dates each, if the angles only rise or only fall."""
    indices = flats.written(np.arange(flats.frames.shape[0]))
    times = np.zeros(flats.frames.shape[0])
    angles, taken_at = (fields.numbers(name) for name in ("theta", "theta_white"))
    if angles is not None and taken_at is not None and len(taken_at) == len(times):
        direction = np.sign(angles[-1] - angles[0])
        if np.isfinite(taken_at).all() and (direction * np.diff(angles) > 0).all():
            times = np.interp(direction * taken_at, direction * angles, np.arange(len(angles)))
    if not indices.size:
        return raw
    indices = indices[np.argsort(times[indices], kind="stable")]
    late, flat_times = split_flats(times[indices], raw.frames.shape[0])
    before, after = flats.select(indices[~late]), flats.select(indices[late])
    return replace(raw, flats=before, flats_after=after, flat_times=flat_times)


def _read_geometry(fields: Fields, shape: tuple[int, int, int]) -> GeometryMetadata:
    def position(axis: str) -> str:
        return _first_present(
            fields, f"{_ACQUISITION}/sample_position_{axis}", f"sample_position_{axis}"
        )

    posed = (f"{_DETECTOR}/{name}" for name in ("basis_vectors", "corner_position"))
    at_sample = f"{_DETECTOR}/actual_pixel_size_{{}}"
    return GeometryMetadata(
        angles=to_source_motion(
            fields.angles(_first_present(fields, "theta", f"{_ACQUISITION}/image_theta"))
        ),
        heights=to_source_motion(fields.travel(position("y"))),
        pitch=_read_pitch(fields),
        pitch_at_sample=fields.pitch_at_sample(at_sample),
        tilted=next((fields.label(name) for name in posed if fields.is_set(name)), None),
        off_centre=tuple(filter(None, (_read_region(fields, axis, shape) for axis in (0, 1)))),
        translations=fields.translations(position("x"), position("z")),
        shifts=_read_shifts(fields),
    )


def _first_present(fields: Fields, *names: str) -> str:
    """The first of these fields that the file has."""
    return next((name for name in names if fields.read(name) is not None), names[0])


def _read_pitch(fields: Fields) -> Pitch | AmbiguousMetadata | None:
    """Read the pitch at the scintillator, which the camera sees binned and through a lens."""
    pitch = fields.pitch(f"{_DETECTOR}/pixel_size_{{}}")
    pitch = pitch or replace(fields, length_unit="um").pitch(f"{_DETECTOR}/pixel_size")
    if not isinstance(pitch, tuple):
        return pitch
    lens = (
        fields.number(_first_present(fields, *(f"{each}/magnification" for each in _OBJECTIVES)))
        or 1
    )
    return pitch[0] * _binning(fields, "y") / lens, pitch[1] * _binning(fields, "x") / lens


def _binning(fields: Fields, axis: str) -> float:
    return fields.number(f"{_DETECTOR}/binning_{axis}") or 1


def _read_region(fields: Fields, axis: int, shape: tuple[int, int, int]) -> OffCentre | None:
    """Read a region of interest, if it is not in the middle of the sensor."""
    name, length = "yx"[axis], shape[1 + axis]
    start = fields.numbers(f"{_DETECTOR}/roi/min_{name}")
    whole = fields.number(f"{_DETECTOR}/dimension_{name}") or fields.number(
        f"{_DETECTOR}/max_size_{name}"
    )
    binning = _binning(fields, name)
    if start is None or not whole or whole <= length * binning:
        return None
    ray = (whole / 2 - start[0]) / binning - length / 2
    reading = {"if the central ray meets the middle of the whole sensor": ray}
    field = fields.label(f"{_DETECTOR}/roi/min_{name}")
    return OffCentre(field, axis, reading) if abs(ray) > 0.25 else None


def _read_shifts(fields: Fields) -> Moves | None:
    def along(axis: str) -> tuple[str, FieldValues]:
        shift = f"sample_image_shift_{axis}"
        name = _first_present(fields, f"data_shift_{axis}", f"{_ACQUISITION}/{shift}", shift)
        values = fields.read(name)
        if not isinstance(values, np.ndarray):
            return name, values
        if values.any() and fields.unit(name).lower() not in ("", "px", "pixel", "pixels"):
            return name, AmbiguousMetadata(
                f"{fields.label(name)} is not in pixels; give geometry.vectors"
            )
        return name, values if values.any() else None

    return fields.moves(dict(map(along, "xy")))
