"""A reconstruction into a file: locking the output, taking over saved work, and the long run.

Every rank makes the same calls, and whatever they must agree on is settled here.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from gbc_cli.backends.correction import Correction
from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.tomograms import open_tomogram
from gbc_cli.io.tomograms.header import Header
from gbc_cli.io.tomograms.time_axis import TimeWindow
from gbc_cli.jobs import fingerprint
from gbc_cli.jobs.estimate import ResourceEstimate, estimate_resources
from gbc_cli.jobs.resources import Resources
from gbc_cli.jobs.store import CheckpointRecord, CheckpointStore, JobFingerprint
from gbc_cli.jobs.time_series import run_windows
from gbc_cli.jobs.workers import run_workers
from gbc_cli.jobs.writer import OutputWriter, open_partial_output
from gbc_cli.methods.base import IterationState, Method
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)


class Job(ExitStack):
    """One output file and its saved work. The lock lasts until the job's `with` block ends."""

    def __init__(
        self,
        scan: Scan,
        resources: Resources,
        output: Output,
        file: OutputFile,
        comm: Communicator,
        *,
        settings: JobFingerprint,
        resume: bool = False,
        windows: tuple[TimeWindow, ...] = (),
    ) -> None:
        """`file` is the tomogram's, and `settings` is from `fingerprint_settings`.

        A time series has `windows`, and the method that stands for them all is the first one's.
        """
        super().__init__()
        self.scan, self.resources, self.output, self.comm = scan, resources, output, comm
        self._settings, self._overwrite, self._resume = settings, file.overwrite, resume
        self.file, self.path, self.windows = file, file.path, windows
        comm.run_on_root(file.check_inputs)
        self.store = CheckpointStore(file.target, {})
        # The notes in the output's header, once `lock_output` has found that it is complete.
        self.completed: dict[str, Any] | None = None
        self._kept: list[CheckpointRecord] = []

    def dry_run(self, method: Method) -> ResourceEstimate:
        """Make the checks of `lock_output`, but only warn of what it would refuse."""
        # Only an earlier run's work is worth reading any frame for.
        has_earlier_work = self.store.holds_work or (self._resume and self.path.exists())
        if has_earlier_work and self.scan.files:
            self._take_fingerprint()
        is_checking = self.comm.rank == 0 and self._read_notes_if_complete() is None
        if is_checking:
            with _warning_of_refusal():
                self._check_existing_output()
                self._kept = self._find_work_to_keep()
        self._kept = self.comm.allgather(self._kept)[0]
        estimate = self.estimate(method)
        if is_checking:
            with _warning_of_refusal():
                self._check_disk(estimate)
        return estimate

    def lock_output(self, method: Method) -> ResourceEstimate:
        """Check the output and the disk, and lock them, unless a resumed job proves complete."""
        comm = self.comm
        self._take_fingerprint()
        self.completed = comm.run_on_root(self._read_notes_if_complete)
        if self.completed is not None:
            comm.run_on_root(self.store.remove_own)
            return self.estimate(method)
        self._kept = comm.run_on_root(self._lock_and_find_work)
        estimate = self.estimate(method)
        comm.run_on_root(self._check_disk, estimate)
        self.store.reserved = estimate.disk
        estimate.warn_if_overcommitted()
        return estimate

    def run(
        self,
        method: Method,
        correction: Correction,
        config_text: str,
        notes: dict[str, Any],
        head_start: Sequence[CheckpointRecord] = (),
        build_window: Callable[[int], Method] | None = None,
    ) -> list[IterationState]:
        """Write the tomogram, and return the state that each slab ended in.

        `method` is the one that the output was locked for, less any views that proved unusable.
        `head_start` is any sums that were made for it while the scan was followed.
        For a time series, `build_window` sets up the method of each window.
        """
        comm, store = self.comm, self.store
        text = config_text + fingerprint.make_stamp(self.output, store.fingerprint)
        header = Header(
            method.grid, method.report.field_of_view, text, notes=notes, windows=self.windows
        )
        store.grids = fingerprint.digest_grids(method)
        kept = comm.run_on_root(self._take_over, header)
        try:
            writer = OutputWriter(self.output, header, store, kept, comm)
            frames, resources = self.scan.frames, self.resources
            if build_window:
                parts = writer.split_by_window()
                run_windows(method, build_window, frames, correction, parts, resources, comm)
            else:
                run_workers(method, frames, correction, writer, resources, comm, head_start)
            comm.run_on_root(fingerprint.refuse_changed_input, self.scan, store.fingerprint)
            return writer.finish(self.file)
        except BaseException as error:
            if not isinstance(error, InputError) and store.holds_work:
                flags = "--resume --overwrite" if self.path.exists() else "--resume"
                log.warning("finished work is kept in %s; continue with %s", store.folder, flags)
            raise

    def estimate(
        self, method: Method, head_start: Sequence[CheckpointRecord] = ()
    ) -> ResourceEstimate:
        """Estimate what the job will take, given its saved work and any head start."""
        saved = [*self._kept, *head_start]
        return estimate_resources(
            method, self.resources, self.output, saved, self.comm, len(self.windows)
        )

    def _take_fingerprint(self) -> None:
        self.store.fingerprint = self.comm.run_on_root(self._compute_fingerprint)

    def _compute_fingerprint(self) -> JobFingerprint:
        """The job's fingerprint, in the form of any saved work that it is to continue."""
        found = fingerprint.complete_fingerprint(self._settings, self.scan)
        saved = self.store.list_records() if self._resume or not self._overwrite else []
        return fingerprint.match_saved_form(found, saved, self.scan)

    def _read_notes_if_complete(self) -> dict[str, Any] | None:
        """The output's notes, if this job is to be resumed and the output is already its own."""
        if not (self._resume and self.path.exists()):
            return None
        forms = self.store.fingerprint, fingerprint.in_older_form(self.store.fingerprint, self.scan)
        stamps = tuple(fingerprint.make_stamp(self.output, form) for form in forms)
        try:
            with open_tomogram(self.path, window=0) as tomogram:
                is_own = tomogram.grid and tomogram.config_text.endswith(stamps)
            for window in range(1, len(tomogram.windows)):  # any of them may have lost a file
                with open_tomogram(self.path, window=window) as other:
                    is_own = is_own and other.grid
            return tomogram.notes if is_own else None
        except InputError as error:
            if not (self._overwrite or self.file.find_foreign()):
                log.warning("the output is not complete: %s", error)
            return None

    def _lock_and_find_work(self) -> list[CheckpointRecord]:
        self._check_existing_output()
        self.enter_context(self.store.lock())
        return self._find_work_to_keep()

    def _check_existing_output(self) -> None:
        path, store = self.path, self.store
        if path.exists() and not self._overwrite and store.list_own_records():
            raise InputError(
                f"{path} already exists, and {store.folder} holds an interrupted run to replace "
                "it; pass --resume --overwrite to continue that, or --overwrite to start afresh"
            )
        self.file.check()

    def _find_work_to_keep(self) -> list[CheckpointRecord]:
        """The records of an earlier run, which are never discarded unless the user says so."""
        if self._overwrite and not self._resume:
            return []
        store, records = self.store, self.store.list_records()
        earlier = {tuple(record.fingerprint.items()): record.fingerprint for record in records}
        changed = [
            name
            for then in earlier.values()
            for name in fingerprint.list_changes(then, store.fingerprint, self.scan)
        ]
        stored_as = fingerprint.digest_output(self.output)
        if any(record.draft and stored_as not in record.draft for record in records):
            changed.append("the output section")
        if changed:
            raise InputError(
                f"{store.folder} holds the work of an interrupted run, but {' and '.join(changed)} "
                "changed since; undo that and pass --resume, or pass --overwrite alone to start "
                "afresh"
            )
        if records and not self._resume:
            raise InputError(
                f"{store.folder} holds the work of an interrupted run; "
                "pass --resume to continue it, or --overwrite to start afresh"
            )
        return records

    def _check_disk(self, estimate: ResourceEstimate) -> None:
        # What the store takes is either removed first, or part of what is needed.
        free = estimate.free_disk + self.store.size - sum(record.size for record in self._kept)
        if estimate.disk > free:
            needs = f"{self.path} needs {format_bytes(estimate.disk)} of disk"
            if estimate.waiting:
                needs += f", of which {format_bytes(estimate.waiting)} is for work in progress"
            raise InputError(f"{needs}, but only {format_bytes(free)} is free")

    def _take_over(self, header: Header) -> list[CheckpointRecord]:
        """Clear the way, and return the earlier work that is still of use."""
        store = self.store
        records = [record for record in self._kept if fingerprint.is_on_grids(record, store.grids)]
        placed = [
            record for record in records if record.placed and self._is_still_placed(record, header)
        ]
        in_one_output = [record for record in placed if record.draft == placed[0].draft]
        records = [record for record in records if not record.placed or record in in_one_output]
        if len(records) < len(self._kept):
            log.warning(
                "some work in %s is damaged or outdated, and will be done again", store.folder
            )
        store.keep_only(records)
        if records:
            finished = [record for record in records if record.is_finished]
            log.info(
                "resuming with %d of %d slices finished, and %d saved sums over views",
                len({(record.window, z) for record in finished for z in record.slices}),
                math.prod(header.shape[:-2]),
                len(records) - len(finished),
            )
        return records

    def _is_still_placed(self, record: CheckpointRecord, header: Header) -> bool:
        partial = open_partial_output(self.store, record.draft, self.output, header)
        return replace(partial, window=record.window or 0).holds(record.placed)


@contextmanager
def _warning_of_refusal() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        log.warning("the real run would stop, because %s", error)
