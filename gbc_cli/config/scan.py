"""The sections that describe a scan: `projections`, `corrections` and `geometry`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gbc_cli.config.fields import (
    Angle,
    AxisLength,
    ConfigPath,
    DetectorShift,
    Length,
    PositiveLength,
    Range,
    Section,
    Shift,
)

MOST_VIEWS = 10_000_000

Values = Literal["counts", "transmission", "line_integrals"]


class Crop(Section):
    rows: tuple[int, int] | None = None
    """The first stored row to keep, and one past the last."""
    columns: tuple[int, int] | None = None
    """The first stored column to keep, and one past the last."""


class Projections(Section):
    path: ConfigPath | None = None
    """An HDF5, TIFF, MetaImage or netCDF file, a folder, or a glob."""
    dataset: str | None = None
    """The frames inside an HDF5 file; not needed for a known layout."""
    values: Values | None = None
    """What the frames hold. By default what the file states, or else counts."""
    flats: ConfigPath | None = None
    """Open-beam frames: a file, a folder or a glob."""
    flats_after: ConfigPath | None = None
    """Open-beam frames from after the scan. Each view then gets a blend of the two sets."""
    darks: ConfigPath | None = None
    """Frames taken with the beam off."""
    open_beam: float | None = Field(None, gt=0)
    """The counts of an unattenuated pixel, for a scan without flats."""
    views: Range = Range()
    """The views to use, of the frames and the geometry alike."""
    flip_rows: bool | None = None
    """The stored image is upside down, compared with the one that the geometry describes."""
    flip_columns: bool | None = None
    """The stored image is mirrored left to right. Both default to what the file states."""
    transpose: bool = False
    """After those flips, rows and columns are exchanged."""
    crop: Crop = Crop()
    """The part of each stored image to use."""
    binning: int = Field(1, ge=1, le=64)
    """Average squares of this many pixels a side."""


class Corrections(Section):
    bad_pixels: bool = True
    """Find dead and hot pixels in the flats and darks, and fill them from their neighbours."""
    saturation: float | None = Field(None, gt=0)
    """Counts at or above this are repaired. By default the largest value of an integer type."""
    min_transmission: float = Field(1e-5, gt=0, lt=1)
    """The floor under the logarithm."""
    drift: bool = False
    """Rescale each view so that the air at the detector's sides has a transmission of 1."""
    zingers: float | None = Field(None, gt=0)
    """Repair a pixel whose transmission exceeds that of its neighbours by this much, e.g. 0.1."""
    beam_hardening: tuple[float, ...] = Field((), max_length=8)
    """Coefficients c1, c2, ... that replace each line integral p by c1 p + c2 p^2 + ..."""
    drop_unusable: bool = True
    """Leave out blank and unusable frames."""


class Offset(Section):
    horizontal: DetectorShift = Shift()
    """Towards higher columns; a length, or pixels as in '3 px'."""
    vertical: DetectorShift = Shift()
    """Towards row 0, which is up."""


class Alignment(Section):
    offset: Offset = Offset()
    """How far the detector's centre is from where the geometry puts it."""
    roll: Angle = 0.0
    """A turn in the detector's plane; positive lifts the side with the highest column."""
    pitch: Angle = 0.0
    """A tilt about the middle row; positive moves the top away from the source."""
    yaw: Angle = 0.0
    """A tilt about the middle column; positive moves the highest column away from the source."""


def _one_or_pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


class Detector(Alignment):
    pixel_size: (
        Annotated[tuple[PositiveLength, PositiveLength], BeforeValidator(_one_or_pair)] | None
    ) = None
    """One length, or [row pitch, column pitch]."""
    shape: tuple[AxisLength, AxisLength] | None = None
    """[rows, columns]. Needed only where there are no frames yet: by simulate and plan."""


class TextFile(Section):
    path: ConfigPath
    """The file."""
    encoding: str | None = None
    """Such as utf-8 or cp1252. By default detected."""
    delimiter: str | None = None
    """What separates the columns. By default detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default detected."""

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return value if isinstance(value, dict | TextFile) else {"path": value}


class Table(TextFile):
    moves: Literal["sample", "source"] = "source"
    """What the table logs. For a stage that moves the sample, both signs are reversed."""
    angle_column: str | int | None = None
    """A name, or a number counting from 1. By default found by its usual names."""
    height_column: str | int | None = None
    """The same for the height."""
    angle_unit: str | None = None
    """deg or rad. By default the header's unit, or else degrees."""
    height_unit: str | None = None
    """By default the header's unit, or else millimetres."""


class Trajectory(Section):
    kind: Literal["low_discrepancy", "helix", "sphere"] = "low_discrepancy"
    """The paper's sequence, the space-filling low-pitch helix, or an even sphere."""
    views: int | None = Field(None, ge=1, le=MOST_VIEWS)
    """By default the sufficiency estimate."""
    height: PositiveLength | None = None
    """Of the source cylinder. By default enough for the support to hold the object."""
    centre: Length = 0.0
    """The height of the middle of the scan."""
    angle_step: Angle | None = None
    """Between the views of a helix. By default such that the sources are evenly spread."""
    height_step: Length | None = None
    """Between the views of a helix."""


class Geometry(Section):
    source_to_axis: PositiveLength | None = None
    """The radius of the source cylinder."""
    source_to_detector: PositiveLength | None = None
    """Along the central ray."""
    detector: Detector = Detector()
    table: Table | None = None
    """A stage log with the angle and height of each view."""
    trajectory: Trajectory | None = None
    """Source positions from a formula."""
    vectors: TextFile | None = None
    """A file of ASTRA cone_vec rows, in millimetres."""
    rtk: ConfigPath | None = None
    """An RTK geometry XML file."""
    rows: Range = Range()
    """The rows of the table, vectors or XML that go with the frames."""
    reverse_rotation: bool = False
    """The scanner turns the other way from what is logged."""
    reverse_travel: bool = False
    """The scanner lifts the other way from what is logged."""

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        given = [key for key in ("vectors", "table", "trajectory", "rtk") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        return self
