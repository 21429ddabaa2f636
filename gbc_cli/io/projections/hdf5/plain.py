"""A stack in no known layout, with what NXdata and other conventions say of its axes."""

import posixpath
import re
from dataclasses import replace

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.hdf5.files import label, require, to_text, unit_of
from gbc_cli.io.projections.hdf5.frames import IN_ORDER, Axes, open_dataset
from gbc_cli.io.projections.metadata import AmbiguousMetadata
from gbc_cli.io.projections.series import find_named
from gbc_cli.text.units import MILLIMETRES, unit_factor


def open_plain(file: h5py.File, dataset: str | None, role: str | None = None) -> RawDataset:
    """Open the named dataset, or else the only stack of images in the file."""
    dataset = dataset or _find_stack(file, role)
    data, group = require(file, dataset), file[posixpath.dirname(dataset) or "."]
    names = _read_axis_names(data, group)
    axes = _order_axes(names)
    return replace(
        open_dataset(file, dataset, axes), spacing=_read_spacing(data, group, names, axes)
    )


def _read_axis_names(data: h5py.Dataset, group: h5py.Group) -> list[str]:
    """Read the axes' names from the dataset, its group, or its labels. Empty if none fits."""
    for stated in (data.attrs.get("axes"), group.attrs.get("axes"), [d.label for d in data.dims]):
        listed = [to_text(np.asarray(name)) for name in np.ravel(() if stated is None else stated)]
        names = re.split(r"\s*[:,]\s*", ":".join(listed))
        if len(names) == data.ndim and any(names):
            return names
    return []


def _order_axes(names: list[str]) -> Axes:
    """Say which axes are the frame, row and column. Frames run along the angle, or else z."""
    names = [name.lower() for name in names]
    angles = [axis for axis, name in enumerate(names) if re.search("theta|angle|rot|omega", name)]
    if len(names) != 3 or not (angles or sorted(names) == ["x", "y", "z"]):
        return IN_ORDER
    first = angles[0] if angles else names.index("z")
    rest = [axis for axis in IN_ORDER if axis != first]
    return (first, *(rest[::-1] if [names[axis] for axis in rest] == ["x", "y"] else rest))


def _find_stack(file: h5py.File, role: str | None) -> str:
    """Name the file's only stack, or for flats or darks the one that is named so."""
    names: list[str] = []
    file.visit(names.append)
    ranks = {f"/{name}": getattr(file[name], "ndim", 0) for name in names}
    rank = 3 if 3 in ranks.values() else 2
    stacks = [name for name in ranks if ranks[name] == rank]
    if role and len(marked := find_named(role, (n for n in ranks if ranks[n] in (2, 3)))) == 1:
        return marked[0]
    if len(stacks) != 1:
        remedy = f"save the {role} alone" if role else "name one with projections.dataset"
        raise InputError(
            f"{file.filename} is in no known layout, and its stacks of images are: "
            f"{', '.join(stacks[:8]) or 'none'}; {remedy}"
        )
    return stacks[0]


def _read_spacing(
    data: h5py.Dataset, group: h5py.Group, names: list[str], axes: Axes
) -> tuple[float, ...] | AmbiguousMetadata | None:
    """Read the step along each axis of a volume, in millimetres."""
    if data.ndim != 3:
        return None
    if len(sizes := np.ravel(data.attrs.get("element_size_um", ()))) == 3 and sizes.min() > 0:
        return tuple(float(sizes[axis]) / 1000 for axis in axes)
    steps = []
    for axis in axes:
        scale = next(iter(data.dims[axis].values()), None)
        scale = scale or (group.get(names[axis]) if names and names[axis] else None)
        if not isinstance(scale, h5py.Dataset) or scale.ndim != 1 or scale.dtype.kind not in "uif":
            return None
        if not (factor := unit_factor(unit_of(scale), MILLIMETRES)):
            return None
        gaps = np.diff(scale[()].astype(float)) * factor
        if gaps.size and not np.ptp(gaps) < 0.01 * abs(gaps.mean()):
            return AmbiguousMetadata(
                f"the axis {label(scale)} is not evenly spaced; resample the volume"
            )
        steps.append(float(gaps.mean()) if gaps.size else 0.0)
    # An axis of one voxel has no step of its own.
    return tuple(step or max(map(abs, steps)) for step in steps) if any(steps) else None
