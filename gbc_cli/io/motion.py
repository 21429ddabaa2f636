"""The file in which `gbc align` keeps each view's displacement. docs/align.md has its layout."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.outputs import OutputFile
from gbc_cli.version import __version__

FORMAT, VERSION = "gbc-motion", 1
_SHIFTS = ("source_shift", "detector_shift")


@dataclass(frozen=True, eq=False)
class Motion:
    """The displacement of each view, in mm, with what is needed to match it to its scan."""

    frames: np.ndarray  # each view's index among the stored projections
    sources: np.ndarray  # (views, 3): where the geometry put them, before they were displaced
    shifts: np.ndarray  # (views, 2, 3): of the source and of the detector
    checksum: int  # of the pixels of a few of those frames


def write_motion(path: Path, motion: Motion, overwrite: bool) -> None:
    """Save the displacements as HDF5."""
    output = OutputFile(path, "align", overwrite)
    with output.write() as new, h5py.File(new, "w", locking=False) as file:
        file.attrs.update(format=FORMAT, version=VERSION, program=f"gbc {__version__}")
        file["frame"], file["checksum"] = motion.frames, np.uint32(motion.checksum)
        vectors = [motion.sources, *motion.shifts.swapaxes(0, 1)]
        for name, values in zip(("source", *_SHIFTS), vectors, strict=True):
            file.create_dataset(name, data=values).attrs.update(units="mm", components="x y z")


def read_motion(path: Path) -> Motion:
    """Read the file that `geometry.motion` names."""
    foreign = InputError(f"geometry.motion: {path} is not a motion file from gbc align")
    if not path.is_file():
        raise InputError(f"geometry.motion: there is no file {path}; keep it with its config")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != FORMAT:
                raise foreign
            if (version := file.attrs["version"]) > VERSION:
                raise InputError(
                    f"geometry.motion: {path} is of version {version}, and this gbc reads version "
                    f"{VERSION}; upgrade gbc-cli"
                )
            frames, sources = file["frame"][...], file["source"][...]
            shifts = np.stack([file[name][...] for name in _SHIFTS], axis=1)
            motion = Motion(frames, sources, shifts, int(file["checksum"][()]))
    except PermissionError as error:
        raise InputError(f"geometry.motion: cannot read {path}: permission denied") from error
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise foreign from error
    shapes = frames.shape, sources.shape, shifts.shape
    if not frames.size or shapes != ((frames.size,), (frames.size, 3), (frames.size, 2, 3)):
        raise foreign
    if frames.dtype.kind not in "iu" or frames.min() < 0 or not np.isfinite(shifts).all():
        raise foreign
    return motion
