"""What the detector's sides reveal, which should see air: exposure, drift and truncation."""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.calibration.flat_field import has_flats
from gbc_cli.calibration.survey import Survey
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout
from gbc_cli.scan.base import Measurements, Scan

log = logging.getLogger(__name__)

_TRUNCATED_SHARE = 0.03  # of the views; fewer may be noise
_DIMMEST_AIR = 0.7  # as transmission
# As logarithms: from these on, air is of another exposure, is not as stated, or is drifting.
_OTHER_EXPOSURE, _ROUGHLY, _DRIFTING = 0.1, 0.05, 0.02
_SMOOTHED_VIEWS = 9
_HARDENED = 0.7  # a hard beam may flatten a shadow to this power of the true line integrals
_GIVE_DIAMETER = "give a core's width as corrections.sample_diameter"
_OR_TRUNCATION = f". If the cause is truncation of a very wide sample, {_GIVE_DIAMETER}"


@dataclass(frozen=True, eq=False)
class Sides:
    """The line integrals of the usable views, at those sides that should see air."""

    mean: np.ndarray  # (views,), of the whole band
    # These are (views, sides), as in the survey.
    edge: np.ndarray
    margin: np.ndarray
    slope: np.ndarray  # by how much the shadow deepens across the margin
    transmission: bool  # the frames are not line integrals, so the beam's level matters

    @classmethod
    def of(
        cls, survey: Survey, usable: np.ndarray, sides: np.ndarray, transmission: bool
    ) -> Self | None:
        """Take the chosen `sides` from a survey, or give None if nothing is known of them.

        Sides that are mostly unknown are left out, and then views with an unknown side.
        """
        strips = [each[:, sides] for each in (survey.edge, survey.margin, survey.inside)]
        known = np.isfinite(strips[0] + strips[2])
        strips = [each[:, known[usable].mean(axis=0) > 0.5] for each in strips]
        views = usable & np.isfinite(sum(strips)).all(axis=1)
        if not strips[0][views].size:
            return None
        values = [each[views] for each in (survey.mean, *strips)]
        if transmission:
            values = [-np.log(np.maximum(each, 1e-5)) for each in values]
        elif values[0].sum() < 0:
            values = [-each for each in values]
        mean, edge, margin, inside = values
        return cls(mean, edge, margin, inside - edge, transmission)

    def rescale(self, beam: float) -> Self:
        """Give the sides that flats `beam` times as bright would have given."""
        names = ("mean", "edge", "margin")
        return replace(self, **{name: getattr(self, name) + np.log(beam) for name in names})

    @property
    def air(self) -> np.ndarray:
        """The line integral of air, (views,), at the brighter side. A sample may graze a margin."""
        return np.minimum(self.margin, self.edge + 2 * self.noise).min(axis=1)

    @property
    def noise(self) -> float:
        """An upper bound on the standard deviation of one side's margin in one view."""
        return float(np.quantile(np.abs(self.slope - np.median(self.slope)), 0.68) / np.sqrt(2))

    @property
    def negligible(self) -> float:
        """The largest line integral that is not worth a warning."""
        return max(0.05 * float(np.abs(self.mean).max()), 0.02 if self.transmission else 0)


