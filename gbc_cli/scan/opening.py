"""A scan, opened from what the config and its files say. No pixels are read."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from gbc_cli.config.projections import Crop, Projections, Values
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Frames, Selection
from gbc_cli.io.projections.formats import open_recording
from gbc_cli.io.projections.recording import Recording
from gbc_cli.io.projections.series import find_files
from gbc_cli.scan.description import Description
from gbc_cli.scan.views import configured_views, geometry_file, recorded_views

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements:
    """The selected, cropped frames, and what is needed to correct them."""

    frames: Selection
    values: Values
    flats: Frames | None
    flats_after: Frames | None
    darks: Frames | None
    open_beam: float | None
    dark_level: float
    numbers: np.ndarray  # each frame's index among all the projections
    count: int  # of all the projections
    files: tuple[Path, ...]  # every file that the above come from
    # If flats were taken among the projections, `flats` has them all, and this says when each was
    # taken, on the scale of `numbers`: 18.5 is between projections 18 and 19.
    flat_times: np.ndarray | None = None
    # Each view's exposure over that of its flats, where the file states them and they differ.
    exposure: np.ndarray | None = None
    # The type in the file, where `frames` are the means of repeated exposures.
    averaged_from: np.dtype | None = None

    def close(self) -> None:
        for frames in (self.frames, self.flats, self.flats_after, self.darks):
            if frames:
                frames.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan(Measurements):
    """The measurements, and where each of their pixels was. They are not yet binned."""

    views: Views


def open_projections(described: Description) -> Measurements:
    """All of a scan but its geometry."""
    recording, measurements = _open(described.projections)
    if recording.gap:
        log.warning("%s", recording.gap)
    return measurements


def open_scan(described: Description) -> Scan:
    recording, measurements = _open(described.projections)
    views = recorded_views(described, recording)[measurements.numbers]
    views = views.cropped(*_kept(described.projections.crop, views.shape))
    if listing := geometry_file(described.geometry):
        measurements = replace(measurements, files=(*measurements.files, listing))
    return Scan(**vars(measurements), views=views)


def planned_scan(described: Description, values: Values) -> Scan | None:
    """The scan that the config describes, if it has yet to be simulated or measured."""
    settings, shape = described.projections, described.geometry.detector.shape
    if shape is None:
        return None
    with suppress(InputError):
        if settings.path and find_files(settings.path):
            return None
    views = configured_views(described, shape)
    whole = _Unwritten((len(views), *views.shape), np.dtype("u2" if values == "counts" else "f4"))
    numbers = _selected(settings, Recording(whole, ()))
    kept = _kept(settings.crop, views.shape)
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
        views=views[numbers].cropped(*kept),
    )


@dataclass(frozen=True)
class _Unwritten:
    shape: tuple[int, int, int]
    dtype: np.dtype

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        raise InputError("the projections have not been written; run gbc simulate first")

    def close(self) -> None:
        pass


def _open(settings: Projections) -> tuple[Recording, Measurements]:
    if settings.path is None:
        raise InputError("projections.path is not set; give a file, a folder or a glob")
    paths = {key: getattr(settings, key) for key in ("flats", "flats_after", "darks")}
    given = {key: _open_reference(key, path) for key, path in paths.items() if path}
    elsewhere = {file for reference in given.values() for file in reference.files}
    recording = open_recording(settings.path, settings.dataset, without=elsewhere)
    count, *shape = recording.frames.shape
    rows, columns = _kept(settings.crop, (shape[0], shape[1]))
    numbers = _selected(settings, recording)
    files = [*recording.files, *sorted(elsewhere)]

    def reference(key: str, overridden: bool = False) -> Frames | None:
        if key in given:
            frames = given[key].frames
        elif overridden:
            return None
        elif key in recording.beside:
            frames = _open_reference(key, recording.beside[key]).frames
            files.append(recording.beside[key])
        elif (frames := getattr(recording, key)) is None:
            return None
        if list(frames.shape[1:]) != shape:
            raise InputError(
                f"the frames of projections.{key} are {frames.shape[1]} × {frames.shape[2]} "
                f"pixels, but the projections are {shape[0]} × {shape[1]}"
            )
        return Selection(frames, None, rows, columns)

    own_flats = bool(settings.flats or settings.open_beam)
    return recording, Measurements(
        frames=Selection(recording.frames, numbers, rows, columns),
        values=settings.values or recording.values or "counts",
        flats=reference("flats", own_flats),
        flats_after=reference("flats_after", own_flats),
        darks=reference("darks"),
        open_beam=settings.open_beam if own_flats else recording.open_beam,
        dark_level=0.0 if settings.darks else recording.dark_level,
        numbers=numbers,
        count=count,
        files=tuple(dict.fromkeys(files)),
    )


def _open_reference(key: str, path: Path) -> Recording:
    try:
        recording = open_recording(path, ordered=False)
    except InputError as error:
        raise InputError(f"projections.{key}: {error}") from error
    # Another scan lends its flats or darks, and not its projections.
    if lent := getattr(recording, key) or (key == "flats_after" and recording.flats):
        return Recording(lent, recording.files)
    return recording


def _selected(settings: Projections, recording: Recording) -> np.ndarray:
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
