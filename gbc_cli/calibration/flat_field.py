"""The flat field of a scan, from those of its flats and darks that are sound."""

import logging

import numpy as np

from gbc_cli.backends.correction import FlatField
from gbc_cli.calibration import outliers
from gbc_cli.calibration.flats import average_frames, find_bad_pixels, read_rows
from gbc_cli.calibration.outliers import Thumbnail
from gbc_cli.calibration.unusable import MANY_REPAIRS, format_numbers
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames, Selection
from gbc_cli.scan.base import Measurements
from gbc_cli.scan.wrapping import refuse_overflow

log = logging.getLogger(__name__)

# Beyond either of these, neighbouring sets of flats are averaged.
_MOST_SETS, _MOST_FLAT_PIXELS = 64, 1 << 26


def build_flat_field(scan: Measurements, settings: Corrections) -> FlatField | None:
    """Average the flats and darks, and mark the bad pixels. Line integrals need no flat field."""
    if scan.values == "line_integrals":
        return None
    shape, times = scan.frames.shape[1:], np.zeros(1)
    stated = settings.saturation or (scan.saturation if scan.values == "counts" else None)
    saturation = stated or np.inf
    if scan.values == "transmission":
        dark, flats = np.zeros(shape, np.float32), np.ones((2, *shape), np.float32)
    else:
        stored = scan.averaged_from or scan.frames.dtype
        if stated is None and stored.kind in "iu":
            saturation = float(np.iinfo(stored).max)
        flats, times = _average_flats(scan, saturation)
        if stored == np.uint16 and stated is None:
            saturation = _saturation_of_uint16(flats)
        dark = _average_darks(scan, Thumbnail.of(flats[0]).level)
        with np.errstate(invalid="ignore"):
            flats -= dark
        bad = _mark_bad_pixels(dark, flats, settings.bad_pixels)
        dark[bad], flats[:, bad] = np.nan, 1

    place = np.interp(scan.numbers, times, np.arange(len(times)))
    earlier = np.minimum(place.astype(np.int32), len(flats) - 2)
    blend = np.column_stack([1 - place + earlier, place - earlier]).astype(np.float32)
    if scan.values == "counts" and scan.exposure is not None:
        blend *= scan.exposure[:, None]
    zingers = settings.zingers or np.inf
    return FlatField(dark, flats, blend, saturation, settings.min_transmission, zingers, earlier)


def has_flats(scan: Measurements) -> bool:
    """Whether measured flats, and not one number, give each pixel's open beam."""
    return scan.values == "counts" and bool(scan.flats or scan.flats_after)


