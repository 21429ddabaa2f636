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
from gbc_cli.methods.report import Summary
from gbc_cli.version import __version__

log = logging.getLogger(__name__)

REPORT_VERSION = 1

_ERRORS = ("err_1", "err_inf", "err_dc", "rmse", "psnr")
_QUALITIES = ("noise", "resolution", "mismatch")
_UNITS = {"psnr": " dB", "resolution": " mm", "mismatch": ""}
_EXPLAINED = {
    "err_1": "mean absolute error",
    "err_inf": "largest error",
    "err_dc": "error of the mean",
}
_MOST_LISTED = 20


@dataclass(frozen=True)
class Evaluation:
    """A tomogram's errors against a reference, in 1/mm."""

    tomogram: Path
    reference: Path | None  # None stands for the simulated phantom
    box: dict[str, float]  # over all the voxels
    support: dict[str, float] | None  # over those in the field of view
    failures: list[str]
    report: Path | None = None
    figure: Path | None = None

    @property
    def metrics(self) -> dict[str, Any]:
        """The report, as it is written to JSON."""
        return {
            **_finite_or_null(self.box),
            "support": self.support and _finite_or_null(self.support),
            "reference": self.reference and str(self.reference),
            **_report_footer(self),
        }

    @property
    def title(self) -> str:
        return _title(self.tomogram, self.box)

    def summary(self) -> Summary:
        rows = [("reference", str(self.reference or "the simulated phantom"))]
        for name, value in self.box.items():
            words = _format(name, value)
            if self.support:
                words += f" ({_format(name, self.support[name])} in the field of view)"
            rows.append((_label(name), words))
        return _with_files(self, rows)


