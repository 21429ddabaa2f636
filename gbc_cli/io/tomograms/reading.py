"""Opening any volume, ours or another program's."""

import re
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.formats import open_stack
from gbc_cli.io.projections.metadata import require_unambiguous
from gbc_cli.io.tomograms import hdf5, nrrd, tiff
from gbc_cli.io.tomograms.base import Tomogram, choose_window, report_read_errors
from gbc_cli.io.tomograms.header import Header, Scaling
from gbc_cli.io.tomograms.zarr_reading import ZarrTomogram
from gbc_cli.text.units import MILLIMETRES, unit_factor


def open_tomogram(path: Path, dataset: str | None = None, window: int | None = None) -> Tomogram:
    """Open a volume without reading it. `dataset` names it in an HDF5 file that holds several.

    A time series is refused unless one `window` is chosen. Any other file takes no notice of that.
    """
    with report_read_errors(path):
        if path.suffix.lower() == ".zarr" or (path / "zarr.json").is_file():
            return ZarrTomogram(path, window)
        if path.suffix.lower() == nrrd.SUFFIX:
            return nrrd.NrrdTomogram(path, window)
        is_hdf5 = path.is_file() and h5py.is_hdf5(path)
        if is_hdf5:
            may_be_ours = dataset is None or dataset.strip("/") == hdf5.DATASET.strip("/")
            header = hdf5.read_header(path) if may_be_ours else None
            dataset = hdf5.DATASET if header else dataset
        else:
            header = tiff.read_header(path)
        chosen = choose_window(path, header, window)
        if not (header and chosen):
            return _StackTomogram(path, dataset, header)
        if path.is_dir():
            return _StackTomogram(path, None, header, tiff.window_folder(path, *chosen))
        open_window = hdf5.Hdf5Window if is_hdf5 else tiff.open_hyperstack
        return open_window(path, header, *chosen)


class _StackTomogram(Tomogram):
    """A volume in one of the formats of projections, whose frames are its slices."""

    def __init__(
        self, path: Path, dataset: str | None, header: Header | None, slices: Path | None = None
    ) -> None:
        """`slices` is the folder to read, if that lies within `path`."""
        try:
            stack = open_stack(slices or path, dataset)
        except InputError as error:
            message = str(error).replace("projections.dataset", "the key `dataset`")
            raise InputError(message) from error
        self._frames, stated = stack.frames, stack.geometry
        self._frames.close()  # they are opened again when they are read
        if stated.turned and not stated.placement:
            raise InputError(f"{stated.turned}; save it upright")
        steps, scaling = require_unambiguous(stack.spacing), _scaling_to_per_mm(stack.value_unit)
        backwards = (False, stated.flip_rows, stated.flip_columns)
        super().__init__(path, self._frames.shape, header, steps, scaling, backwards)

    def close(self) -> None:
        self._frames.close()

    def _read_stored(self, slices: range, rows: slice, out: np.ndarray) -> None:
        for index, image in zip(slices, out, strict=True):
            self._frames.read(index, rows, image)


def _scaling_to_per_mm(unit: str) -> Scaling | None:
    """The scaling of values that are in a unit such as 1/cm or cm^-1."""
    found = re.fullmatch(r"1? ?/ ?(\w+)|(\w+?) ?\^?(?:-1|⁻¹)", unit)
    length = unit_factor(found[1] or found[2], MILLIMETRES) if found else None
    return Scaling(1 / length, 0.0) if length and length != 1 else None
