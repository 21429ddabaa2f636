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
from gbc_cli.scan.gathering import find_relative_exposure, gather_dataset, mask_bad_pixels
from gbc_cli.scan.motion import apply_motion
from gbc_cli.scan.views import build_measured_views, build_views, geometry_file

log = logging.getLogger(__name__)


def open_projections(described: ScanDescription) -> Measurements:
    """Open a scan's frames, flats and darks, without its geometry."""
    dataset = gather_dataset(described.projections)
    if dataset.order.gap:
        log.warning("%s", dataset.order.gap)
    numbers = _select_frames(described.projections, dataset)
    return _build_measurements(described.projections, dataset, numbers)


def open_scan(described: ScanDescription, dataset: RawDataset | None = None) -> Scan:
    """Open a scan's frames and give each its view. Repeated exposures become one view.

    `dataset` is that of `described.projections`, if it is open already.
    """
    settings, geometry = described.projections, described.geometry
    dataset = dataset or gather_dataset(settings)
    numbers = _select_frames(settings, dataset)
    views = build_measured_views(described, dataset, numbers)
    # Flats that change with time need each view to have a time of its own.
    flats_are_constant = dataset.flats_after is None and dataset.flat_times is None
    across_passes = flats_are_constant and not described.has_time_windows
    groups = repeats.group_repeats(views, numbers, settings.repeats, across_passes=across_passes)
    if groups is not None:
        repeats.check_same_place(views, groups, settings.repeats)
        views = Views.from_rows(repeats.average_groups(views.as_rows(), groups), views.shape)
    elif dataset.order.ambiguity:
        raise InputError(dataset.order.ambiguity)

    measurements = _build_measurements(settings, dataset, numbers, groups)
    views = views.cropped(*_crop_ranges(settings.crop, views.shape))
    if geometry.motion:
        views = apply_motion(views, geometry.motion, measurements.numbers, dataset.frames)
    files = (*measurements.files, *filter(None, (geometry_file(geometry), geometry.motion)))
    trajectory = classify_trajectory(views, described.vertical_angle)
    return Scan(**vars(replace(measurements, files=files)), views=views, trajectory=trajectory)


def plan_scan(described: ScanDescription, values: Values) -> Scan | None:
    """Build the scan that the config describes, or return None if it has frames already."""
    settings, shape = described.projections, described.geometry.detector.shape
    if shape is None:
        return None
    with suppress(InputError):
        if settings.path and find_files(settings.path):
            return None
    views = build_views(described, shape)
    whole = _UnwrittenFrames(
        (len(views), *views.shape), np.dtype("u2" if values == "counts" else "f4")
    )
    numbers = _select_frames(settings, RawDataset(whole, ()))
    kept = _crop_ranges(settings.crop, views.shape)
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
class _UnwrittenFrames:
    """The shape and type of frames that have yet to be simulated or measured."""

    shape: tuple[int, int, int]
    dtype: np.dtype

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        raise InputError("the projections have not been written; run gbc simulate first")

    def close(self) -> None:
        pass


def _build_measurements(
    settings: Projections,
    dataset: RawDataset,
    numbers: np.ndarray,
    groups: np.ndarray | None = None,
) -> Measurements:
    """Select, crop and average the frames. `groups` gives the view of each selected frame."""
    stored, values = dataset.frames, settings.values or dataset.values or "counts"
    kept = _crop_ranges(settings.crop, stored.shape[1:])
    frames: Frames = Selection(mask_bad_pixels(dataset), numbers, *kept)
    exposure = find_relative_exposure(dataset) if values == "counts" else None
    exposure = None if exposure is None else exposure[numbers]
    view_of_frame = np.full(stored.shape[0], -1)
    view_of_frame[numbers] = np.arange(len(numbers)) if groups is None else groups
    if groups is not None:
        frames = repeats.AveragedFrames(
            frames, groups, numbers, is_light=values != "line_integrals"
        )
        exposure = (
            None if exposure is None else repeats.average_groups(exposure[:, None], groups)[:, 0]
        )
        numbers = numbers[np.unique(groups, return_index=True)[1]]
    flats, flats_after, darks = (
        each and Selection(each, None, *kept)
        for each in (dataset.flats, dataset.flats_after, dataset.darks)
    )
    return Measurements(
        frames=Selection(cache_decoded(frames)),
        values=values,
        flats=flats,
        flats_after=flats_after,
        darks=darks,
        open_beam=dataset.open_beam,
        dark_level=dataset.dark_level,
        numbers=numbers,
        count=stored.shape[0],
        files=tuple(dict.fromkeys(dataset.files)),
        flat_times=dataset.flat_times,
        exposure=exposure,
        averaged_from=None if frames.dtype == stored.dtype else stored.dtype,
        saturation=dataset.saturation,
        simulated=dataset.simulated,
        stored=stored,
        view_of_frame=view_of_frame,
        times=_select_times(dataset.times, numbers),
    )


def _select_times(times: np.ndarray | None, numbers: np.ndarray) -> np.ndarray | None:
    """The seconds from the first projection to each of these, unless the log is a placeholder."""
    if times is None or not (np.isfinite(times).all() and np.ptp(times) > 0):
        return None
    return times[numbers] - times.min()


def _select_frames(settings: Projections, dataset: RawDataset) -> np.ndarray:
    """Choose the numbers of the frames that `projections.views` selects."""
    count = dataset.frames.shape[0]
    chosen = settings.views.of(count)
    if not chosen:
        raise InputError(f"projections.views selects none of the {count} projections")
    if (settings.views.stop or 0) > count:
        log.warning("projections.views.stop is past the last of the %d projections", count)
    numbers = np.arange(chosen.start, chosen.stop, chosen.step)
    if dataset.unwritten is not None and (absent := numbers[dataset.unwritten[numbers]]).size:
        raise InputError(
            f"{absent.size} of the {count} projections in {settings.path} were never written, "
            f"starting with number {absent.min()}; select the others with projections.views"
        )
    return numbers


def _crop_ranges(crop: Crop, shape: tuple[int, int]) -> tuple[range, range]:
    """The stored rows and columns that `projections.crop` keeps."""

    def along(key: str, length: int) -> range:
        start, stop = getattr(crop, key) or (0, length)
        if max(abs(start), abs(stop)) > length or not (kept := range(length)[start:stop]):
            raise InputError(
                f"projections.crop.{key} is [{start}, {stop}], "
                f"which is not a part of the {length} stored {key}"
            )
        return kept

    return along("rows", shape[0]), along("columns", shape[1])
