"""Which row of the geometry goes with each frame, and what to say when the counts differ."""

import logging

import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.scan import repeats

log = logging.getLogger(__name__)


def unlogged_repeats(settings: Projections, recording: RawDataset) -> int:
    """The frames at each position, as the config says or else as they look."""
    is_partial = recording.unwritten is not None and recording.unwritten.any()
    if settings.repeats or recording.simulated or is_partial:
        return settings.repeats or 1
    return repeats.in_a_row(recording.frames)


def rows_of_frames(
    settings: Projections,
    recording: RawDataset,
    views: Views,
    numbers: np.ndarray,
    origin: str,
    listed: bool,
) -> np.ndarray:
    """For the frames with these numbers. `listed` views come from a file, named by `origin`."""
    if gap := recording.order.gap:
        if len(views) != recording.frames.shape[0] or not listed:
            raise InputError(f"{gap}; restore it, or give a table without its row")
        log.warning("%s", gap)
    rows = _matched(settings, recording, views, numbers, origin)
    if (named := recording.order.measures) is not None:
        whole = len(views) == len(named)  # a selection would hide the match
        named, theirs = (named, views) if whole else (named[numbers], views[rows])
        _check_named_angles(named, theirs, f"the files in {settings.path}", origin)
    return rows


def _matched(
    settings: Projections, recording: RawDataset, views: Views, numbers: np.ndarray, origin: str
) -> np.ndarray:
    frames, rows = recording.frames, len(views)
    count, each = frames.shape[0], settings.repeats
    if rows == count:
        return numbers
    if each and rows == -(-count // each):
        return numbers // each
    if each is None and count % rows == 0:
        if repeats.in_a_row(frames, count // rows) > 1:
            return numbers // (count // rows)
        if repeats.in_passes(frames, rows):
            return numbers % rows
    if rows % count == 0 and _logs_each_exposure(views, rows // count):
        return numbers * (rows // count)
    each = unlogged_repeats(settings, recording)
    if (each == 1 or settings.repeats) and numbers.max() // each < rows < count // each:
        return numbers // each
    raise InputError(
        f"{origin} describes {rows} views, but {settings.path} holds {count} projections"
        + _remedy(rows, frames.shape, each)
    )


def _logs_each_exposure(views: Views, exposures: int) -> bool:
    """Of frames that the scanner has averaged already."""
    numbers = np.arange(len(views))
    groups = repeats.grouped(views, numbers, None, across_passes=False)
    return groups is not None and np.array_equal(groups, numbers // exposures)


def _remedy(rows: int, shape: tuple[int, int, int], each: int) -> str:
    """Each step is offered only with the condition under which it is right."""
    count, height, width = shape
    if each > 1:
        return (
            f", which have {each} frames for each of {count / each:g} positions. Set "
            f"projections.repeats: {each}, and give the geometry a row for each position"
        )
    if height == rows:
        return (
            f" of {height} rows, so each may be the sinogram of one detector row. If so, set "
            "projections.sinograms: true; if not, give the geometry a row for each frame"
        )
    if width == rows:
        return (
            f" of {width} columns, so the views may run along the last axis. If so, save them "
            "along the first, or name an HDF5 dataset's axes, as in axes = 'y:x:theta'; if not, "
            "give the geometry a row for each frame"
        )
    if count % rows == 0:
        return (
            f": {count // rows} frames for each view, though they do not look alike. If each "
            f"position was exposed that often in a row, set projections.repeats: {count // rows}; "
            "if not, give the geometry a row for each frame"
        )
    if rows % count == 0:
        return (
            f": {rows // count} rows for each frame. Select the rows that had a frame with "
            "geometry.rows, by its step if frames were skipped, or by its stop if the scan stopped"
        )
    key, spare = ("geometry.rows", "rows") if rows > count else ("projections.views", "frames")
    return (
        f". Only if the {spare} to spare are the last ones, as when a view closes the circle or "
        f"the scan stopped early, set {key}: {{stop: {min(rows, count)}}}; if they are the first, "
        f"as when flats lead the stack, {{start: {abs(rows - count)}}}; if elsewhere, remove them"
    )


def _check_named_angles(named: np.ndarray, views: Views, files: str, origin: str) -> None:
    """Files that are named by their angles alone have lost the order in which they were taken."""
    if np.abs(named).max() > 360:
        return
    angles = np.degrees(np.arctan2(views.source[:, 0], -views.source[:, 1]))

    def agree(one: np.ndarray, other: np.ndarray) -> bool:
        return bool(np.abs((one - other + 180) % 360 - 180).max() < 0.51)

    def rising(values: np.ndarray) -> np.ndarray:
        return np.sort((values + 0.051) % 360)

    senses = (angles, -angles)
    if not any(agree(named, each) for each in senses) and any(
        agree(rising(named), rising(each)) for each in senses
    ):
        raise InputError(
            f"{files} are in the order of the angles in their names, and the views of {origin} "
            "are not; sort a table's rows by those angles, or number the files"
        )
