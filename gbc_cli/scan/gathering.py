"""The projections, flats and darks that a config names, gathered into one recording."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Converted, Frames, pixels
from gbc_cli.io.projections.blocks import FromSinograms
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.scan.wrapping import unwrapped

log = logging.getLogger(__name__)

_REFERENCES = ("flats", "flats_after", "darks")
_LOOKED_AT = 9  # frames, to check a monitor


def gathered(settings: Projections) -> RawDataset:
    if settings.path is None:
        raise InputError("projections.path is not set; give a file, a folder or a glob")
    given = {key: _open(key, path) for key in _REFERENCES if (path := getattr(settings, key))}
    elsewhere = {file for reference in given.values() for file in reference.files}
    recording = open_raw_dataset(settings.path, settings, without=elsewhere)
    if not recording.has_views:
        raise InputError(f"projections.path: {settings.path} holds only flats or darks")
    for key, reference in given.items():
        if getattr(settings, key).is_dir() and set(reference.files) == set(recording.files):
            raise InputError(
                f"projections.{key}: no series in that folder is named as the {key}, which leaves "
                "the projections themselves; choose the files with a glob"
            )
    if settings.sinograms:
        recording = _from_sinograms(recording)
    recording = _with_references(recording, settings, given)

    stacks = [recording.frames, recording.flats, recording.flats_after, recording.darks]
    values = settings.values or recording.values or "counts"
    if _is_inverted(recording, settings, values == "line_integrals"):
        top = np.iinfo(recording.frames.dtype).max
        recording = replace(recording, missing=recording.missing and top - recording.missing)
        stacks = [s and Converted(s, s.dtype.type, lambda stored, _: top - stored) for s in stacks]
    frames, flats, flats_after, darks = unwrapped(*stacks) if values == "counts" else stacks
    assert frames
    recording = replace(recording, frames=frames, flats=flats, flats_after=flats_after, darks=darks)
    return _believed(recording) if values == "counts" else recording


def masked(recording: RawDataset) -> Frames:
    """With NaN for the bad and the missing pixels, which are then repaired like any other."""
    mask, missing = recording.mask, recording.missing
    if mask is None and missing is None:
        return recording.frames

    def convert(stored: np.ndarray, rows: slice) -> np.ndarray:
        bad = False if missing is None else np.isclose(stored, missing, rtol=1e-6, atol=0)
        return np.where(bad if mask is None else bad | mask[rows], np.nan, stored)

    return Converted(recording.frames, np.float32, convert)


def relative_exposure(recording: RawDataset) -> np.ndarray | None:
    """Each projection's over that of its flats, or over the usual one if theirs is unknown."""
    count, ratio = recording.frames.shape[0], np.ones(recording.frames.shape[0])
    for stated in (recording.seconds, recording.beam):
        if not np.any(stated.get("frames", np.zeros(0)) > 0):
            continue
        # A frame without a beam is found to be blank, and left out.
        own = np.where(stated["frames"] > 0, stated["frames"], np.nan)
        sets = [stated[key] for key in _REFERENCES[:2] if key in stated and getattr(recording, key)]
        times = [0, count - 1][: len(sets)]
        if sets and recording.flat_times is not None:
            times = np.unique(recording.flat_times).tolist()
            sets = [sets[0][recording.flat_times == time] for time in times]
        lit = [(t, np.mean(s[s > 0])) for t, s in zip(times, sets, strict=True) if (s > 0).any()]
        flats = np.interp(np.arange(count), *np.transpose(lit)) if lit else np.nanmedian(own)
        ratio *= np.nan_to_num(own / flats, nan=1)
    return ratio if np.abs(ratio - 1).max() > 1e-3 else None


