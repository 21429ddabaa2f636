"""Scans written a frame at a time: NXtomo in HDF5, or TIFFs with their flats and darks beside."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.outputs import OutputFile
from gbc_cli.version import __version__

FORMAT_VERSION = 1

_HDF5 = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")
_TIFF = (".tif", ".tiff")
_READ_ONLY_FORMATS = (".mha", ".mhd", ".nc", ".zarr", ".npy", ".raw", ".png")
# In the order of acquisition.
_IMAGE_KEYS = {"darks": 2, "flats": 1, "projections": 0, "flats_after": 1}
_OVERHEAD_BYTES_A_FRAME = 512


@dataclass(frozen=True)
class Series:
    """Frames that are made only as they are written."""

    count: int
    frames: Callable[[], Iterable[np.ndarray]]


@dataclass(frozen=True, eq=False)
class NewScan:
    """A scan that is yet to be written."""

    series: dict[str, Series]  # projections, and any of flats, flats_after and darks
    views: Views
    dtype: np.dtype
    values: str
    trajectory_height: float | None = None  # if the config alone does not give it

    def bytes_of(self, *names: str) -> int:
        """The disk that these series take, in bytes."""
        frame = self.dtype.itemsize * self.views.shape[0] * self.views.shape[1]
        return sum(self.series[name].count * (frame + _OVERHEAD_BYTES_A_FRAME) for name in names)


def choose_files(scan: NewScan, path: Path, named: dict[str, Path | None]) -> dict[str, Path]:
    """Choose each series' path. An HDF5 scan holds them all, and copies go to `named` paths."""
    files = {"projections": path}
    for name in (name for name in scan.series if name != "projections"):
        if chosen := named.get(name):
            files[name] = chosen
        elif path.suffix.lower() not in _HDF5:
            stem = path.stem if path.suffix.lower() in _TIFF else path.name
            files[name] = path.with_name(f"{stem}_{name}.tif")
    for name, file in files.items():
        if _is_glob(file) or file.suffix.lower() in _READ_ONLY_FORMATS:
            key = "path" if name == "projections" else name
            raise InputError(
                f"cannot write {file.name}: projections.{key} must be a .h5 file, a .tif file "
                "or a folder"
            )
    if len(set(files.values())) < len(files):
        raise InputError("projections.path, flats, flats_after and darks must all differ")
    for name, file in files.items():
        if file != path and any(file in other.parents for other in files.values()):
            raise InputError(f"projections.{name} must not be a folder that holds other frames")
    return files


def _is_glob(path: Path) -> bool:
    """Whether a path is meant as a glob. Brackets alone may be part of a plain name."""
    if re.search(r"[*?]|\[\d-\d\]", path.name):
        return True
    return not path.exists() and "[" in path.name and any(path.parent.glob(path.name))


def write_scan(scan: NewScan, files: dict[str, Path], outputs: Iterable[OutputFile]) -> None:
    """Write each series to its file. `outputs` are those not inside the projections' folder.

    Nothing is published until all is written, and then the first output is published last.
    """
    path = files["projections"]
    is_folder = path.suffix.lower() not in _HDF5 + _TIFF
    about: dict[str, Any] = {"format_version": FORMAT_VERSION, "values": scan.values}
    if scan.trajectory_height:
        about["trajectory_height"] = scan.trajectory_height
    others = {name: file for name, file in files.items() if name != "projections"}
    folder = path if is_folder else path.parent
    links = {name: Path(os.path.relpath(file, folder)).as_posix() for name, file in others.items()}

    with ExitStack() as stack:
        staged = {output.path: stack.enter_context(output.write()) for output in outputs}
        for name, file in others.items():
            target = staged.get(file) or staged[path] / file.relative_to(path)
            _write_series(target, scan, name, about)
        if path.suffix.lower() in _HDF5:
            _write_nxtomo(staged[path], scan, about)
        else:
            _write_series(staged[path], scan, "projections", about | links)