def judge_air(
    scan: Measurements, settings: Corrections, survey: Survey, usable: np.ndarray, layout: Layout
) -> tuple[np.ndarray, bool]:
    """Warn of what is wrong at the detector's sides.

    Gives each view's beam over that of its flats, (views,), and whether the sample is truncated.
    """
    in_air = layout.air_sides(settings.sample_diameter)
    transmission = scan.values != "line_integrals"
    sides = Sides.of(survey, usable, in_air, transmission) if isinstance(scan, Scan) else None
    exposure, truncated_share = 1.0, 0.0
    if sides:
        if has_flats(scan):
            exposure = _estimate_exposure(sides)
            survey, sides = survey.rescale(exposure), sides.rescale(exposure)
            _check_flats_are_clear(survey, usable, sides.noise)
        if exposure != 1 and not settings.drift:
            _report_exposure(exposure)
        truncated_share = _measure_truncation(sides)
        if truncated_share:
            _report_truncation(truncated_share, settings)
        elif transmission:
            _check_level(sides, corrected=settings.drift, rough=not has_flats(scan))
    truncated = truncated_share > 0
    if settings.sample_diameter and not truncated:
        covered = layout.outer_sides & ~in_air
        shadow = Sides.of(survey, usable, covered, transmission)
        if shadow and _is_wider(shadow, settings.sample_diameter, covered, layout):
            _report_truncation(1.0, settings)
            truncated = True
    if not settings.drift:
        return np.full(len(usable), exposure), truncated
    beam = exposure * _measure_drift(survey, usable, in_air, truncated)
    log.info("the beam drifted between %.3f and %.3f of the flat", beam.min(), beam.max())
    return beam, truncated


def _estimate_exposure(sides: Sides) -> float:
    """Estimate the projections' beam over that of the flats. It is 1 unless it plainly differs."""
    depth = float(np.median(sides.air))
    if abs(depth) < _OTHER_EXPOSURE + sides.noise:
        return 1.0
    # Nothing but the beam is brighter than the flats. A wide sample is darker, as a weak beam is,
    # but its shadow begins to deepen at the very edge.
    slope = abs(np.median(sides.slope)) + 3 * sides.noise / np.sqrt(sides.slope.size)
    if depth > 0 and slope > 0.05 * np.quantile(sides.mean - sides.air, 0.9):
        return 1.0
    typical = sides.margin[np.abs(sides.margin - depth) < _DRIFTING + 3 * sides.noise]
    return float(np.exp(-np.median(typical))) if typical.size else 1.0


def _report_exposure(beam: float) -> None:
    message = (
        f"the air in the projections is {beam:.3g} times as bright as the flats, as if those had "
        "another exposure, so they were scaled to match; check that the darks have the "
        "projections' exposure"
    )
    log.warning(message + _OR_TRUNCATION if beam < 1 else message)


def _measure_truncation(sides: Sides) -> float:
    """Find the share of the views in which the sample reaches past a side; 0 if hardly any."""
    # Air may be brighter than the open beam is said to be.
    air = np.minimum(np.quantile(sides.edge, 0.1, axis=0) + 1.3 * sides.noise, 0)
    shadowed = sides.edge > air + sides.negligible + 4 * sides.noise
    share = float(shadowed.any(axis=1).mean())
    if share < _TRUNCATED_SHARE:
        return 0.0
    # A weaker beam dims all the air alike. A shadow deepens inwards, or comes and goes at one side.
    depth, slope = np.median(sides.edge[shadowed]), sides.slope[shadowed]
    level = max(0.005 * depth, 0.03 * np.median(sides.mean - sides.air))
    deepens = np.median(slope) > level + 4 * slope.std() / np.sqrt(slope.size)
    apart = sides.margin[:, 0] - sides.margin[:, -1]
    uneven = np.quantile(np.abs(apart - np.median(apart)), 1 - _TRUNCATED_SHARE)
    comes_and_goes = uneven > sides.negligible + 5 * sides.noise
    return share if deepens or comes_and_goes or not sides.transmission else 0.0


def _is_wider(shadow: Sides, diameter: float, covered: np.ndarray, layout: Layout) -> bool:
    """Whether the `covered` sides are in deeper shadow than a core of that diameter would cast."""
    deep = shadow.mean > 0.3 * shadow.mean.max()
    if layout.reach is None or not deep.any():
        return False
    passing = np.linspace(-layout.reach[0], layout.reach[1], 256)
    chords = np.sqrt(np.maximum(diameter**2 / 4 - passing**2, 0)) ** _HARDENED
    # The centre of the outermost pixel lies a little within the side.
    expected = chords[[2, -3]][covered].mean() / chords.mean()
    measured = np.median(shadow.edge[deep].mean(axis=1) / shadow.mean[deep])
    return bool(measured > expected + 0.05)


