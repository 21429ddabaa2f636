"""What `gbc evaluate` returns, and its limits."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gbc_cli.config.evaluation import Limits
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.base import Rows
from gbc_cli.version import __version__

log = logging.getLogger(__name__)

REPORT_VERSION = 1

_ERRORS = ("err_1", "err_inf", "err_dc", "rmse", "psnr")
_QUALITIES = ("noise", "resolution", "mismatch")
_UNITS = {"psnr": " dB", "resolution": " mm", "mismatch": ""}
_MOST_LISTED = 20


@dataclass(frozen=True)
class Evaluation:
    """Against a reference."""

    tomogram: Path
    reference: Path | None  # None stands for the simulated phantom
    box: dict[str, float]
    support: dict[str, float] | None
    failures: list[str]
    report: Path | None = None
    figure: Path | None = None

    @property
    def metrics(self) -> dict[str, Any]:
        """The report."""
        return {
            **_strict(self.box),
            "support": self.support and _strict(self.support),
            "reference": self.reference and str(self.reference),
            **_ending(self),
        }

    @property
    def title(self) -> str:
        return _title(self.tomogram, self.box)

    def summary(self) -> Rows:
        rows = [("reference", str(self.reference or "the simulated phantom"))]
        for name, value in self.box.items():
            inside = self.support and f" ({_shown(name, self.support[name])} in the support)"
            rows.append((name, _shown(name, value) + (inside or "")))
        return _among_files(self, rows)


@dataclass(frozen=True)
class Quality:
    """With no reference. Frames are numbered among all the projections, from 0."""

    tomogram: Path
    part: Grid
    noise: float
    streaks_removed: bool
    resolution: float
    correlation: dict[str, list[float]]
    frames: list[int]
    mismatch: list[float]
    outliers: list[int]
    dropped: list[int]
    refined: bool
    failures: list[str] = field(default_factory=list)
    report: Path | None = None
    figure: Path | None = None

    @property
    def scores(self) -> dict[str, float]:
        """What the limits apply to."""
        dropped = set(self.dropped)
        views = zip(self.frames, self.mismatch, strict=True)
        worst = max(value for frame, value in views if frame not in dropped)
        return {"noise": self.noise, "resolution": self.resolution, "mismatch": worst}

    @property
    def metrics(self) -> dict[str, Any]:
        """The report."""
        part = self.part
        names = ("streaks_removed", "refined", "outliers", "dropped", "frames", "mismatch")
        return {
            **_strict({"noise": self.noise, "resolution": self.resolution}),
            "voxel_size": part.spacing[0],
            "part": {"shape": list(part.shape), "centre": (part.centre.round(9) + 0).tolist()},
            **{name: getattr(self, name) for name in names},
            "correlation": self.correlation,
            **_ending(self),
        }

    @property
    def title(self) -> str:
        return _title(self.tomogram, self.scores)

    def summary(self) -> Rows:
        part, voxels = self.part, self.resolution / self.part.spacing[0]
        resolution = f"{_shown('resolution', self.resolution)}, a period of {voxels:.3g} voxels"
        resolution += ", which is as fine as they allow" * (voxels < 2.001)
        streaks = ", with the streaks of the halves" * (not self.streaks_removed)
        typical = sorted(self.mismatch)[len(self.mismatch) // 2]
        listed = ", ".join(map(str, self.outliers[:_MOST_LISTED]))
        listed += f" and {len(self.outliers) - _MOST_LISTED} more" * (
            len(self.outliers) > _MOST_LISTED
        )
        centre = "z {:.5g}, y {:.5g}, x {:.5g} mm".format(*part.centre.round(9) + 0)
        rows = [
            ("reference", "none; the scan is judged by two halves of its views"),
            ("part", "{} × {} × {} voxels about ".format(*part.shape) + centre),
            ("noise", _shown("noise", self.noise) + streaks),
            ("resolution", resolution if math.isfinite(voxels) else "none: the halves differ"),
            ("mismatch", f"typically {typical:.3g}, at most {self.scores['mismatch']:.3g}"),
            ("frames that stand out", listed or "none"),
        ]
        before = ("refinement", "these figures are the direct reconstruction's, from before it")
        return _among_files(self, rows + [before] * self.refined)


def check_limits(limits: Limits, *, comparing: bool, has_reference: bool) -> None:
    """None goes unchecked in silence, but one config may hold those of both ways to evaluate."""
    errors, qualities = (
        " and ".join(f"evaluation.limits.{n}" for n in names if getattr(limits, n) is not None)
        for names in (_ERRORS, _QUALITIES)
    )
    if errors and not has_reference:
        raise InputError(
            f"{errors} cannot apply, since this scan has no reference; set evaluation.reference, "
            "or limit noise, resolution or mismatch instead"
        )
    if comparing and qualities and not errors:
        raise InputError(f"{qualities} cannot apply to a comparison; pass --no-reference")
    if others := qualities if comparing else errors:
        way = "with" if comparing else "without"
        log.warning("not checking %s, which evaluate does %s --no-reference", others, way)


def failures(limits: Limits, scores: Mapping[str, float], where: str = "") -> list[str]:
    return [
        f"{name} is {_shown(name, value)}{where}, and its limit is {_shown(name, limit)}"
        for name, value in scores.items()
        if (limit := getattr(limits, name)) is not None
        and not (value >= limit if name == "psnr" else value <= limit)  # so that NaN fails
    ]


def _strict(values: Mapping[str, float]) -> dict[str, float | None]:
    """JSON has no infinity or NaN, so those become null."""
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _ending(result: Evaluation | Quality) -> dict[str, Any]:
    return {
        "failures": result.failures,
        "tomogram": str(result.tomogram),
        "format_version": REPORT_VERSION,
        "program_version": __version__,
    }


def _among_files(result: Evaluation | Quality, rows: Rows) -> Rows:
    files = (("report", result.report), ("figure", result.figure))
    written = [(name, str(path)) for name, path in files if path]
    return [("tomogram", str(result.tomogram)), *rows, *written]


def _title(tomogram: Path, scores: Mapping[str, float]) -> str:
    shown = "     ".join(f"{name} {_shown(name, value)}" for name, value in scores.items())
    return f"{tomogram.name}\n{shown}"


def _shown(name: str, value: float) -> str:
    return f"{value:.4g}{_UNITS.get(name, ' /mm')}"
