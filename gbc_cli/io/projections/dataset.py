"""The frames and metadata in the files of a scan, before the config is applied."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

import numpy as np

from gbc_cli.config.projections import Values
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames, Selection
from gbc_cli.io.projections.metadata import AmbiguousMetadata, GeometryMetadata
from gbc_cli.io.projections.series import Order

SIMULATION_FORMAT = 1


@dataclass(frozen=True, eq=False)
class RawDataset:
    """The frames of a scan, with the metadata in their files. No file is open until one is read."""

    frames: Frames
    files: tuple[Path, ...]
    values: Values | None = None
    simulated: bool = False  # by `gbc simulate`
    flats: Frames | None = None
    flats_after: Frames | None = None
    darks: Frames | None = None
    beside: dict[str, Path] = field(default_factory=dict)  # any of those three in other files
    has_views: bool = True  # false for a file of flats and darks alone
    flat_times: np.ndarray | None = None  # of flats among the projections, as in `Measurements`
    # For each frame of "frames", "flats", "flats_after" or "darks": its exposure time, and the
    # strength of the beam in a unit of the file's own.
    seconds: dict[str, np.ndarray] = field(default_factory=dict)
    beam: dict[str, np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None  # when each projection was taken, in seconds from any origin
    open_beam: float | None = None
    dark_level: float = 0.0
    saturation: float | None = None
    mask: np.ndarray | None = None  # [row, column]: the pixels that are known to be bad
    frame_masks: tuple[Frames, ...] = ()  # those that are bad in some projections only
    missing: float | None = None  # the value of a pixel that was not measured
    white_is_zero: bool = False
    geometry: GeometryMetadata = field(default_factory=GeometryMetadata)
    trajectory_height: float | None = None  # that `gbc simulate` chose, if not the usual default
    part_sizes: tuple[int, ...] = ()  # the projections in each of `projections.parts`
    order: Order = field(default_factory=Order)
    unwritten: np.ndarray | None = None  # which frames the file has room for but does not hold
    # Of a volume: the step along each axis in millimetres, negative where the index runs against
    # the coordinate, and the unit of the values.
    spacing: tuple[float, ...] | AmbiguousMetadata | None = None
    value_unit: str = ""

    def written(self, indices: np.ndarray) -> np.ndarray:
        """Keep the indices whose frames the file holds."""
        return indices if self.unwritten is None else indices[~self.unwritten[indices]]

    def select(self, indices: np.ndarray) -> Selection | None:
        """Select the frames with these indices; None if there are none."""
        return Selection(self.frames, indices) if indices.size else None


def split_flats(times: np.ndarray, views: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Mark the flats that are `flats_after`; give the times of all if some lie among the views."""
    if np.any((times > 0) & (times < views - 1)) and np.ptp(times) > 0:
        return np.zeros(len(times), bool), times
    return times > times.min(initial=np.inf), None


def simulated_values(path: Path, version: object, values: object) -> Values | None:
    """What a scan from `gbc simulate` says that it holds. Another version is refused."""
    if version != SIMULATION_FORMAT:
        raise InputError(
            f"{path} has format version {version}, and this gbc reads version "
            f"{SIMULATION_FORMAT}; upgrade gbc-cli"
        )
    return next((known for known in get_args(Values) if known == values), None)
