"""NeXus: NXtomo, and the files that have image keys but declare no definition."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Converted, Frames, Selection, read_frame
from gbc_cli.io.projections.dataset import RawDataset, simulated_values, split_flats
from gbc_cli.io.projections.hdf5.fields import Fields
from gbc_cli.io.projections.hdf5.files import (
    describe_broken_link,
    files_may_grow,
    label,
    require,
    subgroups,
    to_text,
)
from gbc_cli.io.projections.hdf5.frames import IN_ORDER, Axes, open_dataset, open_mask
from gbc_cli.io.projections.metadata import require_unambiguous
from gbc_cli.io.projections.nexus_geometry import read_geometry

log = logging.getLogger(__name__)

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_BAD_PIXEL = 0xFFFF  # the bits of a pixel_mask that reject a pixel
_MASK = re.compile(r"pixel_mask(_[0-9]+)?")


def open_nexus(file: h5py.File, settings: Projections) -> RawDataset | None:
    """Open a NeXus file; None if it, or the dataset that is named, is not one."""
    found = _find_detectors(file)
    if settings.dataset:
        named = file.get(settings.dataset)
        found = [pair for pair in found if named and named in (*pair, pair[1].get("data"))]
    elif len(found) > 1:
        stacks = [pair for pair in found if getattr(pair[1].get("data"), "ndim", 0) == 3]
        found = stacks or found[:1]
        if len({detector.get("data") for _, detector in found}) > 1:
            names = ", ".join(f"{detector.name}/data" for _, detector in found)
            raise InputError(
                f"{file.filename} holds several scans: {names}; choose with projections.dataset"
            )
    return _open_scan(*found[0], settings) if found else None


def _find_detectors(file: h5py.File) -> list[tuple[h5py.Group, h5py.Group]]:
    """List the entries with their detectors, those that declare NXtomo first."""
    entries = [entry for top in subgroups(file) for entry in (top, *subgroups(top))]
    declared = [entry for entry in entries if to_text(entry.get("definition")) == "NXtomo"]
    return [
        (entry, detector)
        for entry in declared + [entry for entry in entries if entry not in declared]
        for detector in subgroups(entry.get("instrument"))
        if "data" in list(detector)
        and ("image_key" in detector or (entry in declared and detector.name.endswith("/detector")))
    ]


def _open_scan(entry: h5py.Group, detector: h5py.Group, settings: Projections) -> RawDataset:
    own = Fields(detector, settings)
    keys = own.numbers("image_key_control")
    keys = require_unambiguous(own.read("image_key")) if keys is None else keys
    lengths = require(detector, "data").shape
    sinograms = keys is not None and len(lengths) == 3 and lengths[0] != len(keys) == lengths[1]
    plot = entry.get("data") if isinstance(entry.get("data"), h5py.Group) else None
    axes = (1, 0, 2) if sinograms else IN_ORDER
    stack = open_dataset(detector, "data", axes, plot)
    count, rows, columns = stack.frames.shape
    keys = np.zeros(count) if keys is None else np.nan_to_num(keys)
    if len(keys) != count and files_may_grow.is_set():  # either may be written first
        stack, count = _resize(stack, len(keys)), len(keys)
    if len(keys) != count:
        raise InputError(f"{own.label('data')} has {count} frames but {len(keys)} image keys")
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    if not (chosen := views if views.size else np.union1d(flats, darks)).size:
        raise InputError(f"{own.label('data')} has no projection, flat or dark, by its image keys")

    flats, darks = stack.written(flats), stack.written(darks)
    late, times = split_flats(np.searchsorted(views, flats) - 0.5, len(views))
    parts = {"frames": chosen, "flats": flats[~late], "flats_after": flats[late], "darks": darks}
    seconds, beam = _read_exposures(Fields(entry, settings), own, count, np.union1d(views, flats))
    mask, frame_masks = _read_masks(detector, axes, chosen, np.union1d(flats, darks))
    started = own.seconds("start_time")
    instrument = entry["instrument"]
    name = next(f"instrument/{key}" for key in instrument if instrument.get(key) == detector)
    raw = replace(
        stack,
        frames=Selection(stack.frames, chosen),
        has_views=bool(views.size),
        flats=stack.select(parts["flats"]),
        flats_after=stack.select(parts["flats_after"]),
        darks=stack.select(darks),
        flat_times=times,
        seconds={} if seconds is None else {key: seconds[part] for key, part in parts.items()},
        beam={} if beam is None else {key: beam[part] for key, part in parts.items()},
        times=started[chosen] if started is not None and len(started) == count else None,
        saturation=max(own.number("saturation_value") or 0, 0) or None,
        mask=mask,
        frame_masks=frame_masks,
        geometry=read_geometry(Fields(entry, settings, count, chosen), name, (rows, columns)),
        unwritten=np.asarray(stack.unwritten)[chosen],
    )
    if "flatfield" in detector and not (
        own.is_set("flatfield_applied") or flats.size or settings.flats
    ):
        log.warning("%s has not been applied; give projections.flats", own.label("flatfield"))
    return _add_simulation(raw, entry, settings)


def _resize(stack: RawDataset, count: int) -> RawDataset:
    """Cut a stack to so many frames, or extend it with frames that count as unwritten."""
    numbers, last = np.arange(count), stack.frames.shape[0] - 1
    unwritten = ~np.isin(numbers, stack.written(np.arange(last + 1)))
    return replace(
        stack, frames=Selection(stack.frames, numbers.clip(max=last)), unwritten=unwritten
    )


def _read_exposures(
    entry: Fields, detector: Fields, count: int, lit: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Read each frame's exposure time in seconds, and the beam's strength by the monitor."""
    seconds, monitor = detector.seconds("count_time"), entry.numbers("control/data")
    seconds = (
        np.resize(seconds, count) if seconds is not None and len(seconds) in (1, count) else None
    )
    if (
        monitor is None
        or len(monitor) != count
        or not lit.size
        or not np.mean(monitor[lit] > 0) > 0.9
    ):
        return seconds, None
    if seconds is None:
        return None, monitor
    # NXtomo's monitor is a total over the exposure, but many files hold a current instead.
    with np.errstate(all="ignore"):
        rates = monitor, monitor / seconds
        return seconds, min(rates, key=lambda rate: np.nanstd(rate[lit]) / np.nanmean(rate[lit]))


