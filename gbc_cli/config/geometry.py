"""The `geometry` section."""

import math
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


class Offset(Section):
    horizontal: DetectorShift = Shift()
    """The shift towards higher columns; a length, or pixels as in '3 px'."""
    vertical: DetectorShift = Shift()
    """The shift towards row 0, which is up."""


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
    """The pitch of the pixels at the detector: one length, or [row pitch, column pitch]."""
    shape: tuple[AxisLength, AxisLength] | None = None
    """[rows, columns]. Needed only where there are no frames yet: by simulate and plan."""

    def straight(self) -> "Detector":
        """A copy with no offset or tilt, whatever a file's metadata may say."""
        centred = Offset(horizontal=Shift(), vertical=Shift())
        return self.model_copy(update={"offset": centred, "roll": 0.0, "pitch": 0.0, "yaw": 0.0})


class TextFile(Section):
    path: ConfigPath
    """The file."""
    encoding: str | None = None
    """The text encoding, such as utf-8 or cp1252. By default detected."""
    delimiter: str | None = None
    """What separates the columns. By default detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default detected."""
    sort_by: str | int | None = None
    """The column of frame numbers by which to sort the rows, or none to take them as listed."""

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return value if isinstance(value, dict | TextFile) else {"path": value}


class Table(TextFile):
    moves: Literal["sample", "source"] | None = None
    """What the table logs; the sample reverses both signs. By default as it says, or the source."""
    angle_column: str | int | None = None
    """The angle's column: a name, or a number from 1. By default found by its usual names."""
    height_column: str | int | None = None
    """The height's column, given in the same way; none for a circle."""
    angle_unit: str | None = None
    """The unit of the angles, deg or rad. By default the header's unit, or else degrees."""
    height_unit: str | None = None
    """The unit of the heights. By default the header's unit, or else millimetres."""
    ignore_sideways: bool = False
    """Columns such as x and y may vary, since they only keep the sample on the axis."""


class Trajectory(Section):
    kind: Literal["low_discrepancy", "helix", "sphere", "circle"] = "low_discrepancy"
    """The paper's sequence, a helix (by default space-filling), an even sphere, or circles."""
    views: int | None = Field(None, ge=1, le=MOST_VIEWS)
    """The number of views, or those of each circle. By default the frames', or else enough."""
    height: PositiveLength | None = None
    """The source's travel. By default enough for the field of view to hold the object."""
    heights: tuple[Length, ...] = ()
    """For stacked circles: the source's height on each, in the order of the frames."""
    centre: Length = 0.0
    """The height of the middle of the scan."""
    start_angle: Angle = 0.0
    """The angle of the first view of a circle or a helix."""
    angle_step: Angle | None = None
    """The turn from one view of a helix or a circle to the next. By default an even spread."""
    height_step: Length | None = None
    """The rise from one view of a helix to the next; negative goes down."""

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        if self.heights and self.kind != "circle":
            raise ValueError("heights are those of stacked circles, and need kind: circle")
        return self


class Geometry(Section):
    source_to_axis: PositiveLength | None = None
    """The distance from the source to the rotation axis, along the central ray."""
    source_to_detector: PositiveLength | None = None
    """The distance from the source to the detector, along the central ray."""
    axis_tilt: Annotated[Angle, Field(gt=-math.pi / 2, lt=math.pi / 2)] = 0.0
    """For laminography: how far the top of the rotation axis leans away from the source."""
    detector: Detector = Detector()
    table: Table | None = None
    """A stage log with the angle and height of each view; angles alone make a circle."""
    trajectory: Trajectory | None = None
    """Source positions from a formula."""
    vectors: TextFile | None = None
    """A file of ASTRA cone_vec rows, in millimetres."""
    rtk: ConfigPath | None = None
    """An RTK geometry XML file."""
    rtk_origin: Literal["first_pixel", "middle"] | None = None
    """The point of the image that RTK's offsets lead to, where its file leaves that open."""
    rows: Range = Range()
    """The rows of the table, vectors or XML that go with the frames."""
    reverse_rotation: bool = False
    """The direction of rotation is opposite to what is logged."""
    reverse_travel: bool = False
    """The scanner lifts the other way from what is logged."""
    translations: Literal["under_rotation", "over_rotation", "ignore"] | None = None
    """Where the stages sit that a file logs as moving the sample sideways."""
    image_shifts: Literal["of_object", "to_apply", "ignore"] | None = None
    """Whether a file's image shifts say how far the object moved, or would move it back."""
    motion: ConfigPath | None = None
    """Each view's own displacement, in a file from gbc align."""

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        given = [key for key in ("vectors", "table", "trajectory", "rtk") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if self.axis_tilt and (self.vectors or self.rtk):
            raise ValueError(f"axis_tilt cannot be added to {given[0]}, which holds the whole pose")
        return self