def _report_truncation(share: float, settings: Corrections) -> None:
    advice = _GIVE_DIAMETER
    if settings.sample_diameter:
        advice = "corrections.sample_diameter is too small for that"
    if settings.drift:
        advice += "; corrections.drift takes that shadow for a weaker beam"
    log.warning(
        f"truncation: the object reaches past the side of the detector in {100 * share:.0f} % of "
        f"the views, so values will be biased, most of all near the rim; {advice}"
    )


def _check_level(sides: Sides, *, corrected: bool, rough: bool) -> None:
    """Warn of air that is not at the open beam's level. Drift may be about to be `corrected`."""
    if not corrected and (swing := _find_drift(sides)) is not None:
        log.warning(
            f"the beam drifts: the air at the detector's sides has between {swing[0]:.3f} and "
            f"{swing[1]:.3f} of the open beam's counts, so values will be biased; set "
            "corrections.drift"
        )
        return
    typical = float(np.median(sides.air))
    if corrected:
        is_wrong = typical > -np.log(_DIMMEST_AIR)
        advice = "corrections.drift takes that for a weaker beam, or flats of a longer exposure"
    else:
        # One number for the whole detector is only ever rough.
        tolerance = max(sides.negligible, _ROUGHLY if rough else 0) + 3 * sides.noise
        is_wrong = abs(typical) > tolerance
        advice = (
            "Values will be biased: check the flats or projections.open_beam, or set "
            "corrections.drift"
        )
    if typical > 0:
        advice += _OR_TRUNCATION
    if is_wrong:
        log.warning(
            f"the detector's sides have {np.exp(-typical):.3g} times the counts of the open beam. "
            f"{advice}"
        )


def _find_drift(sides: Sides) -> np.ndarray | None:
    """Find the lowest and highest transmission of air, if they differ by more than is allowed."""
    for views in (_SMOOTHED_VIEWS, 1):
        air = np.median(sliding_window_view(np.pad(sides.air, views // 2, "reflect"), views), 1)
        swing = np.quantile(np.abs(air - np.median(sides.air)), 0.95)
        if swing > _DRIFTING + 3.5 * sides.noise / np.sqrt(views):
            return np.exp(-np.quantile(air, [0.98, 0.02]))
    return None


def _check_flats_are_clear(survey: Survey, usable: np.ndarray, noise: float) -> None:
    """Warn of views with parts that are much brighter than both the flats and their own air."""
    brightest = np.fmax(np.fmax(*survey.margin.T), 1) * (1 + _OTHER_EXPOSURE + 4 * noise)
    share = np.mean((survey.peak > brightest)[usable])
    if share >= _TRUNCATED_SHARE:
        log.warning(
            f"parts of {100 * share:.0f} % of the views are up to {survey.peak[usable].max():.3g} "
            "times as bright as the flats, so values will be wrong: the flats may have had the "
            "sample in view, or be of another beam"
        )


def _measure_drift(
    survey: Survey, usable: np.ndarray, sides: np.ndarray, truncated: bool
) -> np.ndarray:
    """Measure each view's transmission in air: at both sides, or the brighter if one is shaded."""
    first, second = np.where(sides, survey.margin, np.nan).T
    brighter = np.fmax(first, second)
    level = np.where(np.abs(first - second) < 0.02 * brighter, (first + second) / 2, brighter)
    known = usable & (level > 0)
    if not known.any() or (truncated and np.quantile(level[known], 0.95) < _DIMMEST_AIR):
        raise InputError(
            "corrections.drift needs air at a side of the detector, but the sample's shadow "
            f"{'reaches' if sides.any() else 'of corrections.sample_diameter covers'} both; "
            "turn it off, or check the flats"
        )
    return np.interp(np.arange(len(level)), np.flatnonzero(known), level[known])
