"""The `plan` section."""

from typing import Literal

from pydantic import Field

from gbc_cli.config.fields import ConfigPath, Duration, PositiveLength, Section
from gbc_cli.config.geometry import MOST_VIEWS


class Plan(Section):
    sample_diameter: PositiveLength | None = None
    """The sample's width. By default the phantom's or the volume's, or the widest that fits."""
    sample_height: PositiveLength | None = None
    """The height of the part to reconstruct. By default that of the phantom or the volume."""
    views: int | None = Field(None, ge=1, le=MOST_VIEWS)
    """The number of views. By default geometry.trajectory.views, or else enough."""
    view_time: Duration | None = None
    """The time for each view with its move, such as '1.5 s', which gives the scan's duration."""
    max_lift: PositiveLength | None = None
    """The most that the lift can travel. A plan that would need more uses a narrower cone."""
    sweeps: int = Field(1, ge=1, le=10_000)
    """Go up and down in this many sweeps that each fill the cylinder, for time windows."""
    moves: Literal["sample", "source"] | None = None
    """What the table is to drive. By default geometry.table.moves, or else the source."""
    table: ConfigPath | None = None
    """The file to write. By default geometry.table or geometry.vectors, or else plan.csv."""
    figure: ConfigPath | None = None
    """A .png, .pdf or .svg file. By default a PNG beside the table."""
