"""Any volume, ours or another program's, as slabs of float32."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Shape
from gbc_cli.io.projections.formats import open_stack
from gbc_cli.io.projections.stated import settled
from gbc_cli.io.tomograms import hdf5, tiff
from gbc_cli.io.tomograms.header import Header, Scaling
from gbc_cli.io.tomograms.zarr_volume import ZarrVolume
from gbc_cli.text.units import MILLIMETRES, unit_factor

log = logging.getLogger(__name__)

Fill = Callable[[int, np.ndarray], None]  # the stored values, from a first slice on


class Tomogram:
    """`grid` and `support` are None unless the file is ours, and `spacing` unless it is stated.

    A negative step is that of an axis which is stored backwards, and is read the right way round.
    """

    def __init__(
        self,
        path: Path,
        shape: Shape,
        fill: Fill,
        header: Header | None,
        steps: tuple[float, ...] | None = None,
        scaling: Scaling | None = None,
        backwards: tuple[bool, ...] = (False, False, False),
    ) -> None:
        self.path, self.shape, self._fill, self._scaling = path, shape, fill, scaling
        self.config_text = header.config_text if header else ""
        self.notes = header.notes if header else {}
        if header and header.grid.shape != shape:
            log.warning(
                "%s was written with the shape %s but now has %s, so its position is unknown",
                *(path, header.grid.shape, shape),
            )
            header = None
        self.grid = header.grid if header else None
        self.support = header.support if header else None
        self._backwards = np.not_equal(backwards, np.less(steps or 1, 0))
        z, y, x = map(abs, steps or (0.0, 0.0, 0.0))
        stated = (z, y, x) if min(z, y, x) > 0 else None
        self.spacing = self.grid.spacing if self.grid else stated  # in mm

    def read(self, start: int, stop: int) -> np.ndarray:
        """Those slices, in 1/mm."""
        wanted = range(self.shape[0])[start:stop]
        slab = np.empty((len(wanted), *self.shape[1:]), np.float32)
        with _reading(self.path):
            self._fill(self.shape[0] - wanted.stop if self._backwards[0] else wanted.start, slab)
        if self._scaling:
            slab *= self._scaling.scale
            slab += self._scaling.offset
        return np.ascontiguousarray(np.flip(slab, tuple(np.flatnonzero(self._backwards))))


@contextmanager
def open_tomogram(path: Path, dataset: str | None = None) -> Iterator[Tomogram]:
    """`dataset` names the volume in an HDF5 file that holds several."""
    with ExitStack() as stack:
        with _reading(path):
            is_zarr = path.suffix.lower() == ".zarr" or (path / "zarr.json").is_file()
            tomogram = _open_zarr(path) if is_zarr else _open_stack(path, dataset, stack)
        yield tomogram


def _open_zarr(path: Path) -> Tomogram:
    volume = ZarrVolume(path)
    scaling = volume.header.scaling if volume.header else None
    return Tomogram(path, volume.shape, volume.fill, volume.header, volume.spacing, scaling)


def _open_stack(path: Path, dataset: str | None, stack: ExitStack) -> Tomogram:
    if path.is_file() and h5py.is_hdf5(path):
        is_ours = dataset is None or dataset.strip("/") == hdf5.DATASET.strip("/")
        header = hdf5.read_header(path) if is_ours else None
        dataset = hdf5.DATASET if header else dataset
    else:
        header = tiff.read_header(path)
    try:
        recording = open_stack(path, dataset)
    except InputError as error:
        raise InputError(str(error).replace("projections.dataset", "the key `dataset`")) from error
    frames, stated = stack.enter_context(closing(recording.frames)), recording.geometry
    steps = settled(recording.spacing)
    if stated.turned and not stated.placement:
        raise InputError(f"{stated.turned}; save it upright")

    def fill(start: int, slab: np.ndarray) -> None:
        for index, image in enumerate(slab, start):
            frames.read(index, slice(0, len(image)), image)

    backwards = (False, stated.flip_rows, stated.flip_columns)
    return Tomogram(
        path, frames.shape, fill, header, steps, _per_mm(recording.value_unit), backwards
    )


def _per_mm(unit: str) -> Scaling | None:
    """For values in a unit such as 1/cm or cm^-1."""
    found = re.fullmatch(r"1? ?/ ?(\w+)|(\w+?) ?\^?(?:-1|⁻¹)", unit)
    length = unit_factor(found[1] or found[2], MILLIMETRES) if found else None
    return Scaling(1 / length, 0.0) if length and length != 1 else None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
