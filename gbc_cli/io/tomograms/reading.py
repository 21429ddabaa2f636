"""Any volume, ours or another program's, as slabs of float32."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Shape
from gbc_cli.io.projections.formats import open_frames
from gbc_cli.io.tomograms import hdf5, ome_zarr, tiff
from gbc_cli.io.tomograms.header import Header

log = logging.getLogger(__name__)

Fill = Callable[[int, np.ndarray], None]  # the stored values, from a first slice on


class Tomogram:
    """`grid` and `support` are None unless the file records them."""

    def __init__(self, path: Path, shape: Shape, fill: Fill, header: Header | None) -> None:
        self.path, self.shape, self._fill = path, shape, fill
        self._scaling = header.scaling if header else None
        self.config_text = header.config_text if header else ""
        if header and header.grid.shape != shape:
            log.warning(
                "%s was written with the shape %s but now has %s, so its position is unknown",
                *(path, header.grid.shape, shape),
            )
            header = None
        self.grid = header.grid if header else None
        self.support = header.support if header else None
        self.spacing = self.grid.spacing if self.grid else None  # z, y, x, in mm

    def read(self, start: int, stop: int) -> np.ndarray:
        """Those slices, in 1/mm."""
        wanted = range(self.shape[0])[start:stop]
        slab = np.empty((len(wanted), *self.shape[1:]), np.float32)
        with _reading(self.path):
            self._fill(wanted.start, slab)
        if self._scaling:
            slab *= self._scaling.scale
            slab += self._scaling.offset
        return slab


@contextmanager
def open_tomogram(path: Path, dataset: str | None = None) -> Iterator[Tomogram]:
    """`dataset` names the volume in an HDF5 file that holds several."""
    with ExitStack() as stack:
        with _reading(path):
            is_zarr = path.suffix.lower() == ".zarr" or (path / "zarr.json").is_file()
            tomogram = _open_zarr(path) if is_zarr else _open_stack(path, dataset, stack)
        yield tomogram


def _open_zarr(path: Path) -> Tomogram:
    array, header = ome_zarr.open_finest(path)

    def fill(start: int, slab: np.ndarray) -> None:
        for top in range(0, slab.shape[1], array.chunks[1]):  # bounds the copies that zarr makes
            rows = slice(top, top + array.chunks[1])
            slab[:, rows] = array[start : start + len(slab), rows]

    return Tomogram(path, array.shape, fill, header)


def _open_stack(path: Path, dataset: str | None, stack: ExitStack) -> Tomogram:
    if path.is_file() and h5py.is_hdf5(path):
        is_ours = dataset is None or dataset.strip("/") == hdf5.DATASET.strip("/")
        header = hdf5.read_header(path) if is_ours else None
        dataset = hdf5.DATASET if header else dataset
    else:
        header = tiff.read_header(path)
    frames = stack.enter_context(closing(open_frames(path, dataset)))

    def fill(start: int, slab: np.ndarray) -> None:
        for index, image in enumerate(slab, start):
            frames.read(index, slice(0, len(image)), image)

    return Tomogram(path, frames.shape, fill, header)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
