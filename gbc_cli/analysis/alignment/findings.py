"""What `align` has found, as config values, as JSON and as words."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from gbc_cli.analysis.alignment.pose.verdict import Finding, Status

# Under geometry.detector, in the order of a pose, with the name and unit that each is reported in.
PARAMETERS = {
    "offset.horizontal": ("horizontal offset", "px"),
    "offset.vertical": ("vertical offset", "px"),
    "roll": ("roll", "deg"),
    "pitch": ("pitch", "deg"),
    "yaw": ("yaw", "deg"),
}
# Under geometry, with the flip of the images that cannot be told from it.
DIRECTIONS = {
    "reverse_rotation": ("rotation", "left to right"),
    "reverse_travel": ("travel", "top to bottom"),
}


@dataclass(frozen=True)
class Reversal:
    """The finding on one direction. `value` is what its `geometry.reverse_*` key should be."""

    status: Status
    value: bool


@dataclass(frozen=True)
class Movement:
    """The finding on the displacements of single views."""

    status: Status
    pixels: float | None = None  # by which the views' images were off, r.m.s.


@dataclass(frozen=True)
class Findings:
    """Everything that `align` has estimated of a scan's geometry."""

    detector: dict[str, Finding]  # in pixels and degrees, by key under geometry.detector
    senses: dict[str, Reversal]  # the directions of rotation and travel, by key under geometry
    distance: Finding  # from the source to the axis, in mm
    motion: Movement
    pairs: int  # of conjugate rays
    mismatch: float  # their mean difference, over their mean line integral
    circle: bool
    angle_step: Finding | None  # in degrees, of a circle that turns steadily

    @property
    def source_to_axis(self) -> float | None:
        """The distance in mm, if one fits better than the configured one."""
        return self.distance.estimate if self.distance.status == "corrected" else None

    @property
    def settings(self) -> dict[str, object]:
        """The corrections of the detector and the directions, as YAML values by dotted key."""
        settings: dict[str, object] = {
            f"geometry.detector.{key}": format_setting(self.detector[key], PARAMETERS[key][1])
            for key in _corrected_keys(self.detector)
        }
        return settings | {
            f"geometry.{k}": self.senses[k].value for k in _corrected_keys(self.senses)
        }

    def as_json(self) -> dict[str, Any]:
        return {
            "version": 1,
            **{
                key.removeprefix("offset."): _as_json(self.detector[key], unit)
                for key, (_, unit) in PARAMETERS.items()
            },
            **{key: asdict(reversal) for key, reversal in self.senses.items()},
            "source_to_axis": self.source_to_axis,
            "angle_step": self.angle_step and _as_json(self.angle_step, "deg"),
            "motion": asdict(self.motion),
            "pairs": self.pairs,
            "mismatch": self.mismatch if self.pairs else None,
        }

    def summary(self) -> list[tuple[str, str]]:
        rows = [
            (name, self._describe(self.detector[key], unit))
            for key, (name, unit) in PARAMETERS.items()
        ]
        agrees = self.distance.status == "confirmed"
        distance = "as configured" if agrees else self._describe(self.distance, "mm")
        rows.append(("source to axis", distance))
        if self.angle_step:
            rows.append(("angle step", self._describe(self.angle_step, "deg")))
        for key, reversal in self.senses.items():
            words = {
                "corrected": f"the other way: geometry.{key} must be {str(reversal.value).lower()}",
                "confirmed": "as configured",
                "undetermined": "not determined; left as configured",
            }
            if not (self.circle and key == "reverse_travel"):
                rows.append((f"direction of {DIRECTIONS[key][0]}", words[reversal.status]))
        words = {
            "corrected": f"{self.motion.pixels or 0:.2f} px r.m.s.; corrected view by view",
            "confirmed": "none to correct",
            "undetermined": self._unknown,
        }
        mismatch = f"{100 * self.mismatch:.1f} % over {self.pairs} pairs of conjugate rays"
        if not self.pairs:
            mismatch = "unknown, since too few conjugate rays pass through the sample"
        return [*rows, ("motion", words[self.motion.status]), ("mismatch", mismatch)]

    def captions(self) -> list[str]:
        """The picture's captions: before and, if anything is corrected, after."""
        changes = [
            f"{PARAMETERS[key][0]} {self.detector[key].value:z.2f} {PARAMETERS[key][1]}"
            for key in _corrected_keys(self.detector)
        ]
        changes += [f"{DIRECTIONS[key][0]} reversed" for key in _corrected_keys(self.senses)]
        if self.angle_step and self.angle_step.status == "corrected":
            changes.append(f"angle step {self.angle_step.value:.5g} deg")
        if self.source_to_axis:
            changes.append(f"source to axis {self.source_to_axis:.4g} mm")
        if self.motion.status == "corrected":
            changes.append("each view displaced")
        if not changes:
            return ["As configured: nothing is corrected"]
        return ["Before: as configured", f"After: {', '.join(changes)}"]

    @property
    def _unknown(self) -> str:
        return "not determined by this circle" if self.circle else "not determined"

    def _describe(self, finding: Finding, unit: str) -> str:
        configured = f"{finding.configured:.5g} {unit}"
        if finding.status == "undetermined":
            return f"{self._unknown}; left at {configured}"
        decimals = _decimals(finding)
        estimate = f"{finding.estimate:z.{decimals}f} ± {finding.uncertainty:.{decimals}f} {unit}"
        fates = {"corrected": "corrected from", "contradicted": "NOT corrected from"}
        return f"{estimate}; {fates.get(finding.status, 'left at')} {configured}"


def format_setting(finding: Finding, unit: str) -> str:
    """Format a finding's value for a config, with its unit."""
    if finding.status == "corrected":
        return f"{finding.estimate:z.{_decimals(finding)}f} {unit}"
    return f"{finding.configured:.9g} {unit}"


def _corrected_keys(findings: dict[str, Finding] | dict[str, Reversal]) -> list[str]:
    return [key for key, finding in findings.items() if finding.status == "corrected"]


def _decimals(finding: Finding) -> int:
    """The number of decimals that shows two figures of the uncertainty."""
    return max(0, 1 - math.floor(math.log10(finding.uncertainty)))


def _as_json(finding: Finding, unit: str) -> dict[str, Any]:
    fields = {"value": finding.value, "unit": unit, **asdict(finding)}
    if finding.status == "undetermined":
        fields.update(estimate=None, uncertainty=None)
    return fields
