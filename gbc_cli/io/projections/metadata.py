"""The geometry in the metadata of a file of projections."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gbc_cli.errors import InputError

T = TypeVar("T")
Pitch = tuple[float, float]  # between rows, between columns


class AmbiguousMetadata(InputError):
    """An error that stands for a value which a file leaves unclear, until that is needed."""


def require_unambiguous(value: T | AmbiguousMetadata) -> T:
    """Return the value, or raise the error that stands for it."""
    if isinstance(value, AmbiguousMetadata):
        raise value
    return value


@dataclass(frozen=True)
class OffCentre:
    """A field that puts the central ray away from the middle of the stored image."""

    field: str
    axis: int  # 0 down the rows, 1 along the columns
    # For each way in which the field may be meant, the pixels from the middle to the ray.
    readings: dict[str, float]
    required: bool = True  # false if a config without the offset only earns a warning


@dataclass(frozen=True, eq=False)
class Moves:
    """A move for each projection: `pairs` is [projection, axis], or one row for all."""

    field: str
    pairs: np.ndarray | AmbiguousMetadata
    meaning: str | None = None  # the default of the key that says how to apply them, if any


@dataclass(frozen=True)
class Placement:
    """Where an image lies on RTK's detector: its first pixel and pitch in mm, and its axes."""

    origin: tuple[float, float]
    pitch: Pitch | AmbiguousMetadata
    directions: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class GeometryMetadata:
    """The geometry that a file states, in millimetres and radians.

    `vectors` is [projection, 12]. `angles` and `heights` are the source's, one per projection.
    """

    vectors: np.ndarray | None = None
    angles: np.ndarray | AmbiguousMetadata | None = None
    heights: np.ndarray | AmbiguousMetadata | None = None
    source_to_axis: float | AmbiguousMetadata | None = None
    axis_to_detector: float | AmbiguousMetadata | None = None
    pitch: Pitch | AmbiguousMetadata | None = None
    pitch_at_sample: tuple[str, Pitch] | None = None  # with the field that states it
    flip_rows: bool = False
    flip_columns: bool = False
    turned: str | None = None  # what says that the image is mirrored or sideways in another way
    tilted: str | None = None  # what says that the detector or the axis is not upright
    off_centre: tuple[OffCentre, ...] = ()
    translations: Moves | None = None  # of the sample: to the right, and along the beam
    shifts: Moves | None = None  # of the image, in columns and rows
    # Away from their places on the trajectory: to the right, up, and along the beam.
    source_travel: Moves | None = None
    detector_travel: Moves | None = None
    unmodelled: str | None = None  # a message about a motion that only vectors can describe
    placement: Placement | None = None


def decode_orientation(path: object, orientation: int) -> GeometryMetadata:
    """Turn the Orientation tag of TIFF, which Exif shares, into flips."""
    turned = f"{path} has the orientation {orientation}, which exchanges its rows and columns"
    return GeometryMetadata(
        flip_rows=orientation in (3, 4, 6, 7),
        flip_columns=orientation in (2, 3, 7, 8),
        turned=turned if orientation in (5, 6, 7, 8) else None,
    )
