"""The Data Exchange layout of the Advanced Photon Source."""

import posixpath

import h5py

from gbc_cli.errors import InputError
from gbc_cli.io.projections.hdf5 import Hdf5Frames, magnitude, numbers, require, text
from gbc_cli.io.projections.recording import Recording, StatedGeometry
from gbc_cli.units import MILLIMETRES, RADIANS

_DETECTOR = "/measurement/instrument/detector"
_ACQUISITION = "/process/acquisition"


def open_exchange(file: h5py.File, dataset: str | None) -> Recording | None:
    """None if the file, or the dataset that is named, is not laid out in this way."""
    folder, name = posixpath.split((dataset or "exchange/data").strip("/"))
    if name != "data" or not folder.startswith("exchange") or folder not in file:
        return None
    group = file[folder]
    frames = _frames(group, "data")
    flats, darks = (_reference(group, name) for name in ("data_white", "data_dark"))
    angles = numbers(group, "theta", RADIANS, "deg")
    square = magnitude(file, f"{_DETECTOR}/pixel_size", MILLIMETRES, "um")
    row, column = (
        magnitude(file, f"{_DETECTOR}/pixel_size_{axis}", MILLIMETRES, "m") or square
        for axis in "yx"
    )
    return Recording(
        frames,
        tuple(path for stack in (frames, flats, darks) if stack for path in stack.files),
        flats=flats,
        darks=darks,
        open_beam=None if flats else _level(file, "flat"),
        dark_level=0.0 if darks else _level(file, "dark") or 0.0,
        geometry=StatedGeometry(
            angles=None if angles is None else -angles,  # it is the sample that turns
            pitch=(row, column) if row and column else None,
        ),
        unwritten=frames.unwritten,
    )


def _frames(group: h5py.Group, name: str) -> Hdf5Frames:
    stated = text(require(group, name).attrs.get("axes")) or "theta:y:x"
    order = [axis if axis in ("y", "x") else "theta" for axis in stated.split(":")]
    if order == ["y", "x"]:
        return Hdf5Frames(group, name)
    if sorted(order) != ["theta", "x", "y"]:
        raise InputError(f"{name} in {group.file.filename} has the unknown axes {stated!r}")
    return Hdf5Frames(group, name, tuple(map(order.index, ("theta", "y", "x"))))


def _reference(group: h5py.Group, name: str) -> Hdf5Frames | None:
    """A single frame of zeros stands for a constant that is given elsewhere."""
    if name not in list(group):
        return None
    frames = _frames(group, name)
    return None if frames.shape[0] == 1 and not group[name][()].any() else frames


def _level(file: h5py.File, kind: str) -> float | None:
    return magnitude(file, f"{_ACQUISITION}/{kind}_fields/{kind}_field_value")
