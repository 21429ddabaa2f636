"""The result of aligning: as changes to a config, as JSON and as words."""

import logging
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.calibration.pose.pairs import TO_AXIS, pixels_a_unit
from gbc_cli.calibration.pose.search import Estimate
from gbc_cli.calibration.pose.verdict import Finding, Status, judge
from gbc_cli.config.geometry import Alignment, Geometry
from gbc_cli.config.schema import Config
from gbc_cli.geometry.grid import Triple
from gbc_cli.geometry.views import Views

log = logging.getLogger(__name__)

# Under geometry.detector, in the order of a pose, with the name and unit that each is reported in.
_PARAMETERS = {
    "offset.horizontal": ("horizontal offset", "px"),
    "offset.vertical": ("vertical offset", "px"),
    "roll": ("roll", "deg"),
    "pitch": ("pitch", "deg"),
    "yaw": ("yaw", "deg"),
}
# Under geometry, with the flip of the images that cannot be told from it.
_SENSES = {
    "reverse_rotation": ("rotation", "left to right"),
    "reverse_travel": ("travel", "top to bottom"),
}
_HARMFUL = 0.25  # pixels, by which a wrong distance must move the image to be worth a warning
_ASTRAY = 0.3  # a fit that changes that distance by more than this share has lost its way
_POOR = 0.1  # of the mismatch


@dataclass(frozen=True)
class Reversal:
    status: Status
    value: bool


@dataclass(frozen=True)
class Aligned:
    detector: dict[str, Finding]  # in pixels and degrees, by key under geometry.detector
    senses: dict[str, Reversal]  # by key under geometry
    source_to_axis: float | None  # in mm, if it fits better than the configured one; not applied
    pairs: int
    mismatch: float
    figure: Path | None = None
    centre: Triple | None = None  # of the volume, if it must follow a reversed travel

    @property
    def changes(self) -> dict[str, object]:
        """YAML values by dotted key, for what is corrected and nothing else."""
        changes: dict[str, object] = {
            f"geometry.detector.{key}": self._setting(key) for key in _corrected(self.detector)
        }
        if self.centre:
            changes["volume.centre"] = list(self.centre)
        return changes | {f"geometry.{k}": self.senses[k].value for k in _corrected(self.senses)}

    def applied_to(self, config: Config) -> Config:
        horizontal, vertical, roll, pitch, yaw = map(self._setting, _PARAMETERS)
        offset = {"horizontal": horizontal, "vertical": vertical}
        tilts = {"roll": roll, "pitch": pitch, "yaw": yaw}
        pose = Alignment.model_validate({"offset": offset, **tilts})
        update: dict[str, Any] = {key: sense.value for key, sense in self.senses.items()}
        update["detector"] = config.geometry.detector.model_copy(update=dict(pose))
        geometry = config.geometry.model_copy(update=update)
        volume = config.volume.model_copy(update={"centre": self.centre or config.volume.centre})
        return config.model_copy(update={"geometry": geometry, "volume": volume})

    def as_json(self) -> dict[str, Any]:
        return {
            "version": 1,
            **{
                key.removeprefix("offset."): _as_json(self.detector[key], unit)
                for key, (_, unit) in _PARAMETERS.items()
            },
            **{key: asdict(sense) for key, sense in self.senses.items()},
            "source_to_axis": self.source_to_axis,
            "pairs": self.pairs,
            "mismatch": self.mismatch,
            "changes": self.changes,
            "figure": self.figure and str(self.figure),
        }

    def summary(self) -> list[tuple[str, str]]:
        rows = [
            (name, _in_words(self.detector[key], unit)) for key, (name, unit) in _PARAMETERS.items()
        ]
        for key, sense in self.senses.items():
            words = {
                "corrected": f"the other way: geometry.{key} must be {str(sense.value).lower()}",
                "confirmed": "as configured",
                "undetermined": "not determined; left as configured",
            }
            rows.append((f"sense of {_SENSES[key][0]}", words[sense.status]))
        if better := self.source_to_axis:
            rows.append(
                ("source to axis", f"about {better:.4g} mm fits better; left as configured")
            )
        rows.append(
            ("mismatch", f"{100 * self.mismatch:.1f} % over {self.pairs} lines measured twice")
        )
        return rows + [("figure", str(self.figure))] * bool(self.figure)

    def captions(self) -> list[str]:
        """For the picture: before and, if anything is corrected, after."""
        changes = [
            f"{_PARAMETERS[key][0]} {self.detector[key].value:z.2f} {_PARAMETERS[key][1]}"
            for key in _corrected(self.detector)
        ]
        changes += [f"{_SENSES[key][0]} reversed" for key in _corrected(self.senses)]
        if not changes:
            return ["As configured: nothing is corrected"]
        return ["Before: as configured", f"After: {', '.join(changes)}"]

    def _setting(self, key: str) -> str:
        finding, unit = self.detector[key], _PARAMETERS[key][1]
        if finding.status == "corrected":
            return f"{finding.estimate:z.{_decimals(finding)}f} {unit}"
        return f"{finding.configured:.9g} {unit}"


