"""The netCDF-4 files of the ANU CTLab: one file, or a folder of blocks of frames."""

import logging
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.frames import Converted, concatenate
from gbc_cli.io.projections.common import reading
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.hdf5.files import open_file, to_text
from gbc_cli.io.projections.hdf5.frames import open_dataset
from gbc_cli.text.units import MILLIMETRES, unit_factor

log = logging.getLogger(__name__)

# Each with the value that marks a voxel as outside the mask.
_VARIABLES = {"proju16": None, "projf32": None, "tomo_float": 1e30, "tomo": 65535}


def open_anu(files: Sequence[Path], dataset: str | None) -> RawDataset:
    """Open blocks of frames, which must follow each other with none missing."""
    blocks: list[RawDataset] = []
    count, total, spacing = 0, 0, None
    for path in files:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not netCDF-4; convert classic netCDF with `nccopy -k nc4`")
        with reading(path), open_file(path) as file:
            name = dataset or next((name for name in _VARIABLES if name in file), None)
            if name is None:
                raise InputError(f"{path} holds no proju16 or projf32; set projections.dataset")
            blocks.append(open_dataset(file, name))
            start = int(np.ravel(file.attrs.get("zdim_range", count))[0])
            total = max(total, int(np.ravel(file.attrs.get("zdim_total", 0))[0]))
            spacing = spacing or _read_spacing(file)
            if not count and name == "tomo" and "intensity_f2i_offset_scale" in file.attrs:
                log.warning(
                    "%s is read as its stored integers, since the formula of "
                    "intensity_f2i_offset_scale is not published",
                    path,
                )
        if start != count:
            raise InputError(
                f"{path} starts at frame {start}, not {count}: a block is missing or repeated"
            )
        first, latest = blocks[0].frames, blocks[-1].frames
        if (latest.shape[1:], latest.dtype) != (first.shape[1:], first.dtype):
            raise InputError(f"the frames of {path} differ in shape or type from {files[0].name}")
        count += latest.shape[0]
    if count < total:
        raise InputError(f"the block after {files[-1]} is missing: {count} of {total} frames found")

    frames = concatenate([block.frames for block in blocks])
    if frames.dtype == np.int16:  # the format stores unsigned counts as signed
        frames = Converted(frames, np.uint16, lambda stored, _: stored.view(np.uint16))
    if masked := _VARIABLES.get(str(name)):
        frames = Converted(frames, frames.dtype.type, lambda stored, _: stored * (stored != masked))
    unwritten = np.concatenate([np.asarray(block.unwritten) for block in blocks])
    return RawDataset(frames, tuple(files), unwritten=unwritten, spacing=spacing)


def _read_spacing(file: h5py.File) -> tuple[float, ...] | None:
    """Read a volume's voxel size along z, y and x, in millimetres."""
    sizes = np.ravel(file.attrs.get("voxel_size_xyz", ()))[::-1].astype(float)
    factor = unit_factor(to_text(file.attrs.get("voxel_unit")), MILLIMETRES)
    return tuple(sizes * factor) if factor and len(sizes) == 3 and sizes.min() > 0 else None
