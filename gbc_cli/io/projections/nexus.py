"""NeXus: NXtomo, and the files that have image keys but declare no definition."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.frames import Selection
from gbc_cli.io.projections.hdf5 import Hdf5Frames, magnitude, numbers, subgroups, text
from gbc_cli.io.projections.recording import Recording, StatedGeometry, simulated_values
from gbc_cli.units import MILLIMETRES, RADIANS

_PROJECTION, _FLAT, _DARK = 0, 1, 2


def open_nexus(file: h5py.File, dataset: str | None) -> Recording | None:
    """None if the file, or the dataset that is named, is not laid out in this way."""
    found = _detectors(file)
    if dataset:
        named = file.get(dataset)
        found = [pair for pair in found if named and named in (*pair, pair[1].get("data"))]
    elif len(found) > 1:
        stacks = [pair for pair in found if getattr(pair[1].get("data"), "ndim", 0) == 3]
        found = stacks or found[:1]
        if len({detector.get("data") for _, detector in found}) > 1:
            names = ", ".join(f"{detector.name}/data" for _, detector in found)
            raise InputError(
                f"{file.filename} holds several scans: {names}; choose with projections.dataset"
            )
    return _open_scan(*found[0]) if found else None


def _detectors(file: h5py.File) -> list[tuple[h5py.Group, h5py.Group]]:
    """Entries with their detectors, those that declare NXtomo first."""
    entries = [entry for top in subgroups(file) for entry in (top, *subgroups(top))]
    declared = [entry for entry in entries if text(entry.get("definition")) == "NXtomo"]
    return [
        (entry, detector)
        for entry in declared + [entry for entry in entries if entry not in declared]
        for detector in subgroups(entry.get("instrument"))
        if "data" in list(detector)
        and ("image_key" in detector or (entry in declared and detector.name.endswith("/detector")))
    ]


def _open_scan(entry: h5py.Group, detector: h5py.Group) -> Recording:
    path, stack = Path(entry.file.filename), Hdf5Frames(detector, "data")
    keys = numbers(detector, "image_key_control")
    keys = numbers(detector, "image_key") if keys is None else keys
    keys = np.zeros(stack.shape[0]) if keys is None else keys
    if len(keys) != stack.shape[0]:
        raise InputError(f"{stack} has {stack.shape[0]} frames but {len(keys)} image keys")
    projections, flats, darks = (np.flatnonzero(keys == k) for k in (_PROJECTION, _FLAT, _DARK))
    if not projections.size:  # a file of flats or darks alone
        if flats.size and darks.size:
            raise InputError(f"{stack} holds both flats and darks, and no projections")
        projections, flats, darks = np.union1d(flats, darks), projections, projections
    if not projections.size:
        raise InputError(f"{stack} has no frame whose image key marks it as a projection")

    def taken(indices: np.ndarray) -> Selection | None:
        indices = indices[~stack.unwritten[indices]]
        return Selection(stack, indices) if indices.size else None

    late = flats > np.median(projections)
    before, after = taken(flats[~late]), taken(flats[late])
    recording = Recording(
        Selection(stack, projections),
        tuple(stack.files),
        flats=before or after,
        flats_after=after if before else None,
        darks=taken(darks),
        geometry=_geometry(entry, detector, projections, len(keys)),
        unwritten=stack.unwritten[projections],
    )
    if not isinstance(own := entry.get("gbc"), h5py.Group):
        return recording
    values = simulated_values(path, own.attrs.get("format_version"), text(own.attrs.get("values")))
    if getattr(own.get("vectors"), "shape", None) != (len(projections), 12):
        raise InputError(f"{own.name}/vectors in {path} is not 12 numbers for each projection")
    geometry = replace(recording.geometry, vectors=own["vectors"][()])
    return replace(recording, values=values, geometry=geometry)


def _geometry(
    entry: h5py.Group, detector: h5py.Group, projections: np.ndarray, frames: int
) -> StatedGeometry:
    def of_source(logged: np.ndarray | None) -> np.ndarray | None:
        """NeXus logs the sample, for every frame."""
        if logged is None or len(logged) == 1:
            return None
        return -(logged[projections] if len(logged) == frames else logged)

    up = _vertical_axis(entry)
    row, column = (magnitude(detector, f"{a}_pixel_size", MILLIMETRES, "mm") for a in "yx")
    flip_rows, flip_columns = _flips(detector, up)
    return StatedGeometry(
        angles=of_source(_angles(entry, detector)),
        heights=of_source(numbers(entry, f"sample/{'xyz'[up]}_translation", MILLIMETRES, "mm")),
        source_to_axis=magnitude(entry, "instrument/source/distance", MILLIMETRES, "mm"),
        axis_to_detector=magnitude(detector, "distance", MILLIMETRES, "mm"),
        pitch=(row, column) if row and column else None,
        flip_rows=flip_rows,
        flip_columns=flip_columns,
    )


def _angles(entry: h5py.Group, detector: h5py.Group) -> np.ndarray | None:
    # Diamond keeps them under the motor's name, in a group that is named after the detector.
    plot = detector.name.rpartition("/")[2]
    motors = [name for name in entry.get(plot, ()) if re.search("theta|rot", str(name))]
    names = ["sample/rotation_angle", "data/rotation_angle", *(f"{plot}/{m}" for m in motors)]
    found = (numbers(entry, name, RADIANS, "deg") for name in names)
    return next((angles for angles in found if angles is not None), None)


def _vertical_axis(entry: h5py.Group) -> int:
    """It is y in NeXus's own frame, and z in that of older ESRF files."""
    if system := text(entry.attrs.get("NeXus_Coordinate_System")):
        return 1 if system.lower() == "mcstas" else 2
    version = entry.attrs.get("version")
    return 2 if re.match(r"[01](\.|$)", text(version) or str(version)) else 1


def _flips(detector: h5py.Group, up: int) -> tuple[bool, bool]:
    """Of the rows and the columns: as flags, or else as half turns of the detector."""
    rows = columns = False
    for name in detector.get("transformations", ()):
        node = detector["transformations"].get(name)
        if node is None or text(node.attrs.get("transformation_type")) != "rotation":
            continue
        if np.isclose(magnitude(node.parent, name, RADIANS, "deg") or 0, np.pi):
            axis = np.argmax(np.abs(node.attrs["vector"]))
            rows ^= bool(axis != up)
            columns ^= bool(axis != up - 1)  # the horizontal axis comes before the vertical
    return (
        rows or bool(magnitude(detector, "y_flipped")),
        columns or bool(magnitude(detector, "x_flipped")),
    )
