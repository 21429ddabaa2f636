"""What `gbc plan` returns and prints."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.commands.planning.alternatives import KINDS, Option
from gbc_cli.commands.planning.table import find_stage_positions
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.methods.report import Summary
from gbc_cli.text.units import format_bytes, format_seconds


@dataclass(frozen=True)
class Travel:
    """How the stage moves from the first view to the last. Lengths are in mm."""

    lift: float  # from the lowest view to the highest
    lift_travel: float  # up and down together
    turns: float  # in both directions together
    pitch: float | None  # this and the next are None unless the stage turns steadily
    views_per_turn: float | None

    @classmethod
    def of(cls, views: Views) -> "Travel":
        angles, heights = find_stage_positions(views)
        steps = np.diff(angles)
        lift, turns = float(np.ptp(heights)), float(np.abs(steps).sum()) / math.tau
        is_steady = turns > 0 and np.allclose(steps, steps[0])
        return cls(
            lift=lift,
            lift_travel=float(np.abs(np.diff(heights)).sum()),
            turns=turns,
            pitch=lift / turns if is_steady else None,
            views_per_turn=len(steps) / turns if is_steady else None,
        )


@dataclass(frozen=True, eq=False)
class ScanPlan:
    """The result of `plan`. Lengths are in millimetres, and times in seconds."""

    locus: Cylinder | Sphere
    sample: Support
    views: Views  # in the order in which to take them
    views_needed: int
    voxel_size: float
    table: Path
    figure: Path
    warnings: list[str]
    method: str  # that `reconstruct` will choose
    field_of_view: Support
    moves: str | None  # what the table drives; None for vectors
    view_time: float | None
    vertical_angle: float | None  # in degrees: the setting to reconstruct with, if there is one
    sweeps: int
    shortest_window: int | None  # in views, of whole sweeps
    comparison: list[Option] = field(default_factory=list)  # this scan first

    @cached_property
    def travel(self) -> Travel:
        return Travel.of(self.views)

    def as_json(self) -> dict[str, Any]:
        """What --json prints. Sizes are in bytes, and `shape` is of the whole field of view."""
        return {
            "method": self.method,
            "sample_diameter": 2 * self.sample.radius,
            "sample_height": self.sample.height,
            "source_radius": self.locus.radius,
            **asdict(self.travel),
            "moves": self.moves,
            "duration": self._duration(len(self.views)),
            "vertical_angle": self.vertical_angle,
            "sweeps": self.sweeps,
            "shortest_window": self.shortest_window,
            "extra_travel": self._extra_travel,
            "support_radius": self.field_of_view.radius,
            "support_height": self.field_of_view.height,
            "views": len(self.views),
            "sufficient_views": self.views_needed,
            "voxel_size": self.voxel_size,
            "shape": self._shape,
            "projection_bytes": self._projection_bytes,
            "comparison": [
                asdict(option) | {"duration": self._duration(option.views)}
                for option in self.comparison
            ],
            "table": str(self.table),
            "figure": str(self.figure),
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        """The lines that the command prints, each as a label and a text."""
        sample, shape, count = self.sample, self._shape, len(self.views)
        counts, floats = format_bytes(self._projection_bytes), format_bytes(4 * math.prod(shape))
        return [
            ("sample", f"diameter {2 * sample.radius:.5g} mm, height {sample.height:.5g} mm"),
            *self._describe_field(),
            *self._describe_travel(),
            ("views needed", f"{self.views_needed}, for voxels of {self.voxel_size:.4g} mm"),
            ("views planned", f"{count}{self._describe_time(count)}"),
            *self._describe_windows(),
            ("projection data", f"{counts} as 16-bit counts"),
            ("whole field of view", "{} × {} × {} voxels, {} as float32".format(*shape, floats)),
            *self._compare(),
            ("table", f"{self.table}, which moves the {self.moves or 'source'}"),
            ("figure", str(self.figure)),
        ]

    @property
    def _shape(self) -> list[int]:
        return [math.ceil(side / self.voxel_size - 1e-6) for side in self.field_of_view.extent]

    @property
    def _projection_bytes(self) -> int:
        return 2 * len(self.views) * math.prod(self.views.shape)

    @property
    def _extra_travel(self) -> float:
        """How much farther the lift goes than in a single sweep."""
        return self.travel.lift_travel - self.travel.lift if self.sweeps > 1 else 0.0

    def _duration(self, views: int) -> float | None:
        return views * self.view_time if self.view_time else None

    def _describe_time(self, views: int) -> str:
        return f", in {format_seconds(views * self.view_time)}" if self.view_time else ""

    def _describe_field(self) -> Summary:
        if self.method == "gbc":
            return self.locus.summary()
        return [
            ("method", f"{self.method}, since these sources do not fill a cylinder"),
            ("field of view", self.field_of_view.describe()),
        ]

    def _describe_travel(self) -> Summary:
        if isinstance(self.locus, Sphere):
            return []
        travel, moves = self.travel, max(len(self.views) - 1, 1)
        rise, turn = travel.lift_travel / moves, 360 * travel.turns / moves
        lines = [
            ("travel", f"{travel.lift:.5g} mm of lift, {travel.turns:.1f} turns"),
            ("mean move", f"{rise:.4g} mm, {turn:.4g}°"),
        ]
        if travel.pitch is not None:
            lines.append(
                ("pitch", f"{travel.pitch:.4g} mm, {travel.views_per_turn:.5g} views a turn")
            )
        return lines

    def _describe_windows(self) -> Summary:
        if self.sweeps == 1:
            return []
        each, extra = len(self.views) // self.sweeps, self._extra_travel
        lines = [("sweeps", f"{self.sweeps} of {each} views, for {extra:.5g} mm of extra travel")]
        if views := self.shortest_window:
            voxel = self.voxel_size * self.views_needed / views
            enough = (
                f"{views} views{self._describe_time(views)}, enough for voxels of {voxel:.3g} mm"
            )
            lines += [
                ("shortest window", enough),
                (
                    "to reconstruct",
                    f"reconstruction.time_windows: {{views: {views}, step: {each}}}",
                ),
            ]
        return lines

    def _compare(self) -> Summary:
        if not self.comparison:
            return []
        texts = dict.fromkeys(KINDS, "cannot hold this sample")
        for option in self.comparison:
            texts[option.name] = (
                f"{option.views} views{self._describe_time(option.views)}, {option.lift:.4g} mm of "
                f"lift, {option.detector_used:.0%} of the detector; {option.remark}"
            )
        return [(f"as {kind}", text) for kind, text in texts.items()]
