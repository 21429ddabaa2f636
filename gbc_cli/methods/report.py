"""What a method tells the user about a scan's geometry."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gbc_cli.geometry.support import Support

Summary = list[tuple[str, str]]  # lines of a label and a text, as the commands print them


@dataclass(frozen=True)
class Report:
    """A method's account of a scan, known before any frame is read."""

    name: str  # as `reconstruction.method` has it
    field_of_view: Support  # where the measured rays determine the values
    sufficient_views: int  # an estimate of how many the voxel size calls for
    summary: Summary = field(default_factory=list)
    values: Mapping[str, float] = field(default_factory=dict)  # for --json, in mm and degrees
    warnings: Sequence[str] = ()  # about what in the geometry will spoil the result
    most_passes: int = 0  # of iteration


def relative_residual(measured: float, unexplained: float) -> float:
    """The norm of a residual over that of the measured line integrals, given both squared."""
    return math.sqrt(unexplained / (measured or 1))
