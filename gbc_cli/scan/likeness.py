"""Telling from the frames themselves which of them were taken at the same position."""

import math
from collections.abc import Iterable

import numpy as np

from gbc_cli.io.frames import Frames, read_frame

_THUMBNAIL = 32  # pixels a side
_NEAR, _FAR = 10, 60  # frames to either side of the middle, for a first look and a closer one
_TREND = 4  # frames before and after a step that show which way the image is moving
_SIGNIFICANT = 5  # standard errors


def count_alike_in_a_row(frames: Frames, expected: int | None = None) -> int:
    """Count how many frames in a row are alike, judging by some in the middle of the scan."""
    numbers = _middle_numbers(frames, max(_NEAR, expected or 0))
    images = _read_thumbnails(frames, numbers)
    changes, advances = _squared_changes(images), _measure_advances(images)
    for repeats in [expected] if expected else range(2, _NEAR + 1):
        moves = numbers[1:] % repeats == 0
        if 2 <= moves.sum() < len(moves) and changes[~moves].max() < 0.5 * changes[moves].min():
            return repeats
    if not advances.size or advances.min() > 0.4 * np.median(advances) > 0:
        return 1  # every frame moves on from the one before
    return _count_under_noise(frames, [expected] if expected else range(2, _FAR // 2 + 1))


def _count_under_noise(frames: Frames, candidates: Iterable[int]) -> int:
    """Choose the count of repeats, if any, at whose multiples alone the image advances."""
    numbers = _middle_numbers(frames, _FAR)
    advances = _measure_advances(_read_thumbnails(frames, numbers))
    ends = numbers[1:][_TREND:-_TREND]
    evidence = {count: _weigh_evidence(advances, ends % count == 0) for count in candidates}
    best = max(evidence, key=evidence.__getitem__)
    return best if evidence[best] > _SIGNIFICANT else 1


def _middle_numbers(frames: Frames, reach: int) -> np.ndarray:
    middle = frames.shape[0] // 2
    return np.arange(max(middle - reach, 0), min(middle + reach + 1, frames.shape[0]))


def repeats_in_passes(frames: Frames, period: int) -> bool:
    """Whether frames are more like those a whole number of passes later than like the next."""
    changes = _changes_after(frames, period - 1, (1, period, frames.shape[0] - period))
    return bool(np.all(changes[1:] < 0.5 * changes[0]))


def differs_after_a_turn(frames: Frames, period: int) -> bool:
    """Whether frames that should be a turn apart are as unlike as those at other angles."""
    starts = min(frames.shape[0] - period, period)
    changes = _changes_after(frames, starts, (1, period // 4, period))
    next_frame, other_angle, same_angle = np.median(changes, axis=1)
    return bool(same_angle > 3 * next_frame and same_angle > 0.3 * other_angle)


def closes_circle(frames: Frames) -> bool | None:
    """Whether the last frame of a full turn repeats the first, or None if the noise hides it."""
    count = frames.shape[0]
    if count < 8:
        return False
    numbers = np.arange(-_NEAR, _NEAR) % count
    images = _read_thumbnails(frames, numbers)
    changes, advances = _squared_changes(images), _measure_advances(images)
    last_change, other_changes = changes[_NEAR - 1], changes[numbers[1:] != 0]
    if last_change < 0.4 * other_changes.min():
        return True
    # The steps to either side foretell how far the one across the join would go.
    places = np.arange(len(advances)) - (_NEAR - 1 - _TREND)
    last, others = advances[places == 0].item(), advances[places != 0]
    slope, usual = np.polyfit(places[places != 0], others, 1)
    scatter = np.std(others - slope * places[places != 0])
    if usual <= 4 * scatter:
        # Large steps have no steady motion, but they change neighbouring pixels alike.
        join = images[_NEAR] - images[_NEAR - 1]
        return False if join[1:] @ join[:-1] > 0.4 * last_change else None
    if last > max(0.65 * usual, 4 * scatter):
        return False
    # A sample that drifted could hide one step, so a round number of frames is left as it is.
    return True if abs(last) < 0.35 * usual and count % 10 else None


def _measure_advances(images: np.ndarray) -> np.ndarray:
    """Measure how far each step goes in the direction in which the frames around it change.

    Noise adds to the size of every step, but it is unrelated to that direction and averages out.
    The first and the last `_TREND` steps are left out.
    """
    advances = []
    for step in range(_TREND, len(images) - 1 - _TREND):
        before, after = images[step - _TREND : step], images[step + 2 : step + 2 + _TREND]
        advances.append((images[step + 1] - images[step]) @ (after - before).sum(axis=0))
    return np.array(advances)


def _weigh_evidence(advances: np.ndarray, moves: np.ndarray) -> float:
    """The standard errors by which the steps in `moves` advance, if the others hardly do."""
    moving, resting = advances[moves], advances[~moves]
    if min(len(moving), len(resting)) < 3 or abs(resting.mean()) >= 0.25 * moving.mean():
        return 0.0
    variance = max(moving.var(), resting.var()) / len(moving) + resting.var() / len(resting)
    return (moving.mean() - resting.mean()) / math.sqrt(variance) if variance else math.inf


def _squared_changes(images: np.ndarray) -> np.ndarray:
    return (np.diff(images, axis=0) ** 2).sum(axis=1)


def _changes_after(frames: Frames, starts: int, lags: Iterable[int]) -> np.ndarray:
    """The squared change after each lag, as (lags, 5), from five of the first `starts` frames."""
    picks = np.floor(np.linspace(0.3, 0.7, 5) * starts)
    own = _read_thumbnails(frames, picks)
    return np.array([((_read_thumbnails(frames, picks + n) - own) ** 2).sum(axis=1) for n in lags])


def _read_thumbnails(frames: Frames, indices: Iterable[int]) -> np.ndarray:
    """Read frames as rows of a matrix, binned so far that little noise is left."""

    def bin_image(image: np.ndarray) -> np.ndarray:
        for axis, length in enumerate(image.shape):
            starts = np.arange(0, length, max(length // _THUMBNAIL, 1))
            image = np.add.reduceat(image, starts, axis, np.float64)
        return np.nan_to_num(image, posinf=0, neginf=0).ravel()

    images = np.array([bin_image(read_frame(frames, index)) for index in indices])
    # The beam flickers, and so each is brought to the same mean size.
    levels = np.abs(images).mean(axis=1, keepdims=True)
    return images / np.where(levels > 0, levels, 1)
