"""A scan, opened from what the config and its files say. Hardly any pixels are read."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.config.projections import Crop, Projections, Values
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Frames, Selection
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.series import find_files
from gbc_cli.io.scratch import cache_decoded
from gbc_cli.scan import repeats
from gbc_cli.scan.base import Measurements, Scan
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.gathering import gathered, masked, relative_exposure
from gbc_cli.scan.motion import with_motion
from gbc_cli.scan.views import build_views, geometry_file, recorded_views

log = logging.getLogger(__name__)


def open_projections(described: ScanDescription) -> Measurements:
    """All of a scan but its geometry."""
    recording = gathered(described.projections)
    if recording.order.gap:
        log.warning("%s", recording.order.gap)
    numbers = _selected(described.projections, recording)
    return _measurements(described.projections, recording, numbers)


def open_scan(described: ScanDescription) -> Scan:
    settings, geometry = described.projections, described.geometry
    recording = gathered(settings)
    numbers = _selected(settings, recording)
    views = recorded_views(described, recording, numbers)
    # Flats that change with time need each view to have a time of its own.
    timeless = recording.flats_after is None and recording.flat_times is None
    groups = repeats.grouped(views, numbers, settings.repeats, across_passes=timeless)
    if groups is not None:
        repeats.check_same_place(views, groups, settings.repeats)
        views = Views.from_rows(repeats.means(views.as_rows(), groups), views.shape)
    elif recording.order.doubt:
        raise InputError(recording.order.doubt)

    measurements = _measurements(settings, recording, numbers, groups)
    views = views.cropped(*_kept(settings.crop, views.shape))
    if geometry.motion:
        views = with_motion(views, geometry.motion, measurements.numbers, recording.frames)
    files = (*measurements.files, *filter(None, (geometry_file(geometry), geometry.motion)))
    trajectory = classify_trajectory(views, described.vertical_angle)
    return Scan(**vars(replace(measurements, files=files)), views=views, trajectory=trajectory)


def plan_scan(described: ScanDescription, values: Values) -> Scan | None:
    """The scan that the config describes, if it has yet to be simulated or measured."""
    settings, shape = described.projections, described.geometry.detector.shape
    if shape is None:
        return None
    with suppress(InputError):
        if settings.path and find_files(settings.path):
            return None
    views = build_views(described, shape)
    whole = _Unwritten((len(views), *views.shape), np.dtype("u2" if values == "counts" else "f4"))
    numbers = _selected(settings, RawDataset(whole, ()))
    kept = _kept(settings.crop, views.shape)
    selected = views[numbers].cropped(*kept)
    return Scan(
        frames=Selection(whole, numbers, *kept),
        values=values,
        flats=None,
        flats_after=None,
        darks=None,
        open_beam=None,
        dark_level=0.0,
        numbers=numbers,
        count=len(views),
        files=(),
        views=selected,
        trajectory=classify_trajectory(selected, described.vertical_angle),
    )


@dataclass(frozen=True)
class _Unwritten:
    shape: tuple[int, int, int]
    dtype: np.dtype

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        raise InputError("the projections have not been written; run gbc simulate first")

    def close(self) -> None:
        pass


def _measurements(
    settings: Projections,
    recording: RawDataset,
    numbers: np.ndarray,
    groups: np.ndarray | None = None,
) -> Measurements:
    """`groups` says which view each of the selected frames belongs to."""
    stored, values = recording.frames, settings.values or recording.values or "counts"
    kept = _kept(settings.crop, stored.shape[1:])
    frames: Frames = Selection(masked(recording), numbers, *kept)
    exposure = relative_exposure(recording) if values == "counts" else None
    exposure = None if exposure is None else exposure[numbers]
    if groups is not None:
        frames = repeats.Averaged(frames, groups, numbers, is_light=values != "line_integrals")
        exposure = None if exposure is None else repeats.means(exposure[:, None], groups)[:, 0]
        numbers = numbers[np.unique(groups, return_index=True)[1]]
    flats, flats_after, darks = (
        each and Selection(each, None, *kept)
        for each in (recording.flats, recording.flats_after, recording.darks)
    )
    return Measurements(
        frames=Selection(cache_decoded(frames)),
        values=values,
        flats=flats,
        flats_after=flats_after,
        darks=darks,
        open_beam=recording.open_beam,
        dark_level=recording.dark_level,
        numbers=numbers,
        count=stored.shape[0],
        files=tuple(dict.fromkeys(recording.files)),
        flat_times=recording.flat_times,
        exposure=exposure,
        averaged_from=None if frames.dtype == stored.dtype else stored.dtype,
        saturation=recording.saturation,
        simulated=recording.simulated,
        stored=stored,
    )


def _selected(settings: Projections, recording: RawDataset) -> np.ndarray:
    count = recording.frames.shape[0]
    chosen = settings.views.of(count)
    if not chosen:
        raise InputError(f"projections.views selects none of the {count} projections")
    if (settings.views.stop or 0) > count:
        log.warning("projections.views.stop is past the last of the %d projections", count)
    numbers = np.arange(chosen.start, chosen.stop, chosen.step)
    if recording.unwritten is not None and (absent := numbers[recording.unwritten[numbers]]).size:
        raise InputError(
            f"{absent.size} of the {count} projections in {settings.path} were never written, "
            f"starting with number {absent.min()}; select the others with projections.views"
        )
    return numbers


def _kept(crop: Crop, shape: tuple[int, int]) -> tuple[range, range]:
    def along(key: str, length: int) -> range:
        start, stop = getattr(crop, key) or (0, length)
        if max(abs(start), abs(stop)) > length or not (kept := range(length)[start:stop]):
            raise InputError(
                f"projections.crop.{key} is [{start}, {stop}], "
                f"which is not a part of the {length} stored {key}"
            )
        return kept

    return along("rows", shape[0]), along("columns", shape[1])
