"""Waiting on a scanner: for its first frame, for each that follows, and for the end."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from gbc_cli.config.follow import Follow
from gbc_cli.errors import GbcError, InputError
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.live.alarms import DARK_FRAMES, warn_of_dead_beam
from gbc_cli.live.arrivals import Arrivals
from gbc_cli.live.expectation import WHOLE_GEOMETRY, count_frames_by_metadata, count_stated_frames
from gbc_cli.live.feeds import Feed, StartAgain, open_feed, read_states
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.views import geometry_file
from gbc_cli.system.warning_log import silence_log

log = logging.getLogger(__name__)

Result = TypeVar("Result")

SHORTEST_PAUSE = 0.1  # seconds between two looks at the disk
_REST = 8  # or as a multiple of the time that listing the files takes
_INTERVALS = 2  # with no further frame, after which the scanner is taken to have stopped


class Watcher:
    """The frames of one scan as they arrive. Making one waits for the first of them."""

    def __init__(self, described: ScanDescription, settings: Follow) -> None:
        self.described, self.settings = described, settings
        projections = described.projections
        self._last_change = time.monotonic()
        self._fault = ""  # why the latest look failed
        self._listing = read_states([geometry_file(described.geometry)])
        stated = count_stated_frames(described)
        self.feed, first = self._wait_for_first_frame(stated or 0)
        self.count = stated or count_frames_by_metadata(described, first)
        self._tell_expectation()
        values = projections.values or first.values
        self.arrivals = Arrivals(self.feed, self.count, air_is_zero=values == "line_integrals")
        self._is_stated = bool(stated) or first.simulated
        self._unread = self.feed.present.tolist()
        self._count_at_start = len(self._unread)
        self._rewritten: list[int] = []
        self._reference_paths = [projections.flats, projections.flats_after, projections.darks]
        self.references = read_states(self._reference_paths)
        self._has_late_references = False
        self._empty_since: list[int] = []  # the first frame of each look that found only zeros
        self._pause = self._looked_at = 0.0
        self._last_change = time.monotonic()

    def look(self, *, at_once: bool = False) -> None:
        """Find the frames that have become whole.

        If the last look was just now, this waits a little or, if it is to be `at_once`, is skipped.
        """
        pause = self._looked_at + self._pause - time.monotonic()
        if at_once and pause > 0:
            return
        time.sleep(max(pause, 0))
        began, arrivals = time.monotonic(), self.arrivals
        with silence_log():  # the plain run says these things once
            try:
                changed, self._fault = self._unread + self.feed.poll(self.count), ""
            except InputError as error:
                changed, self._fault = self._unread, str(error)
            listing_seconds = time.monotonic() - began
            expected = [number for number in changed if number < self.count]
            self._rewritten += [number for number in expected if arrivals.whole[number]]
            has_grown = arrivals.update(expected)
        references = read_states(self._reference_paths)
        self._has_late_references |= references != self.references
        if changed or has_grown or references != self.references:
            self._last_change = began
        self._unread, self.references, self._looked_at = [], references, began
        self._pause = max(SHORTEST_PAUSE, _REST * listing_seconds)
        if changed:  # the end should be seen as soon as it comes
            self._pause = min(self._pause, max(SHORTEST_PAUSE, self.estimate_time_left()))
        self._watch_for_zeros(expected, has_grown)
        self._refuse_growing_geometry()

    def take_rewritten(self) -> list[int]:
        """List the frames that were written to after they seemed whole, since the last call."""
        rewritten, self._rewritten = self._rewritten, []
        return rewritten

    def has_every_frame(self) -> bool:
        """Whether no projection is still to come, though one may have been dropped."""
        arrivals = self.arrivals
        # A blank frame that others have followed may be a dropped one. The last is unfinished.
        is_unfinished = arrivals.doubtful[max(arrivals.newest, 0) :].any()
        return bool(np.isfinite(arrivals.blank).all() and not is_unfinished)

    def is_over(self) -> bool:
        """Whether the scan is complete. Raises GbcError if it has stopped short of that."""
        quiet = self._looked_at - self._last_change
        needed = self._find_quiet_needed()
        if needed is not None and quiet >= min(needed, self.settings.timeout):
            with silence_log():
                if self.arrivals.update((), thorough=True) or self._find_quiet_needed() is None:
                    self._last_change = time.monotonic()
                    return False
            self._warn_of_doubts()
            return True
        if quiet > self.settings.timeout:
            raise GbcError(self._describe_stop())
        return False

    def has_further_frames(self) -> bool:
        """Whether any frame has appeared since the scan was taken to be over."""
        count = len(self.feed.present)
        try:
            self.retry(lambda: self.feed.poll(self.count))
        except StartAgain:
            return True
        return len(self.feed.present) > count

    def estimate_time_left(self) -> float:
        """The seconds until the last frame, if the scanner keeps its pace."""
        return self.feed.find_interval() * np.count_nonzero(~self.arrivals.whole)

    def retry(self, step: Callable[[], Result]) -> Result | None:
        """Take a step that reads the scanner's files, or give None if they are not yet fit."""
        try:
            with silence_log():
                return step()
        except InputError as error:
            self._fault = str(error)
            return None

    def _wait_for_first_frame(self, expected: int) -> tuple[Feed, RawDataset]:
        projections, states, has_said = self.described.projections, None, False

        def open_first() -> tuple[Feed, RawDataset]:
            feed = open_feed(projections)
            feed.poll(expected or 1)
            if not feed.present.size or not feed.opening.path:
                raise InputError(f"{projections.path} holds no projection")
            feed.close()
            return feed, open_raw_dataset(feed.opening.path, feed.opening)

        while not (opened := self.retry(open_first)):
            now = read_states([projections.path, projections.flats, projections.darks])
            if now != states:
                states, self._last_change = now, time.monotonic()
            quiet = time.monotonic() - self._last_change
            if quiet > self.settings.timeout:
                raise GbcError(f"{self._describe_wait()}, and there is none yet: {self._fault}")
            if not has_said:
                log.info("waiting for the first frame: %s", self._fault)
            has_said = True
            time.sleep(SHORTEST_PAUSE)
        return opened

    def _tell_expectation(self) -> None:
        trajectory, assumed = self.described.geometry.trajectory, ""
        if trajectory and trajectory.kind == "circle" and not trajectory.views:
            assumed = ", as of a full turn; for any other arc, set geometry.trajectory.views"
        log.info("expecting %d frames%s", self.count, assumed)

    def _find_quiet_needed(self) -> float | None:
        """The seconds for which nothing may change before the end, or None if frames are due."""
        arrivals, feed = self.arrivals, self.feed
        if self._fault or not self.has_every_frame() or self._find_absent_reference():
            return None
        usual = _INTERVALS * feed.find_interval()
        if len(feed.present) == self._count_at_start:  # the scan may have ended long ago
            usual = min(usual, self.settings.settle)
        has_surplus = len(feed.present) > self.count + 1  # one more may close a circle
        is_doubtful = arrivals.doubtful.any() or arrivals.may_end_unfinished
        # A file that lists each view only as it is taken always looks complete.
        may_grow = not self._is_stated and self._count_at_start >= self.count
        is_unsettled = is_doubtful or self._has_late_references or has_surplus or may_grow
        return max(self.settings.settle, usual) if is_unsettled or feed.is_held_open() else usual

    def _find_absent_reference(self) -> Path | None:
        return next((p for p in self._reference_paths if p and not read_states([p])), None)

    def _watch_for_zeros(self, changed: list[int], has_grown: bool) -> None:
        """Warn of frames of no counts that keep coming. They never count as whole."""
        arrivals = self.arrivals
        if has_grown:
            self._empty_since = []
        elif changed and arrivals.empty[changed].all() and not arrivals.air_is_zero:
            self._empty_since.append(min(changed))
            if len(self._empty_since) == DARK_FRAMES:
                warn_of_dead_beam(arrivals.newest + 1)

    def _refuse_growing_geometry(self) -> None:
        listing = geometry_file(self.described.geometry)
        if read_states([listing]) != self._listing:
            self._listing = read_states([listing])
            if count_stated_frames(self.described) != self.count:
                raise InputError(f"{WHOLE_GEOMETRY}, but {listing} grows; give the planned views")
        if not self._is_stated and len(self.feed.present) > self.count:
            raise InputError(
                f"{WHOLE_GEOMETRY}, but {self.described.projections.path} lists each only as it "
                "is taken; give the planned views as geometry.table or geometry.trajectory"
            )

    def _warn_of_doubts(self) -> None:
        arrivals = self.arrivals
        if (partial := np.flatnonzero(arrivals.doubtful & ~arrivals.empty)).size:
            log.warning(
                "frame %d%s has more blank rows than its neighbours, as if it was not written in "
                "full, but has not changed for a while (follow.settle) and is taken as it is",
                partial[0],
                f", like {partial.size - 1} more," if partial.size > 1 else "",
            )
        if self.feed.is_held_open():
            log.warning(
                "every view is there, but the scanner has not closed %s (follow.settle); if it "
                "adds closing flats, reconstruct again",
                self.described.projections.path,
            )

    def _describe_wait(self) -> str:
        return f"no frame has come for {self.settings.timeout:g} s (follow.timeout)"

    def _describe_stop(self) -> str:
        """Say what is missing, and how to reconstruct what there is."""
        arrivals = self.arrivals
        missing = np.flatnonzero(~arrivals.whole)
        state = f"{self._describe_wait()}, with {self.count - missing.size} of {self.count} whole"
        resume = "If the scan goes on, continue with --follow --resume."
        if not missing.size:
            cause = self._fault or f"there is nothing at {self._find_absent_reference()}"
            return (
                f"{state}: {cause}. {resume} To reconstruct what there is, run gbc reconstruct "
                "without --follow, and without the key of any flats or darks that were not taken"
            )
        first = int(missing[0])
        if cause := self._fault or arrivals.faults.get(first, ""):
            state += f": {cause}"
        if first == 0:
            return f"{state}. {resume} The first frame is among those that are missing"
        return f"{state}. {resume} To reconstruct what there is, {self._advise(first)}"

    def _advise(self, whole: int) -> str:
        """Say how to reconstruct from so many frames at the start of the scan."""
        geometry, present = self.described.geometry, self.feed.present
        keys = [f"projections.views.stop={whole}"]
        repeats = self.described.projections.repeats or 1
        if geometry.trajectory and not (geometry.trajectory.views or geometry.trajectory.heights):
            keys.append(f"geometry.trajectory.views={self.count // repeats}")
        is_short = len(present) < self.count
        if is_short and (geometry_file(geometry) or geometry.trajectory):
            stop = (geometry.rows.start or 0) + whole // repeats * geometry.rows.step
            keys.append(f"geometry.rows.stop={stop}")
        advice = f"run gbc reconstruct without --follow and with --set {' --set '.join(keys)}"
        if is_short and len(present) > whole:
            return (
                f"move any files after the first {whole} aside, and {advice} (or, to keep frames "
                "that come after a gap, give a geometry.table without the missing ones' rows)"
            )
        return advice
