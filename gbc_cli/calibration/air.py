"""What the detector's sides reveal, which should see air: exposure, drift and truncation."""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.calibration.survey import Survey
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError

log = logging.getLogger(__name__)

TRUNCATED_SHARE = 0.03  # of the views; fewer may be noise
DIMMEST_AIR = 0.7
# As logarithms: from these on, air is of another exposure, is not as stated, or is drifting.
_OTHER_EXPOSURE, _ROUGHLY, _DRIFTING = 0.1, 0.05, 0.02
_SMOOTHED_VIEWS = 9
_WIDER = "give a core's width as corrections.sample_diameter"


@dataclass(frozen=True, eq=False)
class Sides:
    """Attenuation in the usable views, at the sides that should see air."""

    mean: np.ndarray  # (views,), of the whole band
    edge: np.ndarray  # these are (views, sides)
    margin: np.ndarray
    slope: np.ndarray  # by how much it deepens across the margin
    transmission: bool  # the frames are not line integrals, so the beam's level matters

    @classmethod
    def of(
        cls, found: Survey, usable: np.ndarray, sides: np.ndarray, transmission: bool
    ) -> Self | None:
        """Sides that are mostly unknown are left out, and then views with an unknown side."""
        strips = [each[:, sides] for each in (found.edge, found.margin, found.inside)]
        known = np.isfinite(strips[0] + strips[2])
        strips = [each[:, known[usable].mean(axis=0) > 0.5] for each in strips]
        views = usable & np.isfinite(sum(strips)).all(axis=1)
        if not strips[0][views].size:
            return None
        values = [each[views] for each in (found.mean, *strips)]
        if transmission:
            values = [-np.log(np.maximum(each, 1e-5)) for each in values]
        elif values[0].sum() < 0:
            values = [-each for each in values]
        mean, edge, margin, inside = values
        return cls(mean, edge, margin, inside - edge, transmission)

    def over(self, beam: float) -> Self:
        """As if the flats had been this many times as bright."""
        names = ("mean", "edge", "margin")
        return replace(self, **{name: getattr(self, name) + np.log(beam) for name in names})

    @property
    def air(self) -> np.ndarray:
        """(views,): at the brighter side, whose margin a sample may graze."""
        return np.minimum(self.margin, self.edge + 2 * self.noise).min(axis=1)

    @property
    def noise(self) -> float:
        """At least that of one side's margin in one view."""
        return float(np.quantile(np.abs(self.slope - np.median(self.slope)), 0.68) / np.sqrt(2))

    @property
    def negligible(self) -> float:
        """Less attenuation than this is not worth a word."""
        return max(0.05 * float(np.abs(self.mean).max()), 0.02 if self.transmission else 0)


def other_exposure(sides: Sides) -> float:
    """The projections' beam over that of the flats, if it is plainly not 1."""
    if abs(depth := float(np.median(sides.air))) < _OTHER_EXPOSURE + sides.noise:
        return 1.0
    # Nothing but the beam is brighter than the flats. A wide sample is darker, as a weak beam is,
    # but its shadow begins to deepen at the very edge.
    slope = abs(np.median(sides.slope)) + 3 * sides.noise / np.sqrt(sides.slope.size)
    if depth > 0 and slope > 0.05 * np.quantile(sides.mean - sides.air, 0.9):
        return 1.0
    typical = sides.margin[np.abs(sides.margin - depth) < _DRIFTING + 3 * sides.noise]
    return float(np.exp(-np.median(typical))) if typical.size else 1.0


def report_exposure(beam: float) -> None:
    log.warning(
        "the air in the projections is %.3g times as bright as the flats, as if those had another "
        "exposure, so they were scaled to match; check that the darks have the projections' "
        "exposure%s",
        beam,
        f". If the cause is truncation of a very wide sample, {_WIDER}" if beam < 1 else "",
    )


