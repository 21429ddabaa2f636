"""A tomogram as OME-Zarr 0.5, with a pyramid."""

import itertools
import json
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.atomic import sync
from gbc_cli.io.tomograms.base import PartialOutput, WriteSlice
from gbc_cli.io.tomograms.header import Header
from gbc_cli.io.tomograms.time_axis import find_even_times

CHUNK = (16, 256, 256)
_COARSEST_SIDE = 64
_CONFIGURING = threading.Lock()  # zarr's settings are the whole process's


def import_zarr() -> Any:
    """Import zarr, or say how to install it."""
    try:
        import zarr
    except ImportError as error:
        raise InputError("OME-Zarr needs an extra: pip install 'gbc-cli[zarr]'") from error
    if int(zarr.__version__.split(".")[0]) < 3:
        raise InputError("OME-Zarr needs zarr 3 or later: pip install 'gbc-cli[zarr]'")
    return zarr


class ZarrOutput(PartialOutput):
    """An OME-Zarr image. Its slices must come in order within each layer of chunks, and fill it."""

    chunk_depth = CHUNK[0]

    @staticmethod
    def levels(grid: Grid) -> list[Grid]:
        grids = [grid]
        while max(grids[-1].shape) > _COARSEST_SIDE:
            grids.append(grids[-1].coarsened(np.minimum(grids[-1].shape, 2)))
        return grids

    @property
    def _leading(self) -> tuple[int, ...]:
        """The index of this window on the time axis, if there is one."""
        return (self.window,) if self.header.windows else ()

    def create(self) -> None:
        zarr, grids = import_zarr(), self.levels(self.header.grid)
        attributes = {
            "ome": _multiscales(self.header, grids),
            "gbc": json.loads(self.header.to_json()),
        }
        group = zarr.create_group(self.path, zarr_format=3, attributes=attributes)
        for level, grid in enumerate(grids):
            group.create_array(
                str(level),
                shape=self.header.time_shape + grid.shape,
                dtype=self.header.dtype,
                chunks=chunk_shape(self.header, grid),
                compressors=zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle"),
                dimension_names=list(self.header.axes),
            )

    @contextmanager
    def _open_storage(self, shared: bool, level: int = 0) -> Iterator[WriteSlice]:
        array = self._open_level(level)
        layer, written = np.empty((array.chunks[-3], *array.shape[-2:]), array.dtype), []

        def write(index: int, image: np.ndarray) -> None:
            layer[index % len(layer)] = image
            held = layer[: index % len(layer) + 1]
            if len(held) < len(layer) and index + 1 < array.shape[-3]:
                return
            # A chunk at a time: given several, zarr goes on writing after one has failed.
            slices = range(index + 1 - len(held), index + 1)
            corners = (range(0, held.shape[axis], CHUNK[axis]) for axis in (1, 2))
            for top, left in itertools.product(*corners):
                rows, columns = slice(top, top + CHUNK[1]), slice(left, left + CHUNK[2])
                array[*self._leading, slices.start : slices.stop, rows, columns] = held[
                    :, rows, columns
                ]
            written.extend(self._list_chunks(level, slices))

        yield write
        sync(written)

    def update_header(self) -> None:
        group = import_zarr().open_group(self.path, mode="r+")
        group.attrs["gbc"] = json.loads(self.header.to_json())

    def holds(self, slices: range) -> bool:
        metadata = [self.path / "zarr.json", *self._list_array_metadata()]
        chunks = self._list_chunks(0, slices)
        return all(file.is_file() for file in metadata) and all(map(_is_whole_chunk, chunks))

    def find_lost_file(self) -> Path | None:
        """The first file of a complete image, or of this window, that is missing or cut short."""
        for level, grid in enumerate(self.levels(self.header.grid)):
            for chunk in self._list_chunks(level, range(grid.shape[0])):
                if not _is_whole_chunk(chunk):
                    return chunk
        return next((file for file in self._list_array_metadata() if not file.is_file()), None)

    def fill_level(self, level: int, part: int, parts: int) -> None:
        """Write one of `parts` shares of a coarse level, from the complete level before it."""
        finer = self._open_level(level - 1)
        depth, step = finer.shape[-3], self.chunk_depth
        with self._open_storage(shared=parts > 1, level=level) as write:
            for start in range(0, depth, 2 * step)[part::parts]:
                for first in range(start, min(start + 2 * step, depth), step):
                    slab = np.empty((min(step, depth - first), *finer.shape[-2:]), finer.dtype)
                    read_array(finer, range(first, first + len(slab)), 0, slab, self.window)
                    for index in range(0, len(slab), 2):
                        write((first + index) // 2, _halve(slab[index : index + 2]))
                    del slab

    def _list_array_metadata(self) -> list[Path]:
        count = len(self.levels(self.header.grid))
        return [self.path / str(level) / "zarr.json" for level in range(count)]

    def _list_chunks(self, level: int, slices: range) -> list[Path]:
        """The files that hold these slices of a level."""
        _, ny, nx = self.levels(self.header.grid)[level].shape
        layers = sorted({index // CHUNK[0] for index in slices})
        rows, columns = range(math.ceil(ny / CHUNK[1])), range(math.ceil(nx / CHUNK[2]))
        folder = self.path.joinpath(str(level), "c", *map(str, self._leading))
        keys = itertools.product(layers, rows, columns)
        return [folder / f"{z}/{y}/{x}" for z, y, x in keys]

    def _open_level(self, level: int) -> Any:
        zarr = import_zarr()
        # Even a chunk of zeros gets its file, so that one which is missing is known to be lost.
        with _CONFIGURING, zarr.config.set({"array.write_empty_chunks": True}):
            return zarr.open_array(self.path / str(level), mode="r+")


def chunk_shape(header: Header, grid: Grid) -> tuple[int, ...]:
    """The shape of our chunks in the level that has this grid. No two windows share one."""
    in_space = tuple(map(min, CHUNK, grid.shape))
    return (1, *in_space) if header.windows else in_space


def read_array(array: Any, slices: range, first_row: int, out: np.ndarray, window: int = 0) -> None:
    """Fill `out` [z, y, x] from a Zarr array, a row of chunks at a time to bound zarr's copies."""
    leading, z = (window,) * (array.ndim - 3), slice(slices.start, slices.stop)
    for top in range(0, out.shape[1], array.chunks[-2]):
        part = out[:, top : top + array.chunks[-2]]
        rows = slice(first_row + top, first_row + top + part.shape[1])
        part[:] = array[(*leading, z, rows)]


def _is_whole_chunk(path: Path) -> bool:
    """Whether a file has the length that its Blosc header states."""
    with suppress(OSError), path.open("rb") as file:
        return int.from_bytes(file.read(16)[12:], "little") == path.stat().st_size > 0
    return False


def _multiscales(header: Header, grids: list[Grid]) -> dict[str, Any]:
    """OME's description of the pyramid. Its time is in seconds, or else counts the windows."""
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    start, step = [], []
    if even := find_even_times(header.windows):
        axes.insert(0, {"name": "t", "type": "time", "unit": "second"})
        start, step = [even[0]], [even[1]]
    elif header.windows:
        axes.insert(0, {"name": "t", "type": "time"})
        start, step = [0.0], [1.0]
    datasets = [
        {
            "path": str(index),
            "coordinateTransformations": [
                {"type": "scale", "scale": [*step, *map(float, grid.spacing)]},
                {"type": "translation", "translation": [*start, *map(float, grid.origin)]},
            ],
        }
        for index, grid in enumerate(grids)
    ]
    image = {"name": "tomogram", "type": "mean", "axes": axes, "datasets": datasets}
    return {"version": "0.5", "multiscales": [image]}


def _halve(slices: np.ndarray) -> np.ndarray:
    """Average the slices, and then blocks of 2 × 2 or what an edge leaves of them."""
    image = slices.mean(axis=0, dtype=np.float32)
    image = np.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
    image = (image[::2, ::2] + image[::2, 1::2] + image[1::2, ::2] + image[1::2, 1::2]) / 4
    return np.rint(image) if slices.dtype.kind == "u" else image