@dataclass(frozen=True)
class Quality:
    """A scan's noise and resolution, judged with no reference.

    Frames are numbered among all the projections, from 0.
    """

    tomogram: Path
    part: Grid  # where the noise and the resolution were measured
    noise: float  # a standard deviation, in 1/mm
    streaks_removed: bool  # from the noise
    resolution: float  # a period, in mm
    correlation: dict[str, list[float]]  # the Fourier shell correlation of two halves of the views
    frames: list[int]
    mismatch: list[float]  # of each frame with the tomogram, as an r.m.s. line integral
    outliers: list[int]
    dropped: list[int]
    refined: bool
    failures: list[str] = field(default_factory=list)
    report: Path | None = None
    figure: Path | None = None
    iterated: bool = False  # the halves were reconstructed by the iterative method
    # What is wrong with the geometry. If anything is, the resolution is infinite.
    geometry_faults: list[str] = field(default_factory=list)
    disagreeing: float | None = (
        None  # the share of conjugate rays, if too many do for no known cause
    )

    @property
    def scores(self) -> dict[str, float]:
        """The numbers that the limits apply to."""
        dropped = set(self.dropped)
        views = zip(self.frames, self.mismatch, strict=True)
        worst = max(value for frame, value in views if frame not in dropped)
        return {"noise": self.noise, "resolution": self.resolution, "mismatch": worst}

    @property
    def metrics(self) -> dict[str, Any]:
        """The report, as it is written to JSON."""
        part = self.part
        names = ("streaks_removed", "refined", "outliers", "dropped", "frames", "mismatch")
        return {
            **_finite_or_null({"noise": self.noise, "resolution": self.resolution}),
            "geometry_faults": self.geometry_faults,
            "disagreeing": self.disagreeing,
            "voxel_size": part.spacing[0],
            "part": {"shape": list(part.shape), "centre": (part.centre.round(9) + 0).tolist()},
            **{name: getattr(self, name) for name in names},
            "correlation": self.correlation,
            **_report_footer(self),
        }

    @property
    def title(self) -> str:
        if self.geometry_faults:
            return f"{self.tomogram.name}\ngeometry {self._describe_geometry()}"
        return _title(self.tomogram, self.scores)

    def summary(self) -> Summary:
        part = self.part
        streaks = "" if self.streaks_removed else ", with the streaks of the halves"
        typical = sorted(self.mismatch)[len(self.mismatch) // 2]
        listed = ", ".join(map(str, self.outliers[:_MOST_LISTED]))
        if len(self.outliers) > _MOST_LISTED:
            listed += f" and {len(self.outliers) - _MOST_LISTED} more"
        centre = "z {:.5g}, y {:.5g}, x {:.5g} mm".format(*part.centre.round(9) + 0)
        rows = [
            ("reference", "none; the scan is judged by two halves of its views"),
            ("geometry", self._describe_geometry()),
            ("part", "{} × {} × {} voxels about ".format(*part.shape) + centre),
            ("noise", _format("noise", self.noise) + streaks),
            ("resolution", self._describe_resolution()),
            ("mismatch", f"typically {typical:.3g}, at most {self.scores['mismatch']:.3g}"),
            ("frames that stand out", listed or "none"),
        ]
        if self.refined:
            rows.append(("refinement", "these numbers are the direct reconstruction's, before it"))
        return _with_files(self, rows)

    def _describe_geometry(self) -> str:
        if self.geometry_faults:
            return f"wrong: {' and '.join(self.geometry_faults)}; run gbc align"
        if self.disagreeing:
            return f"in doubt: {self.disagreeing:.0%} of the conjugate rays disagree; run gbc align"
        return "no fault found"

    def _describe_resolution(self) -> str:
        voxels = self.resolution / self.part.spacing[0]
        if self.geometry_faults:
            return "unknown until the geometry is right"
        if not math.isfinite(voxels):
            return "none: the halves differ"
        words = f"{_format('resolution', self.resolution)}, a period of {voxels:.3g} voxels"
        if self.disagreeing:
            return f"{words} at best, since the halves share any fault of the geometry"
        if self.iterated:
            return (
                f"{words} at best, since the halves lack the same angles and share their penalties"
            )
        return f"{words}, which is as fine as they allow" if voxels < 2.001 else words


def check_limits(limits: Limits, *, comparing: bool, has_reference: bool) -> None:
    """Refuse or warn of limits that this way of evaluating cannot check.

    One config may hold the limits of both ways.
    """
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


def find_failures(limits: Limits, scores: Mapping[str, float], where: str = "") -> list[str]:
    """Describe each score that is beyond its limit."""
    return [
        f"{name} is {_format(name, value)}{where}, and its limit is {_format(name, limit)}"
        for name, value in scores.items()
        if (limit := getattr(limits, name)) is not None
        and not (value >= limit if name == "psnr" else value <= limit)  # so that NaN fails
    ]


def _finite_or_null(values: Mapping[str, float]) -> dict[str, float | None]:
    """The values with None for infinity and NaN, which JSON lacks."""
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _report_footer(result: Evaluation | Quality) -> dict[str, Any]:
    return {
        "failures": result.failures,
        "tomogram": str(result.tomogram),
        "format_version": REPORT_VERSION,
        "program_version": __version__,
    }


def _with_files(result: Evaluation | Quality, rows: Summary) -> Summary:
    files = (("report", result.report), ("figure", result.figure))
    written = [(name, str(path)) for name, path in files if path]
    return [("tomogram", str(result.tomogram)), *rows, *written]


def _title(tomogram: Path, scores: Mapping[str, float]) -> str:
    shown = "     ".join(
        f"{_EXPLAINED.get(name, name)} {_format(name, value)}" for name, value in scores.items()
    )
    return f"{tomogram.name}\n{shown}"


def _label(name: str) -> str:
    """A metric's name as users read it: in words, and as the config and the JSON spell it."""
    return f"{_EXPLAINED[name]} ({name})" if name in _EXPLAINED else name


def _format(name: str, value: float) -> str:
    return f"{value:.4g}{_UNITS.get(name, ' /mm')}"
