"""A tomogram as NeXus NXdata."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from gbc_cli.io.tomograms.header import FORMAT_VERSION, Header, PutSlice
from gbc_cli.version import __version__

DATASET = "/entry/data/data"
_HEADER = "/entry/reconstruction/header/data"


@contextmanager
def write(path: Path, header: Header) -> Iterator[PutSlice]:
    # The voxels go straight into their place: the HDF5 library does not recover from a full disk.
    with h5py.File(path, "w", locking=False) as file:
        offset = _lay_out(file, header)
    with path.open("rb+") as stream:
        stream.seek(offset)
        yield lambda image: stream.write(image.data)


def read_header(path: Path) -> Header | None:
    with h5py.File(path, "r") as file:
        text = file[_HEADER][()] if _HEADER in file else None
    return Header.from_json(text.decode(errors="replace"), path) if type(text) is bytes else None


def _lay_out(file: h5py.File, header: Header) -> int:
    """Write all but the voxels, and return where in the file those start."""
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
    if header.scaling:  # by the names of the CF conventions, which xarray applies
        voxels.attrs.update(scale_factor=header.scaling.scale, add_offset=header.scaling.offset)
    return int(voxels.id.get_offset())


def _group(parent: h5py.Group, name: str, kind: str, **attributes: object) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group
