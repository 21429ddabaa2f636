"""The flat field of a scan, from those of its flats and darks that are sound."""

import logging

import numpy as np

from gbc_cli.backends.correction import FlatField
from gbc_cli.calibration import flats, odd_frames
from gbc_cli.calibration.diagnosis import MANY_REPAIRS, listed
from gbc_cli.calibration.odd_frames import Thumbnail
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames, Selection
from gbc_cli.scan.base import Measurements
from gbc_cli.scan.wrapping import refuse_overflow

log = logging.getLogger(__name__)

# Beyond either of these, neighbouring sets of flats are averaged.
_MOST_SETS, _MOST_FLAT_PIXELS = 64, 1 << 26


def flat_field(scan: Measurements, settings: Corrections) -> FlatField | None:
    if scan.values == "line_integrals":
        return None
    shape, times = scan.frames.shape[1:], np.zeros(1)
    stated = settings.saturation or (scan.saturation if scan.values == "counts" else None)
    saturation = stated or np.inf
    if scan.values == "transmission":
        dark, beams = np.zeros(shape, np.float32), np.ones((2, *shape), np.float32)
    else:
        stored = scan.averaged_from or scan.frames.dtype
        if stated is None and stored.kind in "iu":
            saturation = float(np.iinfo(stored).max)
        beams, times = _open_beams(scan, saturation)
        if stored == np.uint16 and stated is None:
            saturation = _below_wrapped_counts(beams)
        dark = _dark(scan, Thumbnail.of(beams[0]).level)
        with np.errstate(invalid="ignore"):
            beams -= dark
        bad = _bad_pixels(dark, beams, settings.bad_pixels)
        dark[bad], beams[:, bad] = np.nan, 1

    place = np.interp(scan.numbers, times, np.arange(len(times)))
    earlier = np.minimum(place.astype(np.int32), len(beams) - 2)
    blend = np.column_stack([1 - place + earlier, place - earlier]).astype(np.float32)
    if scan.values == "counts" and scan.exposure is not None:
        blend *= scan.exposure[:, None]
    zingers = settings.zingers or np.inf
    return FlatField(dark, beams, blend, saturation, settings.min_transmission, zingers, earlier)


def flats_held(scan: Measurements) -> int:
    """The most that a flat field of this scan can hold."""
    sets = 2 if scan.flat_times is None else len(np.unique(scan.flat_times))
    _, rows, columns = scan.frames.shape
    return max(min(sets, _MOST_SETS, _MOST_FLAT_PIXELS // (rows * columns)), 2)


def _open_beams(scan: Measurements, saturation: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each set of flats, and when it was taken. A single one is there twice."""
    shape = scan.frames.shape[1:]
    if scan.flats is scan.flats_after is None:
        return np.full((2, *shape), scan.open_beam, np.float32), np.zeros(1)
    sets, times = _sound_flats(scan, saturation)
    merged = np.array_split(np.arange(len(sets)), min(len(sets), flats_held(scan)))
    beams = np.zeros((max(len(merged), 2), *shape), np.float32)
    for beam, members in zip(beams, merged, strict=False):
        for member in members:
            beam += flats.average(sets[member]) / len(members)
    beams[len(merged) :] = beams[0]
    for frames in filter(None, (scan.flats, scan.flats_after)):
        refuse_overflow(flats.read_rows(frames, frames.shape[0] // 2), frames.dtype, "flats")
        frames.close()
    if (share := np.mean(beams[0] >= saturation)) > 0.01:
        log.warning("%.0f %% of the flat is saturated, so attenuation will be low", 100 * share)
    return beams, np.array([times[members].mean() for members in merged])


def _sound_flats(scan: Measurements, saturation: float) -> tuple[list[Frames], np.ndarray]:
    """The sets, and when each was taken."""
    stacks = {key: each for key in ("flats", "flats_after") if (each := getattr(scan, key))}
    found, typical = [], []
    for key, frames in stacks.items():
        taken = np.full(frames.shape[0], 0 if key == "flats" else max(scan.count - 1, 1))
        taken = taken if scan.flat_times is None else scan.flat_times
        thumbnails = _thumbnails(frames)
        for time in np.unique(taken):
            (numbers,) = np.nonzero(taken == time)
            numbers = numbers[odd_frames.sound_flats([thumbnails[n] for n in numbers], saturation)]
            found.append((key, numbers, time))
            typical.append(thumbnails[numbers[len(numbers) // 2]])
    sound = odd_frames.sound_sets(typical, saturation)
    found = [each for each, kept in zip(found, sound, strict=True) if kept]
    for key, frames in stacks.items():
        used = [number for its, numbers, _ in found if its == key for number in numbers]
        _report(key, frames, np.array(used), "no beam, another exposure or the sample in view")
    sets: list[Frames] = [Selection(stacks[key], numbers) for key, numbers, _ in found]
    return sets, np.array([time for *_, time in found], float)


def _dark(scan: Measurements, open_beam: float) -> np.ndarray:
    if scan.darks is None:
        return np.full(scan.frames.shape[1:], scan.dark_level, np.float32)
    (used,) = np.nonzero(odd_frames.sound_darks(_thumbnails(scan.darks), open_beam))
    _report("darks", scan.darks, used, "the shutter open or a scintillator that still glows")
    dark = flats.average(Selection(scan.darks, used))
    scan.darks.close()
    return dark


def _thumbnails(frames: Frames) -> list[Thumbnail]:
    return [Thumbnail.of(flats.read_rows(frames, index)) for index in range(frames.shape[0])]


def _report(key: str, frames: Frames, used: np.ndarray, causes: str) -> None:
    if len(odd := np.setdiff1d(np.arange(frames.shape[0]), used)):
        log.warning(
            "left out %d of the %d frames of projections.%s, which are unlike the rest, as with %s "
            "(counting from 0): %s",
            *(len(odd), frames.shape[0], key, causes, listed(odd)),
        )


def _below_wrapped_counts(beams: np.ndarray) -> float:
    """A 16-bit count far above the open beam is one that went below zero, so it is unusable."""
    top = float(np.iinfo(np.uint16).max)
    brightest = max(Thumbnail.of(beam).tiles.max() for beam in (beams[0], beams[-1]))
    return 0.97 * top if brightest < 0.75 * top else top


def _bad_pixels(dark: np.ndarray, beams: np.ndarray, search: bool) -> np.ndarray:
    bad = np.zeros(dark.shape, bool)
    for beam in beams:
        bad |= ~(np.isfinite(beam) & (beam > 0))
    if bad.mean() > 0.4:
        raise InputError(
            f"the open beam is no brighter than the dark in {bad.mean():.0%} of the pixels; "
            "check projections.flats or projections.open_beam, and projections.darks: "
            "they may be exchanged, or the flats may have had no beam, or the darks some"
        )
    if search:
        for beam in beams[:1] if np.array_equal(beams[0], beams[-1]) else (beams[0], beams[-1]):
            bad |= flats.bad_pixels(dark, beam)
    if bad.mean() > MANY_REPAIRS:
        unlit = ~(beams[0] > 0.01 * Thumbnail.of(beams[0]).level)
        log.warning(
            "%.0f %% of the pixels seem dead or hot, which is too many to fill from their "
            "neighbours, so the tomogram will be wrong where they look; %s",
            100 * bad.mean(),
            "the flats are no brighter than the darks there: use projections.crop if the beam does "
            "not reach them, or else check that the flats had the beam and the darks had none"
            if unlit.sum() > bad.sum() / 2
            else "check that the flats and darks are of this detector, and were read as its type",
        )
    return bad
