"""The finest level of an OME-Zarr image, or a bare Zarr array, as a volume."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.tomograms.base import Tomogram, choose_window
from gbc_cli.io.tomograms.header import Header
from gbc_cli.io.tomograms.ome_zarr import ZarrOutput, chunk_shape, import_zarr, read_array
from gbc_cli.text.units import MILLIMETRES, unit_factor


class ZarrTomogram(Tomogram):
    """A Zarr volume. Axes before the last three must have the length 1, or be our time windows."""

    def __init__(self, path: Path, window: int | None = None) -> None:
        self._array = import_zarr().open(path, mode="r")
        attributes = dict(self._array.attrs)
        header = Header.from_json(json.dumps(attributes.get("gbc")), path)
        spacing = _anu_spacing(attributes.get("mango", {}))
        try:
            if not hasattr(self._array, "shape"):
                image = attributes.get("ome", attributes)["multiscales"][0]
                self._array = self._array[image["datasets"][0]["path"]]
                spacing = _ome_spacing(path, image)
        except (LookupError, TypeError) as error:
            raise InputError(f"{path} is neither an OME-Zarr image nor a Zarr array") from error
        shape = self._array.shape
        chosen = choose_window(path, header, window)
        self._window = chosen[0] if chosen else 0
        is_series = bool(header and chosen and shape[:-3] == header.time_shape)
        if not is_series and (chosen or len(shape) < 3 or math.prod(shape[:-3]) != 1):
            raise InputError(f"{path} has the shape {shape}, which is not that of one volume")
        if header and self._has_every_chunk_stored(header):
            lost = ZarrOutput(path, header, self._window).find_lost_file()
            if lost:  # zarr would read zeros in its place
                raise InputError(f"{path} is damaged: {lost} is missing or cut short")
        super().__init__(path, shape[-3:], header, spacing, header.scaling if header else None)

    def _read_stored(self, slices: range, rows: slice, out: np.ndarray) -> None:
        read_array(self._array, slices, rows.start, out, self._window)

    def _has_every_chunk_stored(self, header: Header) -> bool:
        """False for a copy in another layout, and for the first release, which left out zeros."""
        array = self._array
        is_blosc = [type(codec).__name__ for codec in array.compressors] == ["BloscCodec"]
        is_as_written = (array.shape, array.chunks) == (
            header.shape,
            chunk_shape(header, header.grid),
        )
        return bool(header.notes) and is_blosc and is_as_written and not array.shards


def _ome_spacing(path: Path, image: dict[str, Any]) -> tuple[float, ...] | None:
    """The voxel size in mm: the finest level's scale times the whole image's."""
    stated = image.get("axes", ())[-3:]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in stated]
    names = [str(axis["name"]).lower() for axis in axes]
    if sorted(names) == ["x", "y", "z"] and names != ["z", "y", "x"]:
        raise InputError(f"{path} has the axes {', '.join(names)}; save it in the order z, y, x")
    steps = np.array([unit_factor(axis.get("unit") or "", MILLIMETRES) or 0.0 for axis in axes])
    for holder in (image["datasets"][0], image):
        for step in holder.get("coordinateTransformations") or ():
            steps = steps * step["scale"][-3:] if "scale" in step else steps
    return tuple(steps.tolist()) if len(steps) == 3 and steps.all() else None


def _anu_spacing(stated: dict[str, Any]) -> tuple[float, ...] | None:
    """The voxel size in mm, as ANU's software states it."""
    factor = unit_factor(str(stated.get("voxel_unit")), MILLIMETRES)
    sizes = stated.get("voxel_size_xyz", ())
    return tuple(size * factor for size in sizes[::-1]) if factor and len(sizes) == 3 else None