def _read_masks(
    detector: h5py.Group, axes: Axes, views: np.ndarray, references: np.ndarray
) -> tuple[np.ndarray | None, tuple[Frames, ...]]:
    """Read the pixels that are always bad, and open the masks that change from view to view.

    A pixel that is bad in a flat or a dark spoils every view.
    """
    data = detector["data"]
    frame_shape = data.shape if data.ndim == 2 else tuple(data.shape[axis] for axis in axes[1:])
    always, changing = np.zeros(frame_shape, bool), []
    for name in filter(_MASK.fullmatch, detector):
        if not isinstance(mask := detector.get(name), h5py.Dataset):
            log.warning("a mask is not used: %s", describe_broken_link(detector, name) or name)
        elif mask.shape in (frame_shape, (1, *frame_shape)):
            always |= _is_bad(mask[...]).reshape(frame_shape)
        elif mask.shape == data.shape:
            stack = Converted(open_mask(mask, axes), np.bool_, lambda bits, _: _is_bad(bits))
            for index in references:
                always |= read_frame(stack, index)
            stack.close()
            changing.append(Selection(stack, views))
        elif mask.size > 1:
            log.warning("%s is not used: its shape %s is not the frames'", label(mask), mask.shape)
    return always if always.any() else None, tuple(changing)


def _is_bad(bits: np.ndarray) -> np.ndarray:
    return (bits.astype(np.int64) & _BAD_PIXEL) > 0


def _add_simulation(raw: RawDataset, entry: h5py.Group, settings: Projections) -> RawDataset:
    """Add what `gbc simulate` has stored, if it wrote the file."""
    if not isinstance(own := entry.get("gbc"), h5py.Group):
        return raw
    path = Path(entry.file.filename)
    values = simulated_values(
        path, own.attrs.get("format_version"), to_text(own.attrs.get("values"))
    )
    vectors = Fields(own, settings).numbers("vectors")
    if vectors is None or vectors.size != 12 * raw.frames.shape[0]:
        raise InputError(f"{own.name}/vectors in {path} must have 12 numbers for each projection")
    geometry = replace(raw.geometry, vectors=vectors.reshape(-1, 12))
    height = float(own.attrs.get("trajectory_height", 0)) or None
    return replace(raw, values=values, simulated=True, geometry=geometry, trajectory_height=height)