def _write_series(path: Path, scan: NewScan, name: str, about: dict[str, Any]) -> None:
    series = scan.series[name]
    shape = (series.count, *scan.views.shape)
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": {"gbc": about}}
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() in _HDF5:
        with h5py.File(path, "w") as file:
            _fill(file.create_dataset(name, shape, scan.dtype), [series])
    elif path.suffix.lower() in _TIFF:
        options |= {
            "shape": shape,
            "dtype": scan.dtype,
            "bigtiff": scan.bytes_of(name) > 2**32 - 2**25,
        }
        tifffile.imwrite(path, iter(series.frames()), **options)
    else:
        path.mkdir(exist_ok=True)
        digits = max(5, len(str(series.count)))
        for index, frame in enumerate(series.frames()):
            tifffile.imwrite(path / f"{name}_{index:0{digits}}.tif", frame, **options)


def _fill(dataset: h5py.Dataset, series: Iterable[Series]) -> None:
    for index, frame in enumerate(frame for each in series for frame in each.frames()):
        dataset.write_direct(np.ascontiguousarray(frame), dest_sel=index)


def _write_nxtomo(path: Path, scan: NewScan, about: dict[str, Any]) -> None:
    views, names = scan.views, [name for name in _IMAGE_KEYS if name in scan.series]
    keys = np.repeat([_IMAGE_KEYS[name] for name in names], [scan.series[n].count for n in names])
    nearest_view = np.maximum(np.cumsum(keys == 0) - 1, 0)
    x, y, z = views.source[nearest_view].T
    normal = np.cross(views.u, views.v)
    depth = np.vecdot(views.centre - views.source, normal) / np.linalg.norm(normal, axis=1)
    to_axis, to_detector = np.median(np.hypot(x, y)), np.median(np.abs(depth))

    with h5py.File(path, "w") as file:
        file.attrs.update(default="entry", creator=f"gbc {__version__}")
        entry = _add_group(file, "entry", "NXentry", definition="NXtomo", title="Simulated scan")
        entry.attrs.update(default="data", NeXus_Coordinate_System="McStas")
        instrument = _add_group(entry, "instrument", "NXinstrument")
        source = _add_group(instrument, "source", "NXsource", name="gbc simulate", probe="x-ray")
        _add_quantities(source, "mm", distance=-to_axis)
        detector = _add_group(instrument, "detector", "NXdetector", image_key=keys.astype(np.int32))
        _add_quantities(detector, "mm", y_pixel_size=views.pitch[0], x_pixel_size=views.pitch[1])
        _add_quantities(detector, "mm", distance=to_detector - to_axis)

        # NeXus records what the sample does, which is the reverse of the source, and its y is up.
        sample = _add_group(entry, "sample", "NXsample", name="phantom")
        _add_quantities(sample, "degree", rotation_angle=-np.degrees(np.unwrap(np.arctan2(x, -y))))
        _add_quantities(sample, "mm", x_translation=0 * z, y_translation=-z, z_translation=0 * z)

        ours = _add_group(entry, "gbc", "NXcollection")
        ours.attrs.update(about)
        _add_quantities(ours, "mm", vectors=views.as_rows())

        frames = detector.create_dataset("data", (len(keys), *views.shape), scan.dtype)
        frames.attrs["interpretation"] = "image"
        plot = _add_group(entry, "data", "NXdata")
        plot.attrs["signal"] = "data"
        for linked in (frames, detector["image_key"], sample["rotation_angle"]):
            linked.attrs["target"] = linked.name
            plot[linked.name.rpartition("/")[2]] = linked
        _fill(frames, (scan.series[name] for name in names))


def _add_group(parent: h5py.Group, key: str, kind: str, /, **fields: Any) -> h5py.Group:
    group = parent.create_group(key)
    group.attrs["NX_class"] = kind
    group.update(fields)
    return group


def _add_quantities(group: h5py.Group, unit: str, **fields: Any) -> None:
    for name, value in fields.items():
        group.create_dataset(name, data=value).attrs["units"] = unit
