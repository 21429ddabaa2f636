"""Several exposures at one position: finding them in the geometry, and averaging them."""

import logging

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Derived, Frames, read_frame

log = logging.getLogger(__name__)

_SAME_PLACE = 0.35  # pixels by which the image of the object may move between repeats
_MOST_BLUR = 3  # pixels between a frame and the view that it is averaged into


def group_repeats(
    views: Views, numbers: np.ndarray, stated: int | None, *, across_passes: bool
) -> np.ndarray | None:
    """Give each frame the number of its view, or return None if each is a view of its own."""
    if stated:
        groups = np.cumsum(np.diff(numbers // stated, prepend=numbers[0] // stated) != 0)
        return groups if stated > 1 else None
    poses = _poses_in_pixels(views)
    groups = _group_neighbours(poses)
    firsts = poses[np.unique(groups, return_index=True)[1]]
    # On a circle, a second turn is simply more views.
    if across_passes and np.ptp(poses[:, 2]) > 1:
        period = 1 + int(np.argmax(np.append(_are_same(firsts[1:], firsts[0]), True)))
        if _are_same(firsts, firsts[np.arange(len(firsts)) % period]).all():
            groups %= period
    # A few retakes share their weight as they are, and a scan that never moved is refused later.
    return groups if 0 < groups.max() < 0.8 * len(groups) - 1 else None


def check_same_place(views: Views, groups: np.ndarray, stated: int | None) -> None:
    """Refuse a `projections.repeats` that would average views which are far apart."""
    if not stated:
        return
    poses = _poses_in_pixels(views)
    moved = np.linalg.norm(poses - average_groups(poses, groups)[groups], axis=1)
    if np.mean(moved > _MOST_BLUR) > 0.1:
        raise InputError(
            f"projections.repeats is {stated}, but the geometry moves the image by up to "
            f"{2 * moved.max():.0f} px within such a run of frames; remove the key, or give the "
            "geometry a row for each position"
        )


def average_groups(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Average the rows of `values` that have the same number in `groups`."""
    totals = np.column_stack([np.bincount(groups, column) for column in values.T])
    return totals / np.bincount(groups)[:, None]


class AveragedFrames(Derived):
    """The mean of each group of frames. With `is_light`, one that had no beam is left out."""

    def __init__(
        self, whole: Frames, groups: np.ndarray, numbers: np.ndarray, *, is_light: bool
    ) -> None:
        super().__init__(whole)
        self._members = np.split(
            np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1]
        )
        self._numbers, self._is_light = numbers, is_light
        self._judged: set[int] = set()
        self.shape, self.dtype = (len(self._members), *whole.shape[1:]), np.dtype(np.float32)
        log.info("%d frames are averaged into %d views", len(groups), len(self._members))

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        judging = self._is_light and index not in self._judged
        members, middle = self._members[index], self.shape[1] // 2
        total, levels = np.zeros(out.shape, np.float32), np.zeros(len(members))
        wanted = range(self.shape[1])[rows]
        for place, member in enumerate(members):
            image = read_frame(self._whole, member, rows)
            total += image
            if judging:
                # Always by the middle row, so that every slab has the same frames.
                held = middle in wanted
                row = image[middle - wanted.start] if held else self._read_row(member, middle)
                levels[place] = np.nansum(row, dtype=float)
        dark = (levels < 0.5 * levels.max()) & (levels.max() > 0)
        if judging:
            self._members[index] = members[~dark]
            self._judged.add(index)
        for number in self._numbers[members[dark]]:
            log.warning(
                "left out frame %d (counting from 0), which is far darker than its repeats", number
            )
        if dark.any():
            self.read(index, rows, out)
        else:
            out[...] = total / len(members)

    def _read_row(self, member: int, row: int) -> np.ndarray:
        return read_frame(self._whole, member, slice(row, row + 1))


def _poses_in_pixels(views: Views) -> np.ndarray:
    """Numbers for each view, which change by about as many pixels as the object's image does."""
    rim, ray = max(views.shape) / 2, views.centre - views.source
    radius = np.median(np.hypot(*views.source[:, :2].T)) or 1.0
    voxel = min(views.pitch) * radius / np.median(np.linalg.norm(ray, axis=1))
    steps = views.u, views.v
    offsets = [np.vecdot(ray, step) / np.vecdot(step, step) for step in steps]
    # Turning about the axis moves the source and the columns alike, so each counts half.
    turns = [0.7 * rim * step / np.linalg.norm(step, axis=1, keepdims=True) for step in steps]
    scale = [0.7 * rim / radius, 0.7 * rim / radius, 1 / voxel]
    return np.column_stack([views.source * scale, *offsets, *turns])


def _group_neighbours(poses: np.ndarray) -> np.ndarray:
    """Number the runs of poses whose steps are small, and far smaller than most steps.

    So the steps of a very fine scan are no repeats, however small.
    """
    steps = np.linalg.norm(np.diff(poses, axis=0, prepend=poses[:1]), axis=1)
    for limit in _SAME_PLACE * 0.3 ** np.arange(6):
        moves = steps > limit
        if moves.any() and 5 * steps[~moves].max() < np.median(steps[moves]):
            runs = np.cumsum(moves)
            if _are_same(poses, poses[np.unique(runs, return_index=True)[1]][runs]).all():
                return runs
    return np.arange(len(poses))


def _are_same(poses: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(poses - others, axis=1) <= _SAME_PLACE
