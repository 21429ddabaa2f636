"""The finest level of an OME-Zarr image, or a bare Zarr array, as a volume."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.tomograms.header import Header
from gbc_cli.io.tomograms.ome_zarr import import_zarr
from gbc_cli.text.units import MILLIMETRES, unit_factor


class ZarrVolume:
    """Axes before the last three, such as time and channel, must have the length 1."""

    def __init__(self, path: Path) -> None:
        self._array = import_zarr().open(path, mode="r")
        attributes = dict(self._array.attrs)
        self.header = Header.from_json(json.dumps(attributes.get("gbc")), path)
        self.spacing = _anu_spacing(attributes.get("mango", {}))
        try:
            if not hasattr(self._array, "shape"):
                image = attributes.get("ome", attributes)["multiscales"][0]
                self._array = self._array[image["datasets"][0]["path"]]
                self.spacing = _ome_spacing(path, image)
        except (LookupError, TypeError) as error:
            raise InputError(f"{path} is neither an OME-Zarr image nor a Zarr array") from error
        shape = self._array.shape
        if len(shape) < 3 or math.prod(shape[:-3]) != 1:
            raise InputError(f"{path} has the shape {shape}, which is not that of one volume")
        self.shape = shape[-3:]

    def fill(self, start: int, slab: np.ndarray) -> None:
        first, height = (0,) * (self._array.ndim - 3), self._array.chunks[-2]
        for top in range(0, slab.shape[1], height):  # bounds the copies that zarr makes
            rows = slice(top, top + height)
            slab[:, rows] = self._array[(*first, slice(start, start + len(slab)), rows)]


def _ome_spacing(path: Path, image: dict[str, Any]) -> tuple[float, ...] | None:
    """The level's scale, and then the whole image's."""
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in image.get("axes", ())][
        -3:
    ]
    names = [str(axis["name"]).lower() for axis in axes]
    if sorted(names) == ["x", "y", "z"] and names != ["z", "y", "x"]:
        raise InputError(f"{path} has the axes {', '.join(names)}; save it in the order z, y, x")
    steps = np.array([unit_factor(axis.get("unit") or "", MILLIMETRES) or 0.0 for axis in axes])
    for holder in (image["datasets"][0], image):
        for step in holder.get("coordinateTransformations") or ():
            steps = steps * step["scale"][-3:] if "scale" in step else steps
    return tuple(steps.tolist()) if len(steps) == 3 and steps.all() else None


def _anu_spacing(stated: dict[str, Any]) -> tuple[float, ...] | None:
    factor = unit_factor(str(stated.get("voxel_unit")), MILLIMETRES)
    sizes = stated.get("voxel_size_xyz", ())
    return tuple(size * factor for size in sizes[::-1]) if factor and len(sizes) == 3 else None
