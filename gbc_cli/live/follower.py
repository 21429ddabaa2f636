"""The loop that shares the time of a scan between the sums, the previews and the alarms."""

import logging
import time
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.errors import GbcError, InputError
from gbc_cli.io.outputs import OutputFile
from gbc_cli.live.alarms import BeamAlarm, GeometryAlarm
from gbc_cli.live.expectation import find_ready_views
from gbc_cli.live.feeds import StartAgain
from gbc_cli.live.preview import LivePreview
from gbc_cli.live.sums import LiveSums
from gbc_cli.live.watcher import Watcher
from gbc_cli.methods.report import Report
from gbc_cli.scan.base import Scan
from gbc_cli.system.progress import SECONDS_BETWEEN_LINES

log = logging.getLogger(__name__)

# The wait for the next preview, as a multiple of the time that one takes, grows with their number.
_LONGEST_WAIT_FOR_A_PREVIEW = 10
_QUICKEST_PREVIEW = 0.2  # seconds; one that takes less counts as this
_LONGEST_WAIT_FOR_A_BATCH = 2.0  # seconds
_FEWEST_VIEWS = 8  # in a preview


@dataclass(eq=False)
class Follower:
    """The taker of each view as it arrives. The sums and the previews are optional."""

    watcher: Watcher
    scan: Scan
    report: Report
    backend: Backend
    sums: LiveSums | None
    preview: LivePreview | None
    picture: OutputFile
    beam: BeamAlarm
    geometry: GeometryAlarm

    def __post_init__(self) -> None:
        self._ready = np.zeros(len(self.scan.views), bool)
        self._shown = self._told = 0  # views, in the latest preview and line of progress
        self._added_at = self._shown_at = self._told_at = time.monotonic()
        self._previews, self._preview_seconds = 0, 0.0
        self._references = self.watcher.references
        assert self.scan.view_of_frame is not None
        self._view_of_frame = views = self.scan.view_of_frame
        self.watcher.arrivals.heights[views >= 0] = self.scan.views.source[views[views >= 0], 2]

    def run(self) -> None:
        """Work until the scan is over or has stopped, and then save the sums."""
        with self.backend.activate():
            while not self._is_over():
                is_early = not self.watcher.has_every_frame()
                if is_early and self.watcher.references != self._references:
                    raise StartAgain("the flats or darks have changed")
                try:
                    self._take_new_views()
                    self._add_if_due()
                    self._show_if_due()
                except InputError as error:  # the next look tells what has become of the file
                    log.debug("a frame could not be read: %s", str(error))
                self.watcher.look(at_once=self._is_behind())

    def _is_over(self) -> bool:
        try:
            is_over = self.watcher.is_over()
        except GbcError:
            self._save()
            raise
        if is_over:
            self._save()
        return is_over

    def _save(self) -> None:
        if self.sums:
            self.sums.save()

    def _is_behind(self) -> bool:
        return self.sums is not None and self.sums.count_waiting(self._ready) >= self.sums.batch

    def _take_new_views(self) -> None:
        """Note the views whose frames are all whole, and look at those that are new."""
        ready = find_ready_views(self.scan, self.watcher.arrivals.whole)
        rewritten = self._view_of_frame[self.watcher.take_rewritten()]
        self._ready[rewritten[rewritten >= 0]] = False
        self._ready &= ready
        new = np.flatnonzero(ready & ~self._ready)
        if self.sums:
            self.sums.check_unchanged(new)
        self.beam.look_at(new)
        self._ready = ready
        self._tell_progress()

    def _add_if_due(self) -> None:
        """Add whole batches, which is quicker, or whatever has waited for a while."""
        if not self.sums or not self.sums.count_waiting(self._ready):
            return
        if self._is_behind() or time.monotonic() - self._added_at > _LONGEST_WAIT_FOR_A_BATCH:
            self.sums.add(self._ready)
            self._added_at = time.monotonic()

    def _show_if_due(self) -> None:
        """Make a preview and check the geometry, unless that would hold the tomogram up."""
        lit = self._ready & ~self.beam.dark
        count, began = int(lit.sum()), time.monotonic()
        patience = min(self._previews / 2, _LONGEST_WAIT_FOR_A_PREVIEW)
        wait = patience * max(self._preview_seconds, _QUICKEST_PREVIEW)
        if count == self._shown or count < _FEWEST_VIEWS or self.watcher.has_every_frame():
            return
        if self._shown and began - self._shown_at < wait:
            return
        is_ending = self.watcher.estimate_time_left() < 2 * self._preview_seconds
        has_stalled = began - self._shown_at > _LONGEST_WAIT_FOR_A_PREVIEW * self._preview_seconds
        if is_ending and not has_stalled:
            return
        if self.preview:
            self.preview.write(lit, self.picture)
        self._preview_seconds = time.monotonic() - began
        self._previews += 1
        self.geometry.check_if_due(lit)
        self._shown, self._shown_at = count, time.monotonic()

    def _tell_progress(self) -> None:
        count, total, now = int(self._ready.sum()), len(self._ready), time.monotonic()
        is_due = now - self._told_at > SECONDS_BETWEEN_LINES and count > self._told
        if is_due or 10 * count // total > 10 * self._told // total:
            sufficient = self.report.sufficient_views
            log.info(
                "following: %d of %d views, which is %d %% of the %d estimated to be sufficient",
                count,
                total,
                100 * count // sufficient,
                sufficient,
            )
            self._told, self._told_at = count, now
