"""Which of the frames on disk are whole.

A file that is cut short cannot be read at all. One that was made at its full size, and is being
filled, can: it shows only by having more blank rows than the frames around it. Line
integrals without noise have true blank rows, so such a frame also waits for a later one to begin.
"""

from collections.abc import Collection

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.frames import read_frame
from gbc_cli.live.feeds import Feed

_NEIGHBOURS = 8  # frames from about the same height, with which one is compared
_MISSES, _STRIDE = 4, 32  # after so many frames in a row that are not whole, only some are read
_STRAY_ZEROS = 16  # pixels
_AIR_ROWS = 0.05  # the share of the rows by which the air of neighbouring frames may differ
_ABRUPT, _SHADOW_ROWS = 0.6, 6  # a shadow of so many rows that ends at this share of its depth


class Arrivals:
    """The state of each expected frame. All its arrays are (frames,)."""

    def __init__(self, feed: Feed, count: int, *, air_is_zero: bool) -> None:
        """`air_is_zero` holds for line integrals, in which a blank row may be a true one."""
        self.feed, self.count, self.air_is_zero = feed, count, air_is_zero
        self.whole = np.zeros(count, bool)
        self._usual = np.zeros(count, bool)  # it has no more blank rows than its neighbours
        self._abrupt = np.zeros(count, bool)  # its shadow ends as if it was cut off
        self._are_filled_in_place = False
        self.blank = np.full(count, np.nan)  # rows; NaN for a frame that has not been read
        self.heights = np.zeros(count)  # of the sources, once they are known
        self.faults: dict[int, str] = {}  # why a frame could not be read
        self._shape, self._looks = (1, 1), 0

    @property
    def empty(self) -> np.ndarray:
        """Which frames were all blank when they were last read."""
        return self.blank >= self._shape[0]

    @property
    def doubtful(self) -> np.ndarray:
        """Which frames can be read, but look unfinished."""
        return ~self._usual & np.isfinite(self.blank)

    @property
    def newest(self) -> int:
        """The number of the last frame that holds anything, or −1."""
        return int(np.flatnonzero(self.blank < self._shape[0]).max(initial=-1))

    @property
    def may_end_unfinished(self) -> bool:
        """Whether the last frames, which none follows, give a slight reason for doubt."""
        newest = max(self.newest, 0)
        is_cut = self._abrupt[newest] and self._abrupt.mean() < 0.25  # or the sample has a flat end
        return bool(is_cut or (self._are_filled_in_place and self.empty[-1]))

    def update(self, changed: Collection[int], *, thorough: bool = False) -> bool:
        """Read the frames that may have become whole, and say whether any has been added to.

        `changed` lists those that are known to have been written to. Others may have been, so
        some of them are read too: all, if it is to be `thorough`.
        """
        present = np.zeros(self.count, bool)
        present[self.feed.present[self.feed.present < self.count]] = True
        unsure = ~present
        unsure[list(changed)] = True
        was_empty = self.empty
        self.whole[unsure], self.blank[unsure] = False, np.nan
        before, misses = self.blank.copy(), 0
        self._looks += 1
        for number in np.flatnonzero(present & ~self.whole).tolist():
            is_due = misses < _MISSES or (number + self._looks) % _STRIDE == 0
            if thorough or is_due or unsure[number] or (number and self.whole[number - 1]):
                self.blank[number] = self._measure(number)
                is_fuller = self.blank[number] < np.fmin(before[number], self._shape[0])
                misses = 0 if is_fuller else misses + 1
        self._are_filled_in_place |= bool(np.any(was_empty & (self.blank < self._shape[0])))
        self.whole |= self.blank == 0
        self._usual, newest = self.whole.copy(), self.newest
        for number in np.flatnonzero(self.doubtful).tolist():
            self._usual[number] = self._is_usual(number, newest)
            self.whole[number] = self._usual[number] and (number < newest or not self.air_is_zero)
        return bool(np.any(self.blank < np.fmin(before, self._shape[0])))

    def _measure(self, number: int) -> float:
        """Count a frame's blank rows. Gives NaN if it cannot be read."""
        try:
            image = read_frame(*self.feed.locate(number))
        except InputError as error:
            self.faults[number] = str(error)
            return np.nan
        self.faults.pop(number, None)
        self._shape = image.shape
        is_filled = (image != 0).any(axis=1)
        if image.dtype.kind == "f":  # where the fill value may be NaN
            is_filled &= ~np.isnan(image[:, :: max(image.shape[1] // 16, 1)]).all(axis=1)
        rows = np.flatnonzero(is_filled)
        blank = float(len(image) - len(rows))
        self._abrupt[number] = False
        if self.air_is_zero and rows.size >= _SHADOW_ROWS and rows[-1] < len(image) - 1:
            depths = np.abs(image.sum(axis=1)[rows])
            self._abrupt[number] = depths[-2:].max() > _ABRUPT * depths.max()
        elif rows.size and not self.air_is_zero:  # the writing may have stopped within a row
            tail = int(np.argmax(image[rows[-1], ::-1] != 0))
            blank += tail / image.shape[1] if tail > _STRAY_ZEROS else 0
        return blank

    def _is_usual(self, number: int, newest: int) -> bool:
        """Whether a frame has no more blank rows than those that the scanner has moved on from."""
        is_past_the_newest = number > newest
        if is_past_the_newest and (newest < 0 or not self.air_is_zero):
            return False
        others = np.flatnonzero(np.isfinite(self.blank[: max(newest, 0)]))
        others = others[others != number]
        if not self.blank[others].any():
            return False
        distance = np.abs(self.heights[others] - self.heights[number])
        nearest = self.blank[others[np.lexsort([np.abs(others - number), distance])[:_NEIGHBOURS]]]
        if self.air_is_zero:
            usual = nearest.max() + max(2, _AIR_ROWS * self._shape[0])
        else:
            usual = min(np.median(nearest) + _STRAY_ZEROS / self._shape[1], self._shape[0] - 1)
        if self.blank[number] > usual:
            return False
        return not is_past_the_newest or self.feed.was_written_after(number, newest)