def truncated_share(sides: Sides) -> float:
    """The share of the views in which the object reaches past a side, or 0 if it is hardly any."""
    # Air may be brighter than the open beam is said to be.
    air = np.minimum(np.quantile(sides.edge, 0.1, axis=0) + 1.3 * sides.noise, 0)
    shadowed = sides.edge > air + sides.negligible + 4 * sides.noise
    if (share := float(shadowed.any(axis=1).mean())) < TRUNCATED_SHARE:
        return 0.0
    # A weaker beam dims all the air alike. A shadow deepens inwards, or comes and goes at one side.
    depth, slope = np.median(sides.edge[shadowed]), sides.slope[shadowed]
    level = max(0.005 * depth, 0.03 * np.median(sides.mean - sides.air))
    deepens = np.median(slope) > level + 4 * slope.std() / np.sqrt(slope.size)
    apart = sides.margin[:, 0] - sides.margin[:, -1]
    uneven = np.quantile(np.abs(apart - np.median(apart)), 1 - TRUNCATED_SHARE)
    passes = uneven > sides.negligible + 5 * sides.noise
    return share if deepens or passes or not sides.transmission else 0.0


def report_truncation(share: float, settings: Corrections) -> None:
    log.warning(
        "truncation: the object reaches past the side of the detector in %.0f %% of the views, "
        "so values will be biased, most of all near the rim; %s%s",
        100 * share,
        "corrections.sample_diameter is too small for that" if settings.sample_diameter else _WIDER,
        "; corrections.drift takes that shadow for a weaker beam" if settings.drift else "",
    )


def check_level(sides: Sides, *, corrected: bool, has_flats: bool) -> None:
    """Warn of air that is not at the open beam's level, unless that will be `corrected`."""
    typical = float(np.median(sides.air))
    for views in () if corrected else (_SMOOTHED_VIEWS, 1):
        air = np.median(sliding_window_view(np.pad(sides.air, views // 2, "reflect"), views), 1)
        swing = np.quantile(np.abs(air - typical), 0.95)
        if swing > _DRIFTING + 3.5 * sides.noise / np.sqrt(views):
            log.warning(
                "the beam drifts: the air at the detector's sides has between %.3f and %.3f of the "
                "open beam's counts, so values will be biased; set corrections.drift",
                *np.exp(-np.quantile(air, [0.98, 0.02])),
            )
            return
    # One number for the whole detector is only ever rough.
    least = max(sides.negligible, 0 if has_flats else _ROUGHLY) + 3 * sides.noise
    if (typical > -np.log(DIMMEST_AIR)) if corrected else (abs(typical) > least):
        log.warning(
            "the detector's sides have %.3g times the counts of the open beam. %s%s",
            np.exp(-typical),
            "corrections.drift takes that for a weaker beam, or flats of a longer exposure"
            if corrected
            else "Values will be biased: check the flats or projections.open_beam, or set "
            "corrections.drift",
            f". If the cause is truncation of a very wide sample, {_WIDER}" if typical > 0 else "",
        )


def check_flats_are_clear(found: Survey, usable: np.ndarray, noise: float) -> None:
    """Nothing in a view can be much brighter than both the flats and its own air."""
    brightest = np.fmax(np.fmax(*found.margin.T), 1) * (1 + _OTHER_EXPOSURE + 4 * noise)
    if (share := np.mean((found.peak > brightest)[usable])) >= TRUNCATED_SHARE:
        log.warning(
            "parts of %.0f %% of the views are up to %.3g times as bright as the flats, so values "
            "will be wrong: the flats may have had the sample in view, or be of another beam",
            *(100 * share, found.peak[usable].max()),
        )


def beam_of_views(found: Survey, usable: np.ndarray, sides: np.ndarray, wide: bool) -> np.ndarray:
    """Each view's transmission in air: of both margins, or the brighter if one is in shadow."""
    first, second = np.where(sides, found.margin, np.nan).T
    brighter = np.fmax(first, second)
    level = np.where(np.abs(first - second) < 0.02 * brighter, (first + second) / 2, brighter)
    known = usable & (level > 0)
    if not known.any() or (wide and np.quantile(level[known], 0.95) < DIMMEST_AIR):
        raise InputError(
            "corrections.drift needs air at a side of the detector, but the sample's shadow "
            f"{'reaches' if sides.any() else 'of corrections.sample_diameter covers'} both; "
            "turn it off, or check the flats"
        )
    return np.interp(np.arange(len(level)), np.flatnonzero(known), level[known])
