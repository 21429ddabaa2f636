"""Which row of the geometry goes with each frame, and what to say when the counts differ."""

import logging
import math

import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Selection
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.scan import likeness, repeats

log = logging.getLogger(__name__)


def count_repeats(settings: Projections, dataset: RawDataset, circles: int = 1) -> int:
    """Count the exposures at each position, as the config says or else as the frames look.

    Of several stacked `circles` only the first is looked at, so that no lift is taken for a step.
    """
    is_partial = dataset.unwritten is not None and dataset.unwritten.any()
    if settings.repeats or dataset.simulated or is_partial:
        return settings.repeats or 1
    first = dataset.part_sizes[0] if dataset.part_sizes else dataset.frames.shape[0] // circles
    return likeness.count_alike_in_a_row(Selection(dataset.frames, range(max(first, 1))))


def match_frames(
    settings: Projections,
    dataset: RawDataset,
    views: Views,
    numbers: np.ndarray,
    origin: str,
    listed: bool,
) -> np.ndarray:
    """Find the row of `views` for each of the frames with these `numbers`.

    `origin` names the file or key that the views come from, and `listed` says that it is a file.
    """
    if gap := dataset.order.gap:
        if len(views) != dataset.frames.shape[0] or not listed:
            raise InputError(f"{gap}; restore it, or give a table without its row")
        log.warning("%s", gap)
    rows = _match_counts(settings, dataset, views, numbers, origin)
    if (named := dataset.order.measures) is not None:
        whole = len(views) == len(named)  # a selection would hide the match
        named, theirs = (named, views) if whole else (named[numbers], views[rows])
        _check_named_angles(named, theirs, f"the files in {settings.path}", origin)
    return rows


def _match_counts(
    settings: Projections, dataset: RawDataset, views: Views, numbers: np.ndarray, origin: str
) -> np.ndarray:
    """Pair frames with rows, allowing for repeated exposures on either side."""
    frames, rows = dataset.frames, len(views)
    count, each = frames.shape[0], settings.repeats
    if rows == count:
        return numbers
    if each and rows == math.ceil(count / each):
        return numbers // each
    if each is None and count % rows == 0:
        if likeness.count_alike_in_a_row(frames, count // rows) > 1:
            return numbers // (count // rows)
        if likeness.repeats_in_passes(frames, rows):
            return numbers % rows
    if rows % count == 0 and _logs_each_exposure(views, rows // count):
        return numbers * (rows // count)
    each = count_repeats(settings, dataset)
    if (each == 1 or settings.repeats) and numbers.max() // each < rows < count // each:
        return numbers // each
    raise InputError(
        f"{origin} describes {rows} views, but {settings.path} holds {count} projections"
        + _advise(rows, frames.shape, each)
    )


def _logs_each_exposure(views: Views, exposures: int) -> bool:
    """Whether the views have a row for each exposure of frames that the scanner has averaged."""
    numbers = np.arange(len(views))
    groups = repeats.group_repeats(views, numbers, None, across_passes=False)
    return groups is not None and np.array_equal(groups, numbers // exposures)


def _advise(rows: int, shape: tuple[int, int, int], each: int) -> str:
    """End the message on unequal counts with a remedy, and the condition under which it holds."""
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
    """Refuse views in another order than that of files which are named by their angles.

    Such files have lost the order in which they were taken.
    """
    if np.abs(named).max() > 360:
        return
    angles = np.degrees(np.arctan2(views.source[:, 0], -views.source[:, 1]))

    def agree(one: np.ndarray, other: np.ndarray) -> bool:
        return bool(np.abs((one - other + 180) % 360 - 180).max() < 0.51)

    def rising(values: np.ndarray) -> np.ndarray:
        return np.sort((values + 0.051) % 360)

    directions = (angles, -angles)
    if not any(agree(named, each) for each in directions) and any(
        agree(rising(named), rising(each)) for each in directions
    ):
        raise InputError(
            f"{files} are in the order of the angles in their names, and the views of {origin} "
            "are not; sort a table's rows by those angles, or number the files"
        )
