"""A tomogram as OME-Zarr 0.5, with a pyramid."""

import itertools
import json
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.io.atomic import sync
from gbc_cli.io.tomograms.header import Header, PutSlice

CHUNK = (16, 256, 256)
_COARSEST_SIDE = 64
_CONFIGURING = threading.Lock()  # zarr's settings are the whole process's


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


def lay_out(path: Path, header: Header) -> None:
    zarr = import_zarr()
    grids = pyramid(header.grid)
    attributes = {"ome": _multiscales(grids), "gbc": json.loads(header.to_json())}
    group = zarr.create_group(path, zarr_format=3, attributes=attributes)
    for level, grid in enumerate(grids):
        group.create_array(
            str(level),
            shape=grid.shape,
            dtype=header.dtype,
            chunks=tuple(map(min, CHUNK, grid.shape)),
            compressors=zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle"),
            dimension_names=list("zyx"),
        )


@contextmanager
def placing(path: Path, header: Header, level: int = 0) -> Iterator[PutSlice]:
    """Slices must come in order within each layer of chunks, and fill it."""
    array = _level(path, level)
    layer, written = np.empty((array.chunks[0], *array.shape[1:]), array.dtype), []

    def put(index: int, image: np.ndarray) -> None:
        layer[index % len(layer)] = image
        held = layer[: index % len(layer) + 1]
        if len(held) == len(layer) or index + 1 == array.shape[0]:
            # A chunk at a time: given several, zarr goes on writing after one has failed.
            corners = (range(0, held.shape[axis], CHUNK[axis]) for axis in (1, 2))
            for top, left in itertools.product(*corners):
                rows, columns = slice(top, top + CHUNK[1]), slice(left, left + CHUNK[2])
                array[index + 1 - len(held) : index + 1, rows, columns] = held[:, rows, columns]
            written.extend(chunk_files(path, array.shape, index, level))

    yield put
    sync(written)


def restate(path: Path, header: Header) -> None:
    import_zarr().open_group(path, mode="r+").attrs["gbc"] = json.loads(header.to_json())


def chunk_files(path: Path, shape: Shape, index: int, level: int = 0) -> list[Path]:
    """Those that hold a slice."""
    counts = (range(-(-shape[axis] // CHUNK[axis])) for axis in (1, 2))
    return [path / f"{level}/c/{index // CHUNK[0]}/{y}/{x}" for y, x in itertools.product(*counts)]


def coarsen(path: Path, header: Header, level: int, starts: Iterable[int]) -> None:
    """Fill the layers of chunks that start at these slices, from the next finer level."""
    finer = _level(path, level - 1)
    with placing(path, header, level) as put:
        for start in starts:
            for first in range(2 * start, min(2 * (start + CHUNK[0]), finer.shape[0]), CHUNK[0]):
                slices = read_slab(finer, first, min(first + CHUNK[0], finer.shape[0]))
                for index in range(0, len(slices), 2):
                    put((first + index) // 2, _halved(slices[index : index + 2]))
                del slices


def read_slab(array: Any, start: int, stop: int) -> np.ndarray:
    slab = np.empty((stop - start, *array.shape[1:]), array.dtype)
    for top in range(0, slab.shape[1], array.chunks[1]):  # bounds the copies that zarr makes
        slab[:, top : top + array.chunks[1]] = array[start:stop, top : top + array.chunks[1]]
    return slab


def _level(path: Path, level: int) -> Any:
    zarr = import_zarr()
    # Even a chunk of zeros gets its file, so that one which is missing is known to be lost.
    with _CONFIGURING, zarr.config.set({"array.write_empty_chunks": True}):
        return zarr.open_array(path / str(level), mode="r+")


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


def _halved(slices: np.ndarray) -> np.ndarray:
    """The mean over blocks of 2 × 2 in all the slices, or over what an edge leaves of a block."""
    image = slices.mean(axis=0, dtype=np.float32)
    image = np.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
    image = (image[::2, ::2] + image[::2, 1::2] + image[1::2, ::2] + image[1::2, 1::2]) / 4
    return np.rint(image) if slices.dtype.kind == "u" else image