def _believed(recording: RawDataset) -> RawDataset:
    """Without a monitor or a saturation that the counts contradict, as a placeholder does."""
    frames, name = recording.frames, recording.files[0]
    written = recording.written(np.arange(frames.shape[0]))
    if recording.saturation and written.size:
        typical = np.nanmedian(pixels(frames, written[len(written) // 2]))
        if typical > 1.5 * recording.saturation:
            log.warning("the saturation_value in %s is far below its counts, and is not used", name)
            recording = replace(recording, saturation=None)
    if recording.beam and not _follows_monitor(recording, written):
        log.warning("the counts in %s do not follow its monitor, which is not used", name)
        recording = replace(recording, beam={})
    return recording


def _follows_monitor(recording: RawDataset, written: np.ndarray) -> bool:
    """Unless it makes the brightest parts of some frames far less alike than they were."""
    beam = recording.beam["frames"]
    lit = written[beam[written] > 0]
    if lit.size < _LOOKED_AT or np.ptp(beam[lit]) < 2e-3 * beam[lit].max():
        return True
    picks = lit[np.argsort(beam[lit])[np.linspace(0, lit.size - 1, _LOOKED_AT).astype(int)]]
    dark = np.nanmedian(pixels(recording.darks, 0)) if recording.darks else recording.dark_level
    levels = np.array([np.nanquantile(pixels(recording.frames, n), 0.9) for n in picks]) - dark
    with np.errstate(all="ignore"):
        levels = np.log(levels / recording.seconds.get("frames", np.ones(len(beam)))[picks])
        return not np.std(levels - np.log(beam[picks])) > 2 * np.std(levels) + 1e-3


def _open(key: str, path: Path) -> RawDataset:
    try:
        return open_raw_dataset(path, role=key)
    except InputError as error:
        raise InputError(f"projections.{key}: {error}") from error


def _from_sinograms(recording: RawDataset) -> RawDataset:
    frames = FromSinograms(recording.frames)
    if recording.order.gap or (recording.unwritten is not None and recording.unwritten.any()):
        raise InputError(recording.order.gap or f"{recording.files[0]} was not written in full")
    return replace(recording, frames=frames, unwritten=None)


def _with_references(
    recording: RawDataset, settings: Projections, given: dict[str, RawDataset]
) -> RawDataset:
    """The config's take the place of the file's."""
    if settings.flats or settings.open_beam:
        recording = replace(
            recording,
            flats=None,
            flats_after=None,
            flat_times=None,
            open_beam=settings.open_beam,
            beside={key: path for key, path in recording.beside.items() if key == "darks"},
        )
    beside = {key: _open(key, path) for key, path in recording.beside.items() if key not in given}
    for key, source in (beside | given).items():
        recording = _borrowing(recording, key, source)
    if not (recording.darks or recording.dark_level) and (lender := given.get("flats")):
        recording = _borrowing(recording, "darks", lender) if lender.darks else recording
    dark, lit = (recording.seconds.get(key, np.zeros(0)) for key in ("darks", "frames"))
    dark, lit = dark[dark > 0], lit[lit > 0]  # 0 stands for a time that was not logged
    if dark.size and lit.size and abs(np.median(dark) - np.median(lit)) > 0.1 * np.median(lit):
        log.warning(
            "the darks were exposed for %.3g s and the projections for %.3g s, so the dark current "
            "is not wholly removed",
            *(np.median(dark), np.median(lit)),
        )
    return recording


def _borrowing(recording: RawDataset, key: str, source: RawDataset) -> RawDataset:
    """Another scan lends its flats or darks, and not its projections."""
    kinds = ["darks"] if key == "darks" else [key, "flats"]
    part = next((kind for kind in kinds if getattr(source, kind)), "frames")
    if part == "frames" and (source.flats or not source.has_views):
        raise InputError(f"projections.{key}: {source.files[0]} marks no frames as {kinds[-1]}")
    frames, shape = getattr(source, part), recording.frames.shape[1:]
    if frames.shape[1:] != shape:
        raise InputError(
            f"the frames of projections.{key} are {frames.shape[1]} × {frames.shape[2]} "
            f"pixels, but the projections are {shape[0]} × {shape[1]}"
        )
    ours, theirs = (
        (each.geometry.flip_rows, each.geometry.flip_columns) for each in (recording, source)
    )
    if any(theirs) and theirs != ours:
        log.warning(
            "projections.%s states another orientation than the projections; their pixels are "
            "paired as they are stored",
            key,
        )
    seconds, beam = (
        {name: values for name, values in stated.items() if name != key}
        for stated in (recording.seconds, recording.beam)
    )
    if part in source.seconds:
        seconds[key] = source.seconds[part]
    if key == "darks":
        recording = replace(recording, dark_level=0.0)
    elif recording.flat_times is not None:  # the file's flats now count as one set
        recording = replace(recording, flat_times=None)
    files = (*recording.files, *source.files)
    return replace(recording, **{key: frames}, files=files, seconds=seconds, beam=beam)


def _is_inverted(recording: RawDataset, settings: Projections, air_is_lowest: bool) -> bool:
    """Many detectors mark their plain counts as white at zero, only to show them as on film."""
    frames = recording.frames
    if settings.invert and frames.dtype.kind != "u":
        raise InputError(f"projections.invert needs unsigned integers, not {frames.dtype}")
    if settings.invert is None and recording.white_is_zero:
        image = pixels(frames, frames.shape[0] // 2)
        rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
        if (rim.mean() - image.mean()) * (1 if air_is_lowest else -1) > 0:
            raise InputError(
                f"{settings.path} has the PhotometricInterpretation MinIsWhite, and its values "
                "look like a negative's; set projections.invert to true if they are, or else false"
            )
    return bool(settings.invert)