def most_flats_kept(scan: Measurements) -> int:
    """The largest number of averaged flats that this scan's flat field can hold."""
    sets = 2 if scan.flat_times is None else len(np.unique(scan.flat_times))
    _, rows, columns = scan.frames.shape
    return max(min(sets, _MOST_SETS, _MOST_FLAT_PIXELS // (rows * columns)), 2)


def _average_flats(scan: Measurements, saturation: float) -> tuple[np.ndarray, np.ndarray]:
    """Average each set of flats. Gives (sets, rows, columns) in counts, and each set's time.

    A single set is there twice, since every view blends two.
    """
    shape = scan.frames.shape[1:]
    if scan.flats is None and scan.flats_after is None:
        return np.full((2, *shape), scan.open_beam, np.float32), np.zeros(1)
    sets, times = _select_flats(scan, saturation)
    merged = np.array_split(np.arange(len(sets)), min(len(sets), most_flats_kept(scan)))
    flats = np.zeros((max(len(merged), 2), *shape), np.float32)
    for flat, members in zip(flats, merged, strict=False):
        for member in members:
            flat += average_frames(sets[member]) / len(members)
    flats[len(merged) :] = flats[0]
    for frames in filter(None, (scan.flats, scan.flats_after)):
        refuse_overflow(read_rows(frames, frames.shape[0] // 2), frames.dtype, "flats")
        frames.close()
    if (share := np.mean(flats[0] >= saturation)) > 0.01:
        log.warning("%.0f %% of the flat is saturated, so attenuation will be low", 100 * share)
    return flats, np.array([times[members].mean() for members in merged])


def _select_flats(scan: Measurements, saturation: float) -> tuple[list[Frames], np.ndarray]:
    """Group the sound flats into sets. Gives the sets, and their times in projection numbers."""
    stacks = {"flats": scan.flats, "flats_after": scan.flats_after}
    given = {key: frames for key, frames in stacks.items() if frames}
    groups, typical = [], []
    for key, frames in given.items():
        times = scan.flat_times
        if times is None:
            times = np.full(frames.shape[0], 0 if key == "flats" else max(scan.count - 1, 1))
        thumbnails = _make_thumbnails(frames)
        for time in np.unique(times):
            numbers = np.flatnonzero(times == time)
            numbers = numbers[outliers.select_flats([thumbnails[n] for n in numbers], saturation)]
            groups.append((key, numbers, time))
            typical.append(thumbnails[numbers[len(numbers) // 2]])
    sound = outliers.select_flat_sets(typical, saturation)
    groups = [group for group, keep in zip(groups, sound, strict=True) if keep]
    for key, frames in given.items():
        used = np.array([n for stack, numbers, _ in groups if stack == key for n in numbers])
        _report_outliers(key, frames, used, "no beam, another exposure or the sample in view")
    sets: list[Frames] = [Selection(given[key], numbers) for key, numbers, _ in groups]
    return sets, np.array([time for _, _, time in groups], float)


def _average_darks(scan: Measurements, open_beam: float) -> np.ndarray:
    """Average the sound darks into one image, (rows, columns) in counts."""
    darks = scan.darks
    if darks is None:
        return np.full(scan.frames.shape[1:], scan.dark_level, np.float32)
    used = np.flatnonzero(outliers.select_darks(_make_thumbnails(darks), open_beam))
    _report_outliers("darks", darks, used, "the shutter open or a scintillator that still glows")
    dark = average_frames(Selection(darks, used))
    darks.close()
    return dark


def _make_thumbnails(frames: Frames) -> list[Thumbnail]:
    return [Thumbnail.of(read_rows(frames, index)) for index in range(frames.shape[0])]


def _report_outliers(key: str, frames: Frames, used: np.ndarray, causes: str) -> None:
    count = frames.shape[0]
    left_out = np.setdiff1d(np.arange(count), used)
    if len(left_out):
        log.warning(
            f"left out {len(left_out)} of the {count} frames of projections.{key}, which are "
            f"unlike the rest, as with {causes} (counting from 0): {format_numbers(left_out)}"
        )


def _saturation_of_uint16(flats: np.ndarray) -> float:
    """The count from which a 16-bit pixel is unusable.

    A count far above the open beam is one that went below zero and wrapped around.
    """
    top = float(np.iinfo(np.uint16).max)
    brightest = max(Thumbnail.of(flat).tiles.max() for flat in (flats[0], flats[-1]))
    return 0.97 * top if brightest < 0.75 * top else top


def _mark_bad_pixels(dark: np.ndarray, flats: np.ndarray, search: bool) -> np.ndarray:
    """Mark the pixels with no beam and, with `search`, the dead and hot ones: (rows, columns)."""
    bad = np.zeros(dark.shape, bool)
    for flat in flats:
        bad |= ~(np.isfinite(flat) & (flat > 0))
    if bad.mean() > 0.4:
        raise InputError(
            f"the open beam is no brighter than the dark in {bad.mean():.0%} of the pixels; "
            "check projections.flats or projections.open_beam, and projections.darks: "
            "they may be exchanged, or the flats may have had no beam, or the darks some"
        )
    if search:
        bad |= find_bad_pixels(dark, flats[0])
        if not np.array_equal(flats[0], flats[-1]):
            bad |= find_bad_pixels(dark, flats[-1])
    if bad.mean() > MANY_REPAIRS:
        unlit = ~(flats[0] > 0.01 * Thumbnail.of(flats[0]).level)
        advice = "check that the flats and darks are of this detector, and were read as its type"
        if unlit.sum() > bad.sum() / 2:
            advice = (
                "the flats are no brighter than the darks there: use projections.crop if the beam "
                "does not reach them, or else check that the flats had the beam and the darks had "
                "none"
            )
        log.warning(
            f"{100 * bad.mean():.0f} % of the pixels seem dead or hot, which is too many to fill "
            f"from their neighbours, so the tomogram will be wrong where they look; {advice}"
        )
    return bad
