"""What a survey reveals: the kind of values, unusable frames, drift and truncation."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.backends.correction import FlatField
from gbc_cli.io.frames import Frames
from gbc_cli.scan.corrections.survey import Survey, normalised, valid_mean

NEIGHBOURS = 8  # views on each side, in order of height, that a view is compared with


def apparent_values(lines: np.ndarray) -> str | None:
    """What stored values look like, if that is plain. Each line crosses the rotation axis.

    Air tells them apart: it is 0 in line integrals, and the brightest part of the other two.
    """
    sides = lines[:, [0, -1]]
    values, sides = lines[np.isfinite(lines)], sides[np.isfinite(sides)]
    if not sides.size:
        return None
    air = np.median(sides)
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    whole = np.mean(values == np.round(values)) > 0.99
    if low >= 0 and air > 20 and (whole or air >= middle or air > 2000):
        return "counts"
    if 0.7 < air < 1.2 and -0.05 < low < 0.9 * air and high - air < 0.5 * (air - low):
        return "transmission"
    if abs(air) < 0.02 * max(high, -low):
        return "line_integrals"
    return None


def unusable_frames(
    frames: Frames, field: FlatField | None, found: Survey, heights: np.ndarray
) -> dict[int, str]:
    """The reason for each. A frame that the survey makes suspect is read whole to decide.

    Views from nearly the same height see the same slice in their middle rows. So a view of air
    alone is blank only if those just above it and those just below it see the object.
    """
    if field is None:
        air, shadow = np.zeros(len(heights)), np.abs(found.mean)
        dark_below = np.full(len(heights), -np.inf)
        faint = 0.01 * _nearby(shadow, heights)
    else:
        air = np.nan_to_num(np.fmax(*found.margin.T))
        shadow = np.abs(air - found.mean)
        # The second term finds a long run of dark frames, whose neighbours are dark too.
        no_beam = min(0.1 * np.quantile(found.mean, 0.9), 0.002)
        dark_below = np.maximum(0.1 * _nearby(found.mean, heights), no_beam)
        faint = 0.1 * _nearby(shadow, heights)
        faint[faint < 0.003] = 0  # the neighbours' shadows may be no more than noise

    half_valid = 0.5 if field is None else 0.5 * np.isfinite(field.dark).mean()
    suspect = (found.valid <= half_valid) | (found.mean < dark_below) | (shadow < faint)
    reasons = {}
    for view in map(int, np.flatnonzero(suspect)):
        image = normalised(frames, field, range(view, view + 1), slice(0, frames.shape[1]))[0]
        valid, means = valid_mean(image)
        departure = np.abs(means - air[view]) if field else valid_mean(np.abs(image))[1]
        if valid.mean() <= half_valid:
            reasons[view] = "mostly saturated or not finite"
        elif np.average(means, weights=valid) < dark_below[view]:
            reasons[view] = "without beam"
        elif departure[valid > 0].max() < faint[view]:
            reasons[view] = "blank"
    return reasons


def air_level(found: Survey) -> np.ndarray:
    """Each view's transmission in air: of both margins, or the brighter if one is in shadow."""
    first, second = found.margin.T
    brighter = np.fmax(first, second)
    return np.where(np.abs(first - second) < 0.02 * brighter, (first + second) / 2, brighter)


def shadowed_sides(found: Survey, usable: np.ndarray, transmission: bool) -> tuple[float, bool]:
    """The share of views with attenuation at an edge, and whether a weaker beam explains it.

    An object's shadow deepens inwards, whereas a weaker beam dims all the air alike.
    """
    mean, edge, inside = found.mean[usable], found.edge[usable], found.inside[usable]
    if transmission:
        mean, edge, inside = (-np.log(np.maximum(each, 1e-5)) for each in (mean, edge, inside))
    elif mean.sum() < 0:
        mean, edge, inside = -mean, -edge, -inside
    known = np.isfinite(edge + inside)
    if not known.any():
        return 0.0, False
    noise = max(-np.quantile(edge[known], 0.01), 0)  # only noise makes attenuation negative
    least = max(0.05 * np.abs(mean).max(), 0.02 if transmission else 0) + 2 * noise
    shadowed = known & (edge > least)
    if not shadowed.any():
        return 0.0, False
    depth, slope = np.median(edge[shadowed]), (inside - edge)[shadowed]
    uncertainty = 4 * slope.std() / np.sqrt(slope.size)
    level = transmission and depth < 0.5 and np.median(slope) < 0.005 * depth + uncertainty
    return float(shadowed.any(axis=1).mean()), bool(level)


def _nearby(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each view, the lesser of the medians over the views just below and just above it."""
    order = np.argsort(heights, kind="stable")
    padded = np.pad(values[order], NEIGHBOURS, mode="reflect")
    medians = np.median(sliding_window_view(padded, NEIGHBOURS), axis=1)
    nearby = np.empty(len(values))
    nearby[order] = np.minimum(medians[: len(values)], medians[NEIGHBOURS + 1 :])
    return nearby
