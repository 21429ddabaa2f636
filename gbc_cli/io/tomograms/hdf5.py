"""A tomogram as NeXus NXdata."""

from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.hdf5.files import open_file
from gbc_cli.io.tomograms.base import Tomogram
from gbc_cli.io.tomograms.contiguous import ContiguousOutput
from gbc_cli.io.tomograms.header import Header
from gbc_cli.io.tomograms.time_axis import list_times
from gbc_cli.version import __version__

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
DATASET = "/entry/data/data"
_HEADER, _CONFIG = (f"/entry/reconstruction/{name}/data" for name in ("header", "config"))


class Hdf5Output(ContiguousOutput):
    """One HDF5 file, with the voxels uncompressed at DATASET."""

    def create(self) -> None:
        with h5py.File(self.path, "w", locking=False) as file:
            _create_entry(file, self.header)

    def _find_voxels(self) -> int:
        with h5py.File(self.path, "r", locking=False) as file:
            return int(file[DATASET].id.get_offset())

    def _rewrite_header(self) -> None:
        with h5py.File(self.path, "r+", locking=False) as file:
            file[_HEADER][()], file[_CONFIG][()] = self.header.to_json(), self.header.config_text


class Hdf5Window(Tomogram):
    """One window of a time series."""

    def __init__(self, path: Path, header: Header, window: int) -> None:
        with open_file(path) as file:
            if getattr(file.get(DATASET), "shape", None) != header.shape:
                raise InputError(f"{path} no longer has the shape {header.shape} at {DATASET}")
        self._window = window
        super().__init__(path, header.grid.shape, header, scaling=header.scaling)

    def _read_stored(self, slices: range, rows: slice, out: np.ndarray) -> None:
        with open_file(self.path) as file:
            file[DATASET].read_direct(out, (self._window, slice(slices.start, slices.stop), rows))


def read_header(path: Path) -> Header | None:
    """Read our header, if the file has one."""
    with open_file(path) as file:
        text = file[_HEADER][()] if _HEADER in file else None
    return Header.from_json(text.decode(errors="replace"), path) if type(text) is bytes else None


def _create_entry(file: h5py.File, header: Header) -> None:
    file.attrs.update(default="entry", creator="gbc-cli", creator_version=__version__)
    entry = _add_group(file, "entry", "NXentry", default="data")
    for node in (file, entry):
        node.attrs["format_version"] = header.version

    process = _add_group(entry, "reconstruction", "NXprocess")
    process.update(program="gbc-cli", version=__version__)
    _add_group(process, "config", "NXnote").update(type="application/yaml", data=header.config_text)
    _add_group(process, "header", "NXnote").update(type="application/json", data=header.to_json())

    data = _add_group(entry, "data", "NXdata", signal="data")
    axes = [_add_time_axis(data, header), *"zyx"] if header.windows else list("zyx")
    data.attrs["axes"] = axes
    for index, name in enumerate("zyx"):
        data.create_dataset(name, data=header.grid.axis(index)).attrs["units"] = "mm"
        data.attrs[f"{name}_indices"] = axes.index(name)

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    voxels = data.create_dataset("data", header.shape, header.dtype, dcpl=layout)
    voxels.attrs.update(units="1/mm", long_name="linear attenuation")
    if scaling := header.scaling:
        # For xarray, by the CF conventions; and for NeXus, whose rule is (data + offset) × factor.
        voxels.attrs.update(scale_factor=scaling.scale, add_offset=scaling.offset)
        data.update(data_scaling_factor=scaling.scale, data_offset=scaling.offset / scaling.scale)


def _add_time_axis(data: h5py.Group, header: Header) -> str:
    """Add the coordinates of the first axis, and return the name of the one to plot against."""
    windows, times = header.windows, list_times(header.windows)
    coordinates = {
        "window": np.arange(len(windows)),
        "first_view": np.array([window.first_view for window in windows]),
        "last_view": np.array([window.last_view for window in windows]),
    }
    if times is not None:
        coordinates["time"] = times
    for name, values in coordinates.items():
        data[name], data.attrs[f"{name}_indices"] = values, 0
    if times is None:
        return "window"
    data["time"].attrs["units"] = "s"
    return "time"


def _add_group(parent: h5py.Group, name: str, kind: str, **attributes: object) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group
