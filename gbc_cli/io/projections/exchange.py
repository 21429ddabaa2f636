"""The Data Exchange layout of the Advanced Photon Source."""

import posixpath
from dataclasses import replace

import h5py
import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.projections.dataset import RawDataset, flat_sets
from gbc_cli.io.projections.hdf5.fields import Fields, Stated, of_source
from gbc_cli.io.projections.hdf5.files import require, text
from gbc_cli.io.projections.hdf5.frames import open_dataset
from gbc_cli.io.projections.stated import AmbiguousMetadata, Moves, OffCentre, Pitch, StatedGeometry

_DETECTOR = "/measurement/instrument/detector"
_ACQUISITION = "/process/acquisition"
_OBJECTIVES = (
    f"{_DETECTOR}/objective",
    "/measurement/instrument/objective",
    "/measurement/instrument/detection_system/objective",
)


def open_exchange(file: h5py.File, settings: Projections) -> RawDataset | None:
    """None if the file, or the dataset that is named, is not laid out in this way."""
    folder, name = posixpath.split((settings.dataset or "exchange/data").strip("/"))
    if name != "data" or not folder.startswith("exchange") or folder not in file:
        return None
    group = file[folder]
    fields = Fields(group, settings, length_unit="m")
    flats, darks = (_reference(group, name) for name in ("data_white", "data_dark"))
    has_views = "data" in list(group) or not (flats or darks)
    views = _stack(group, "data") if has_views else flats or darks
    assert views
    geometry = _geometry(fields, views.frames.shape)
    sizes, at_sample = None, geometry.pitch_at_sample
    if at_sample:  # a volume is kept in the same place
        sizes = (at_sample[1][1], *at_sample[1])
    recording = replace(
        views,
        files=tuple(path for stack in (views, flats, darks) if stack for path in stack.files),
        has_views=has_views,
        darks=darks.taken(darks.written(np.arange(darks.frames.shape[0]))) if darks else None,
        open_beam=None if flats else _level(fields, "flat"),
        dark_level=0.0 if darks else _level(fields, "dark") or 0.0,
        geometry=geometry,
        spacing=sizes,
    )
    times = fields.seconds(f"{_ACQUISITION}/image_exposure_time")
    if times is not None and len(times) == views.frames.shape[0]:
        recording = replace(recording, seconds={"frames": times})
    return _with_flats(recording, flats, fields) if flats else recording


def _stack(group: h5py.Group, name: str) -> RawDataset:
    stated = text(require(group, name).attrs.get("axes")) or "theta:y:x"
    order = [axis if axis in ("y", "x") else "theta" for axis in stated.split(":")]
    if order == ["y", "x"]:
        return open_dataset(group, name)
    if sorted(order) != ["theta", "x", "y"]:
        raise InputError(f"{name} in {group.file.filename} has the unknown axes {stated!r}")
    return open_dataset(group, name, tuple(map(order.index, ("theta", "y", "x"))))


def _reference(group: h5py.Group, name: str) -> RawDataset | None:
    """A single frame of zeros stands for a constant that is given elsewhere."""
    if name not in list(group):
        return None
    stack = _stack(group, name)
    return None if stack.frames.shape[0] == 1 and not group[name][()].any() else stack


def _level(fields: Fields, kind: str) -> float | None:
    return fields.number(f"{_ACQUISITION}/{kind}_fields/{kind}_field_value")


def _with_flats(recording: RawDataset, flats: RawDataset, fields: Fields) -> RawDataset:
    """`theta_white` says when each was taken, if the angles only rise or only fall."""
    indices = flats.written(np.arange(flats.frames.shape[0]))
    times = np.zeros(flats.frames.shape[0])
    angles, taken_at = (fields.numbers(name) for name in ("theta", "theta_white"))
    if angles is not None and taken_at is not None and len(taken_at) == len(times):
        sense = np.sign(angles[-1] - angles[0])
        if np.isfinite(taken_at).all() and (sense * np.diff(angles) > 0).all():
            times = np.interp(sense * taken_at, sense * angles, np.arange(len(angles)))
    if not indices.size:
        return recording
    indices = indices[np.argsort(times[indices], kind="stable")]
    late, flat_times = flat_sets(times[indices], recording.frames.shape[0])
    before, after = flats.taken(indices[~late]), flats.taken(indices[late])
    return replace(recording, flats=before, flats_after=after, flat_times=flat_times)


def _geometry(fields: Fields, shape: tuple[int, int, int]) -> StatedGeometry:
    def position(axis: str) -> str:
        return _first(fields, f"{_ACQUISITION}/sample_position_{axis}", f"sample_position_{axis}")

    posed = (f"{_DETECTOR}/{name}" for name in ("basis_vectors", "corner_position"))
    at_sample = f"{_DETECTOR}/actual_pixel_size_{{}}"
    return StatedGeometry(
        angles=of_source(fields.angles(_first(fields, "theta", f"{_ACQUISITION}/image_theta"))),
        heights=of_source(fields.travel(position("y"))),
        pitch=_pitch(fields),
        pitch_at_sample=fields.pitch_at_sample(at_sample),
        tilted=next((fields.named(name) for name in posed if fields.is_set(name)), None),
        off_centre=tuple(filter(None, (_region(fields, axis, shape) for axis in (0, 1)))),
        translations=fields.translations(position("x"), position("z")),
        shifts=_shifts(fields),
    )


def _first(fields: Fields, *names: str) -> str:
    return next((name for name in names if fields.stated(name) is not None), names[0])


def _pitch(fields: Fields) -> Pitch | AmbiguousMetadata | None:
    """The camera's pixels are binned, and may see the scintillator through a lens."""
    pitch = fields.pitch(f"{_DETECTOR}/pixel_size_{{}}")
    pitch = pitch or replace(fields, length_unit="um").pitch(f"{_DETECTOR}/pixel_size")
    if not isinstance(pitch, tuple):
        return pitch
    lens = fields.number(_first(fields, *(f"{each}/magnification" for each in _OBJECTIVES))) or 1
    return pitch[0] * _binning(fields, "y") / lens, pitch[1] * _binning(fields, "x") / lens


def _binning(fields: Fields, axis: str) -> float:
    return fields.number(f"{_DETECTOR}/binning_{axis}") or 1


def _region(fields: Fields, axis: int, shape: tuple[int, int, int]) -> OffCentre | None:
    """A region of interest that is not in the middle of the sensor."""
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
    field = fields.named(f"{_DETECTOR}/roi/min_{name}")
    return OffCentre(field, axis, reading) if abs(ray) > 0.25 else None


def _shifts(fields: Fields) -> Moves | None:
    def along(axis: str) -> tuple[str, Stated]:
        shift = f"sample_image_shift_{axis}"
        name = _first(fields, f"data_shift_{axis}", f"{_ACQUISITION}/{shift}", shift)
        values = fields.stated(name)
        if not isinstance(values, np.ndarray):
            return name, values
        if values.any() and fields.unit(name).lower() not in ("", "px", "pixel", "pixels"):
            return name, AmbiguousMetadata(
                f"{fields.named(name)} is not in pixels; give geometry.vectors"
            )
        return name, values if values.any() else None

    return fields.moves(dict(map(along, "xy")))
