"""The projections, flats and darks that a config names, gathered into one raw dataset."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Converted, Derived, Frames, buffer_bytes, read_frame
from gbc_cli.io.projections.blocks import FromSinograms
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.projections.parts import join_parts
from gbc_cli.scan.wrapping import unwrap_counts

log = logging.getLogger(__name__)

_REFERENCES = ("flats", "flats_after", "darks")
_SAMPLED_FRAMES = 9  # to check a monitor


def gather_dataset(settings: Projections) -> RawDataset:
    """Open the projections, and give them the flats and darks that the config names."""
    if settings.path is None:
        raise InputError("projections.path is not set; give a file, a folder or a glob")
    named = {key: path for key in _REFERENCES if (path := getattr(settings, key))}
    given = {key: _open_reference(key, path, settings) for key, path in named.items()}
    elsewhere = {file for reference in given.values() for file in reference.files}
    paths = settings.parts or [settings.path]
    parts = [open_raw_dataset(path, settings, without=elsewhere) for path in paths]
    if settings.sinograms:
        parts = [_transpose_sinograms(part) for part in parts]
    raw = join_parts(parts) if len(parts) > 1 else parts[0]
    if not raw.has_views:
        raise InputError(f"projections.path: {settings.path} holds only flats or darks")
    for key, reference in given.items():
        if getattr(settings, key).is_dir() and set(reference.files) == set(raw.files):
            raise InputError(
                f"projections.{key}: no series in that folder is named as the {key}, which leaves "
                "the projections themselves; choose the files with a glob"
            )
    raw = _add_references(raw, settings, given)

    stacks = [raw.frames, raw.flats, raw.flats_after, raw.darks]
    values = settings.values or raw.values or "counts"
    if _is_inverted(raw, settings, values == "line_integrals"):
        top = np.iinfo(raw.frames.dtype).max
        raw = replace(raw, missing=raw.missing and top - raw.missing)
        stacks = [s and Converted(s, s.dtype.type, lambda stored, _: top - stored) for s in stacks]
    frames, flats, flats_after, darks = unwrap_counts(*stacks) if values == "counts" else stacks
    assert frames
    raw = replace(raw, frames=frames, flats=flats, flats_after=flats_after, darks=darks)
    return _drop_placeholders(raw) if values == "counts" else raw


def mask_bad_pixels(raw: RawDataset) -> Frames:
    """Give the frames with NaN for bad and missing pixels, which are repaired like any other."""
    is_clean = raw.mask is None and raw.missing is None and not raw.frame_masks
    return raw.frames if is_clean else _Masked(raw)


class _Masked(Derived):
    """A stack in which the pixels that the file marks as bad are NaN."""

    def __init__(self, raw: RawDataset) -> None:
        super().__init__(raw.frames)
        self.dtype, self._raw = np.dtype(np.float32), raw
        self.buffer_bytes += sum(map(buffer_bytes, raw.frame_masks))

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        raw, stored = self._raw, read_frame(self._whole, index, rows)
        bad = np.zeros(stored.shape, bool) if raw.mask is None else raw.mask[rows].copy()
        if raw.missing is not None:
            bad |= np.isclose(stored, raw.missing, rtol=1e-6, atol=0)
        for mask in raw.frame_masks:
            bad |= read_frame(mask, index, rows)
        out[...] = np.where(bad, np.nan, stored)

    def close(self) -> None:
        for stack in (self._whole, *self._raw.frame_masks):
            stack.close()


def find_relative_exposure(raw: RawDataset) -> np.ndarray | None:
    """Compute each projection's exposure over its flats', or over the median if they have none.

    The result is None if all are the same.
    """
    count, ratio = raw.frames.shape[0], np.ones(raw.frames.shape[0])
    for logged in (raw.seconds, raw.beam):
        if not np.any(logged.get("frames", np.zeros(0)) > 0):
            continue
        # A frame without a beam is found to be blank, and left out.
        own = np.where(logged["frames"] > 0, logged["frames"], np.nan)
        sets = [logged[key] for key in _REFERENCES[:2] if key in logged and getattr(raw, key)]
        times = [0, count - 1][: len(sets)]
        if sets and raw.flat_times is not None:
            times = np.unique(raw.flat_times).tolist()
            sets = [sets[0][raw.flat_times == time] for time in times]
        lit = [(t, np.mean(s[s > 0])) for t, s in zip(times, sets, strict=True) if (s > 0).any()]
        flats = np.interp(np.arange(count), *np.transpose(lit)) if lit else np.nanmedian(own)
        ratio *= np.nan_to_num(own / flats, nan=1)
    return ratio if np.abs(ratio - 1).max() > 1e-3 else None


def _drop_placeholders(raw: RawDataset) -> RawDataset:
    """Drop a monitor or a saturation that the counts contradict, as a placeholder does."""
    frames, name = raw.frames, raw.files[0]
    written = raw.written(np.arange(frames.shape[0]))
    if raw.saturation and written.size:
        typical = np.nanmedian(read_frame(frames, written[len(written) // 2]))
        if typical > 1.5 * raw.saturation:
            log.warning("the saturation_value in %s is far below its counts, and is not used", name)
            raw = replace(raw, saturation=None)
    if raw.beam and not _follows_monitor(raw, written):
        log.warning("the counts in %s do not follow its monitor, which is not used", name)
        raw = replace(raw, beam={})
    return raw


def _follows_monitor(raw: RawDataset, written: np.ndarray) -> bool:
    """Whether dividing by the monitor leaves the brightest parts of frames about as alike."""
    beam = raw.beam["frames"]
    lit = written[beam[written] > 0]
    if lit.size < _SAMPLED_FRAMES or np.ptp(beam[lit]) < 2e-3 * beam[lit].max():
        return True
    picks = lit[np.argsort(beam[lit])[np.linspace(0, lit.size - 1, _SAMPLED_FRAMES).astype(int)]]
    dark = np.nanmedian(read_frame(raw.darks, 0)) if raw.darks else raw.dark_level
    levels = np.array([np.nanquantile(read_frame(raw.frames, n), 0.9) for n in picks]) - dark
    with np.errstate(all="ignore"):
        levels = np.log(levels / raw.seconds.get("frames", np.ones(len(beam)))[picks])
        return not np.std(levels - np.log(beam[picks])) > 2 * np.std(levels) + 1e-3


def _open_reference(key: str, path: Path, settings: Projections) -> RawDataset:
    try:
        return open_raw_dataset(path, Projections(raw=settings.raw), role=key)
    except InputError as error:
        raise InputError(f"projections.{key}: {error}") from error


def _transpose_sinograms(raw: RawDataset) -> RawDataset:
    frames = FromSinograms(raw.frames)
    if raw.order.gap or (raw.unwritten is not None and raw.unwritten.any()):
        raise InputError(raw.order.gap or f"{raw.files[0]} was not written in full")
    return replace(raw, frames=frames, unwritten=None)


def _add_references(
    raw: RawDataset, settings: Projections, given: dict[str, RawDataset]
) -> RawDataset:
    """Add the flats and darks in other files. The config's take the place of the file's."""
    if settings.flats or settings.open_beam:
        raw = replace(
            raw,
            flats=None,
            flats_after=None,
            flat_times=None,
            open_beam=settings.open_beam,
            beside={key: path for key, path in raw.beside.items() if key == "darks"},
        )
    beside = {
        key: _open_reference(key, path, settings)
        for key, path in raw.beside.items()
        if key not in given
    }
    for key, source in (beside | given).items():
        raw = _borrow_reference(raw, key, source)
    if not (raw.darks or raw.dark_level) and "flats" in given and given["flats"].darks:
        raw = _borrow_reference(raw, "darks", given["flats"])
    dark, lit = (raw.seconds.get(key, np.zeros(0)) for key in ("darks", "frames"))
    dark, lit = dark[dark > 0], lit[lit > 0]  # 0 stands for a time that was not logged
    if dark.size and lit.size and abs(np.median(dark) - np.median(lit)) > 0.1 * np.median(lit):
        log.warning(
            "the darks were exposed for %.3g s and the projections for %.3g s, so the dark current "
            "is not wholly removed",
            np.median(dark),
            np.median(lit),
        )
    return raw


def _borrow_reference(raw: RawDataset, key: str, source: RawDataset) -> RawDataset:
    """Take flats or darks from another file. A scan lends its own, and not its projections."""
    kinds = ["darks"] if key == "darks" else [key, "flats"]
    part = next((kind for kind in kinds if getattr(source, kind)), "frames")
    if part == "frames" and (source.flats or not source.has_views):
        raise InputError(f"projections.{key}: {source.files[0]} marks no frames as {kinds[-1]}")
    frames, shape = getattr(source, part), raw.frames.shape[1:]
    if frames.shape[1:] != shape:
        raise InputError(
            f"the frames of projections.{key} are {frames.shape[1]} × {frames.shape[2]} "
            f"pixels, but the projections are {shape[0]} × {shape[1]}"
        )
    ours, theirs = ((each.geometry.flip_rows, each.geometry.flip_columns) for each in (raw, source))
    if any(theirs) and theirs != ours:
        log.warning(
            "projections.%s states another orientation than the projections; their pixels are "
            "paired as they are stored",
            key,
        )
    seconds, beam = (
        {name: values for name, values in logged.items() if name != key}
        for logged in (raw.seconds, raw.beam)
    )
    if part in source.seconds:
        seconds[key] = source.seconds[part]
    if key == "darks":
        raw = replace(raw, dark_level=0.0)
    elif raw.flat_times is not None:  # the file's flats now count as one set
        raw = replace(raw, flat_times=None)
    files = (*raw.files, *source.files)
    return replace(raw, **{key: frames}, files=files, seconds=seconds, beam=beam)


def _is_inverted(raw: RawDataset, settings: Projections, air_is_lowest: bool) -> bool:
    """Whether the frames are negatives.

    Many detectors mark their plain counts as white at zero, only to show them as on film.
    """
    frames = raw.frames
    if settings.invert and frames.dtype.kind != "u":
        raise InputError(f"projections.invert needs unsigned integers, not {frames.dtype}")
    if settings.invert is None and raw.white_is_zero:
        image = read_frame(frames, frames.shape[0] // 2)
        rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
        if (rim.mean() - image.mean()) * (1 if air_is_lowest else -1) > 0:
            raise InputError(
                f"{settings.path} has the PhotometricInterpretation MinIsWhite, and its values "
                "look like a negative's; set projections.invert to true if they are, or else false"
            )
    return bool(settings.invert)
