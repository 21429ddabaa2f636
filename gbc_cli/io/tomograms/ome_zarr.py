"""A tomogram as OME-Zarr 0.5, with a pyramid."""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.tomograms.header import Header, PutSlice

CHUNK = (16, 256, 256)
_COARSEST_SIDE = 64


def import_zarr() -> Any:
    try:
        import zarr
    except ImportError as error:
        raise InputError("OME-Zarr needs an extra: pip install 'gbc-cli[zarr]'") from error
    if int(zarr.__version__.split(".")[0]) < 3:
        raise InputError("OME-Zarr needs zarr 3 or later: pip install 'gbc-cli[zarr]'")
    return zarr


def pyramid(grid: Grid) -> list[Grid]:
    grids = [grid]
    while max(grids[-1].shape) > _COARSEST_SIDE:
        grids.append(grids[-1].coarsened(np.minimum(grids[-1].shape, 2)))
    return grids


@contextmanager
def write(path: Path, header: Header) -> Iterator[PutSlice]:
    zarr = import_zarr()
    grids = pyramid(header.grid)
    attributes = {"ome": _multiscales(grids), "gbc": json.loads(header.to_json())}
    group = zarr.create_group(path, zarr_format=3, attributes=attributes)
    level = None
    for index, grid in reversed(list(enumerate(grids))):
        array = group.create_array(
            str(index),
            shape=grid.shape,
            dtype=header.dtype,
            chunks=tuple(map(min, CHUNK, grid.shape)),
            compressors=zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle"),
            dimension_names=list("zyx"),
        )
        level = _Level(array, coarser=level)
    assert level is not None
    yield level.put


def _multiscales(grids: list[Grid]) -> dict[str, Any]:
    datasets = [
        {
            "path": str(index),
            "coordinateTransformations": [
                {"type": "scale", "scale": list(map(float, grid.spacing))},
                {"type": "translation", "translation": list(map(float, grid.origin))},
            ],
        }
        for index, grid in enumerate(grids)
    ]
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    image = {"name": "tomogram", "type": "mean", "axes": axes, "datasets": datasets}
    return {"version": "0.5", "multiscales": [image]}


class _Level:
    """Gathers slices into whole chunks, and hands their means on to the next coarser level."""

    def __init__(self, array: Any, coarser: "_Level | None") -> None:
        self._array, self._coarser = array, coarser
        self._buffer = np.empty((array.chunks[0], *array.shape[1:]), array.dtype)
        self._count = 0

    def put(self, image: np.ndarray) -> None:
        self._buffer[self._count % len(self._buffer)] = image
        held = self._buffer[: self._count % len(self._buffer) + 1]
        self._count += 1
        is_last = self._count == self._array.shape[0]
        if self._coarser and (is_last or self._count % 2 == 0):
            self._coarser.put(_halved(held[-1:] if self._count % 2 else held[-2:]))
        if is_last or len(held) == len(self._buffer):
            depth = slice(self._count - len(held), self._count)
            # A chunk at a time: given several, zarr goes on writing after one has failed.
            corners = (range(0, held.shape[axis], CHUNK[axis]) for axis in (1, 2))
            for top, left in itertools.product(*corners):
                rows, columns = slice(top, top + CHUNK[1]), slice(left, left + CHUNK[2])
                self._array[depth, rows, columns] = held[:, rows, columns]


def _halved(slices: np.ndarray) -> np.ndarray:
    """The mean over blocks of 2 × 2 in all the slices, or over what an edge leaves of a block."""
    image = slices.mean(axis=0, dtype=np.float32)
    image = np.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
    image = (image[::2, ::2] + image[::2, 1::2] + image[1::2, ::2] + image[1::2, 1::2]) / 4
    return np.rint(image) if slices.dtype.kind == "u" else image


def open_finest(path: Path) -> tuple[Any, Header | None]:
    """The full-resolution array of an OME-Zarr image, or a bare array."""
    node = import_zarr().open(path, mode="r")
    attributes = dict(node.attrs)
    header = Header.from_json(json.dumps(attributes.get("gbc")), path)
    try:
        if not hasattr(node, "shape"):
            node = node[attributes.get("ome", attributes)["multiscales"][0]["datasets"][0]["path"]]
    except (LookupError, TypeError) as error:
        raise InputError(f"{path} is neither an OME-Zarr image nor a Zarr array") from error
    if len(node.shape) != 3:
        raise InputError(f"{path} has the shape {node.shape}, which is not that of a volume")
    return node, header
