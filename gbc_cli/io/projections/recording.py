"""What the files of a scan hold and state, before the config has its say."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

import numpy as np

from gbc_cli.config.projections import Values
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames

SIMULATION_FORMAT = 1


@dataclass(frozen=True, eq=False)
class StatedGeometry:
    """In millimetres and radians. Angles and heights are the source's, one per projection."""

    vectors: np.ndarray | None = None
    angles: np.ndarray | None = None
    heights: np.ndarray | None = None
    source_to_axis: float | None = None
    axis_to_detector: float | None = None
    pitch: tuple[float, float] | None = None
    flip_rows: bool = False
    flip_columns: bool = False
    # MetaImage only: on RTK's detector, the image's middle and its column and row directions.
    middle: tuple[float, float] = (0.0, 0.0)
    directions: tuple[float, ...] = (1.0, 0.0, 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Recording:
    """No file is held open until a frame is read."""

    frames: Frames
    files: tuple[Path, ...]
    values: Values | None = None
    flats: Frames | None = None
    flats_after: Frames | None = None
    darks: Frames | None = None
    beside: dict[str, Path] = field(default_factory=dict)  # any of those three in other files
    open_beam: float | None = None
    dark_level: float = 0.0
    geometry: StatedGeometry = StatedGeometry()
    gap: str | None = None  # a message that names the files missing from a numbered series
    unwritten: np.ndarray | None = None  # which frames the file has room for but does not hold


def simulated_values(path: Path, version: object, values: object) -> Values | None:
    """What a scan from `gbc simulate` says that it holds."""
    if version != SIMULATION_FORMAT:
        raise InputError(
            f"{path} has format version {version}, and this gbc reads version "
            f"{SIMULATION_FORMAT}; upgrade gbc-cli"
        )
    return next((known for known in get_args(Values) if known == values), None)
