"""A tomogram as NeXus NXdata."""

from contextlib import AbstractContextManager
from pathlib import Path

import h5py

from gbc_cli.io.projections.hdf5.files import open_file
from gbc_cli.io.tomograms import contiguous
from gbc_cli.io.tomograms.header import FORMAT_VERSION, Header, PutSlice
from gbc_cli.version import __version__

DATASET = "/entry/data/data"
_HEADER, _CONFIG = (f"/entry/reconstruction/{name}/data" for name in ("header", "config"))


def lay_out(path: Path, header: Header) -> None:
    with h5py.File(path, "w", locking=False) as file:
        _lay_out(file, header)


def placing(path: Path, header: Header) -> AbstractContextManager[PutSlice]:
    """Past the HDF5 library, which allows one writer and does not recover from a full disk."""
    with h5py.File(path, "r", locking=False) as file:
        return contiguous.placing(path, int(file[DATASET].id.get_offset()))


def restate(path: Path, header: Header) -> None:
    with h5py.File(path, "r+", locking=False) as file:
        file[_HEADER][()], file[_CONFIG][()] = header.to_json(), header.config_text


def read_header(path: Path) -> Header | None:
    with open_file(path) as file:
        text = file[_HEADER][()] if _HEADER in file else None
    return Header.from_json(text.decode(errors="replace"), path) if type(text) is bytes else None


def _lay_out(file: h5py.File, header: Header) -> None:
    file.attrs.update(default="entry", creator="gbc-cli", creator_version=__version__)
    entry = _group(file, "entry", "NXentry", default="data")
    for node in (file, entry):
        node.attrs["format_version"] = FORMAT_VERSION

    process = _group(entry, "reconstruction", "NXprocess")
    process.update(program="gbc-cli", version=__version__)
    _group(process, "config", "NXnote").update(type="application/yaml", data=header.config_text)
    _group(process, "header", "NXnote").update(type="application/json", data=header.to_json())

    data = _group(entry, "data", "NXdata", signal="data", axes=list("zyx"))
    for index, name in enumerate("zyx"):
        data.create_dataset(name, data=header.grid.axis(index)).attrs["units"] = "mm"
        data.attrs[f"{name}_indices"] = index

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    voxels = data.create_dataset("data", header.grid.shape, header.dtype, dcpl=layout)
    voxels.attrs.update(units="1/mm", long_name="linear attenuation")
    if scaling := header.scaling:
        # For xarray, by the CF conventions; and for NeXus, whose rule is (data + offset) × factor.
        voxels.attrs.update(scale_factor=scaling.scale, add_offset=scaling.offset)
        data.update(data_scaling_factor=scaling.scale, data_offset=scaling.offset / scaling.scale)


def _group(parent: h5py.Group, name: str, kind: str, **attributes: object) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group