def _corrected(findings: dict[str, Finding] | dict[str, Reversal]) -> list[str]:
    return [key for key, finding in findings.items() if finding.status == "corrected"]


def _decimals(finding: Finding) -> int:
    """Enough for two figures of the uncertainty."""
    return max(0, 1 - math.floor(math.log10(finding.uncertainty)))


def _as_json(finding: Finding, unit: str) -> dict[str, Any]:
    fields = {"value": finding.value, "unit": unit, **asdict(finding)}
    if finding.status == "undetermined":
        fields.update(estimate=None, uncertainty=None)
    return fields


def _in_words(finding: Finding, unit: str) -> str:
    configured = f"{finding.configured:.5g} {unit}"
    if finding.status == "undetermined":
        return f"not determined; left at {configured}"
    decimals = _decimals(finding)
    estimate = f"{finding.estimate:z.{decimals}f} ± {finding.uncertainty:.{decimals}f} {unit}"
    fate = "corrected from" if finding.status == "corrected" else "left at"
    return f"{estimate}; {fate} {configured}"


def report(estimates: list[Estimate], geometry: Geometry, configured: np.ndarray) -> Aligned:
    """Judge the first of the estimates. The others are the senses that fit as well."""
    best, fit = estimates[0], estimates[0].fit
    row, column = best.mounting.straight.pitch
    units = np.array([column, row, *np.radians([1, 1, 1]), 1])
    leverage = pixels_a_unit(best.mounting.motion(configured, best.pairs[:1000])) * units
    covariance = fit.covariance / np.outer(units, units)
    findings = judge(configured / units, fit.pose / units, covariance, leverage)

    # Any object with an outline settles the offset. Failing that, no finding is to be trusted.
    astray = abs(findings[TO_AXIS].value) > _ASTRAY
    trusted = findings[best.mounting.across].status != "undetermined" and not astray
    if not trusted:
        findings = [finding.withdrawn() for finding in findings]
        log.warning(
            "no pose makes the facing views agree, so nothing is aligned. If the sample shows in "
            "the frames, check that the geometry's rows are in the frames' order, that its units "
            "and distances are right, and projections.transpose"
        )
    elif fit.mismatch > _POOR:
        log.warning(
            "facing views still differ by %.0f %%. Unless the frames are that noisy, the beam "
            "flickered (see corrections.drift), the sample moved or the geometry has another fault",
            100 * fit.mismatch,
        )
    return Aligned(
        dict(zip(_PARAMETERS, findings[:TO_AXIS], strict=True)),
        {
            key: _reversal(key, geometry, [each.sense[index] for each in estimates], trusted)
            for index, key in enumerate(_SENSES)
        },
        _better_distance(best.mounting.straight, findings[TO_AXIS], leverage[TO_AXIS]),
        fit.pairs,
        fit.mismatch,
    )


def _reversal(key: str, geometry: Geometry, fitting: list[bool], trusted: bool) -> Reversal:
    """`fitting` says, for each estimate that fits, whether it reverses the configured sense."""
    configured = getattr(geometry, key)
    if not (trusted and fitting[0]):
        return Reversal("confirmed" if trusted and not any(fitting) else "undetermined", configured)
    log.warning(
        "the %s is the other way from what is configured, or else the images are mirrored "
        "%s. No projections can tell which: the two tomograms are mirror images. If the "
        "handedness matters, check it on a known object",
        *_SENSES[key],
    )
    return Reversal("corrected", not configured)


def _better_distance(views: Views, error: Finding, leverage: float) -> float | None:
    if abs(error.value) * leverage < _HARMFUL:
        return None
    configured = float(np.median(np.hypot(*views.source[:, :2].T)))
    log.warning(
        "the magnification is %.1f %% too %s: source_to_axis fits best at about %.4g mm, unless "
        "source_to_detector, the pixel size or the heights are off instead. That sets the "
        "tomogram's scale, so it is not changed",
        100 * abs(error.value),
        "high" if error.value > 0 else "low",
        better := configured * (1 + error.value),
    )
    return better
