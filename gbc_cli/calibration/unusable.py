"""Unusable frames, and frames with too many unusable pixels to repair."""

import logging

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.backends.correction import Correction, FlatField
from gbc_cli.backends.reference.correct import correct
from gbc_cli.calibration.flats import read_rows
from gbc_cli.calibration.survey import Survey, read_bands, valid_mean
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout
from gbc_cli.io.frames import Frames
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.scan.wrapping import refuse_overflow

log = logging.getLogger(__name__)

NEIGHBOURS = 8  # views on each side, in order of height, that a view is compared with
MANY_REPAIRS = 0.03  # of the pixels; a sound panel has a few tenths of a per cent
_MOST_LISTED = 20


def find_unusable_frames(
    frames: Frames, field: FlatField | None, survey: Survey, layout: Layout, pool: ReaderPool
) -> dict[int, str]:
    """Find the unusable frames, and give the reason for each by its view.

    A frame that the survey makes suspect is read whole to decide. Views from nearly the same height
    see the same slice in their middle rows. So a view of air alone is blank only if those just
    above it and those just below it see the sample.
    """
    if field is None:
        air, shadow = np.zeros(len(survey.mean)), np.abs(survey.mean)
        dark_below = np.full(len(air), -np.inf)
        faint = 0.01 * _nearby_median(shadow, layout)
    else:
        air = np.nan_to_num(np.fmax(*survey.margin.T))
        shadow = np.abs(air - survey.mean)
        # The second term finds a long run of dark frames, whose neighbours are dark too.
        no_beam = min(0.1 * np.quantile(survey.mean, 0.9), 0.002)
        dark_below = np.maximum(0.1 * _nearby_median(survey.mean, layout), no_beam)
        faint = 0.1 * _nearby_median(shadow, layout)
        faint[faint < 0.003] = 0  # the neighbours' shadows may be no more than noise
    half_valid = 0.5 if field is None else 0.5 * np.isfinite(field.dark).mean()

    def find_fault(view: int) -> str | None:
        every_row = slice(0, frames.shape[1])
        ((image,),) = read_bands(frames, field, range(view, view + 1), [every_row], pool)
        valid, means = valid_mean(image)
        if valid.mean() <= half_valid:
            return "mostly saturated or not finite"
        if np.average(means, weights=valid) < dark_below[view]:
            return "without beam"
        # A plate seen edge-on shades little of each line that crosses it, but all of one along it.
        departure = image - air[view] if field else np.abs(image)
        deepest = max(np.abs(valid_mean(lines)[1]).max() for lines in (departure, departure.T))
        return "blank" if deepest < faint[view] else None

    suspect = (survey.valid <= half_valid) | (survey.mean < dark_below) | (shadow < faint)
    views = np.flatnonzero(suspect).tolist()
    reasons = dict(zip(views, pool.map(find_fault, views), strict=True))
    if field is None:
        reasons |= dict.fromkeys(_find_unwritten(frames, survey, layout), "never written")
    return {view: why for view, why in reasons.items() if why}


def _find_unwritten(frames: Frames, survey: Survey, layout: Layout) -> range:
    """Find the frames of zeros that end a file which was made at full size and never filled.

    They begin abruptly, whereas a sample leaves the cone of a helix gradually.
    """
    count, heights = len(survey.mean), layout.heights
    last = count - 1
    if np.abs(np.diff(heights)).max(initial=0) <= 0.05 * np.ptp(heights):
        while last > 0 and survey.mean[last] == 0 and not read_rows(frames, last).any():
            last -= 1
    if last < count - 1 and np.abs(read_rows(frames, last)).mean() > 0.1 * survey.mean.max():
        return range(last + 1, count)
    return range(0)


def report_unusable_frames(reasons: dict[int, str], numbers: np.ndarray, drop: bool) -> None:
    """Warn of the unusable frames by their `numbers`, or refuse a scan that has no others."""
    if len(reasons) == len(numbers):
        causes = " or ".join(sorted(set(reasons.values())))
        raise InputError(f"every frame is {causes}; check projections.path and projections.values")
    for reason in sorted(set(reasons.values())):
        named = numbers[[view for view, its in reasons.items() if its == reason]]
        log.warning(
            f"{'dropped' if drop else 'kept'} {len(named)} of {len(numbers)} views, {reason} "
            f"(counting from 0): {format_numbers(named)}"
        )


def check_repairs(
    frames: Frames, field: FlatField | None, survey: Survey, usable: np.ndarray
) -> None:
    """Warn of any cause that spoils too many pixels to repair, judged from three whole frames."""
    views = np.flatnonzero(usable)
    views = views[np.argsort(survey.mean[views], kind="stable")]
    shares = []
    for view in views[[len(views) // 10, len(views) // 2, -1 - len(views) // 10]].tolist():
        frame = read_rows(frames, view)
        if field is not None:
            refuse_overflow(frame, frames.dtype, "projections")
        shares.append(_measure_repairs(frame, field, view))
    for cause in shares[0]:
        if (share := np.mean([each[cause] for each in shares])) > MANY_REPAIRS:
            log.warning(
                f"about {100 * share:.0f} % of the pixels, which is too many to fill from their "
                f"neighbours, {cause}"
            )


def format_numbers(numbers: np.ndarray) -> str:
    """List frame numbers for a message, cutting a long list short."""
    more = ", ..." if len(numbers) > _MOST_LISTED else ""
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + more


def _measure_repairs(frame: np.ndarray, field: FlatField | None, view: int) -> dict[str, float]:
    """Measure the share of a frame that each cause spoils, apart from the known bad pixels."""
    good = np.isfinite(field.dark) if field else np.ones(frame.shape, bool)
    spoilt = {
        "are not finite: check how the frames were made, or cut a dead border off with "
        "projections.crop": ~np.isfinite(frame) & good
    }
    if field is not None:
        spoilt |= {
            "are no brighter than the dark: the darks may have had a longer exposure or have been "
            "subtracted already, or part of the detector is dead or unlit (see projections.crop), "
            "or no beam gets through the sample": frame <= field.dark,
            "are saturated, or are counts below zero that wrapped around: check the exposure, and "
            "corrections.saturation": (frame >= field.saturation) & good,
        }
    shares = {cause: float(np.mean(pixels)) for cause, pixels in spoilt.items()}
    if field is not None and np.isfinite(field.zinger_threshold):
        rows = slice(max(len(frame) // 2 - 16, 0), len(frame) // 2 + 16)
        others = np.logical_or.reduce([pixels[rows] for pixels in spoilt.values()]) | ~good[rows]
        repaired = correct(frame, Correction(field), view, rows, frame)
        cause = "are taken for zingers: corrections.zingers is within the noise, so raise it"
        shares[cause] = (repaired - others.sum()) / others.size
    return shares


def _nearby_median(values: np.ndarray, layout: Layout) -> np.ndarray:
    """The typical value near each view: the lesser of the medians just below and just above it."""
    if layout.circle and layout.inner_side is None:
        return np.full(len(values), np.median(values))  # every view sees the whole of one slice
    order = np.arange(len(values)) if layout.circle else np.argsort(layout.heights, kind="stable")
    padded = np.pad(values[order], NEIGHBOURS, mode="reflect")
    medians = np.median(sliding_window_view(padded, NEIGHBOURS), axis=1)
    nearby = np.empty(len(values))
    nearby[order] = np.minimum(medians[: len(values)], medians[NEIGHBOURS + 1 :])
    return nearby
