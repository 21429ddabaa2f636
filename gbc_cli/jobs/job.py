"""A reconstruction into a file: claiming the output, and then the long work.

Every rank makes the same calls, and whatever they must agree on is settled here.
"""

import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from gbc_cli.backends.correction import Correction
from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.io.atomic import check_output
from gbc_cli.io.keeping import set_aside
from gbc_cli.io.tomograms import open_tomogram
from gbc_cli.io.tomograms.header import Header
from gbc_cli.io.tomograms.writing import tomogram_path
from gbc_cli.jobs import identity
from gbc_cli.jobs.allotment import Allotment
from gbc_cli.jobs.assembly import Assembly, draft_in
from gbc_cli.jobs.crew import Crew
from gbc_cli.jobs.forecast import Forecast, forecast
from gbc_cli.jobs.journal import Entry, Identity, Journal
from gbc_cli.methods.base import Method, Rows
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.scan.stream import Stream
from gbc_cli.system import machine
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)


class Job(ExitStack):
    """Holds the lock on the output, from `claim` to the end of its `with` block."""

    def __init__(
        self,
        scan: Scan,
        allotment: Allotment,
        output: Output,
        comm: Communicator,
        *,
        identify: Callable[[], Identity],
        other_inputs: Iterable[Path | None] = (),
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        super().__init__()
        self.scan, self.method, self.output, self.comm = scan, allotment.method, output, comm
        self._identify, self._overwrite, self._resume = identify, overwrite, resume
        self.path = tomogram_path(output)
        identity.refuse_input_as_output(self.path, [*scan.files, *other_inputs])
        self.allotment = allotment
        self._entries: list[Entry] = []

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.path, self._identify())

    def rehearse(self) -> Forecast:
        """Make the checks of `claim`, but only warn of what it would refuse."""
        # Only an earlier run's work is worth reading any frame for.
        earlier = Journal(self.path, {}).holds_work or (self._resume and self.path.exists())
        if not (earlier and self.scan.files):
            self.journal = Journal(self.path, {})

        def foreseen(check: Callable[[], Any]) -> Any:
            try:
                return None if self._is_finished() else check()
            except InputError as error:
                log.warning("the real run would stop, because %s", error)

        self._entries = self.comm.run_on_root(lambda: foreseen(self._kept_work)) or []
        expected = forecast(self.output, self.allotment, self._entries, self.comm)
        self.comm.run_on_root(lambda: foreseen(partial(self._check_disk, expected)))
        return expected

    def claim(self) -> Forecast | None:
        """None if there is nothing to do: the job is to be resumed, and is complete."""
        comm = self.comm
        self.journal = Journal(self.path, comm.run_on_root(self._identify))
        if comm.run_on_root(self._is_finished):
            comm.run_on_root(self.journal.remove_own)
            return None
        self._entries = comm.run_on_root(partial(self._kept_work, lock=True))
        expected = forecast(self.output, self.allotment, self._entries, comm)
        comm.run_on_root(partial(self._check_disk, expected))
        self.journal.reserved = expected.disk
        expected.warn_if_overcommitted()
        return expected

    def run(
        self, method: Method, correction: Correction, config_text: str, notes: dict[str, Any]
    ) -> Rows:
        """`method` is the job's own, without any views that proved unusable."""
        comm, journal = self.comm, self.journal
        text = config_text + identity.stamp(self.output, journal.identity)
        header = Header(method.grid, method.support, text, notes=notes)
        journal.boxes = identity.boxes_of(method)
        entries = comm.run_on_root(partial(self._take_over, header))
        try:
            assembly = Assembly(self.output, header, journal, entries, comm)
            stream = partial(Stream, self.scan.frames, correction, method.sampling)
            crew = Crew(stream, assembly.receiving, journal, assembly.entries)
            crew.run(self.allotment.for_method(method), comm)
            comm.run_on_root(partial(identity.refuse_changed_input, self.scan, journal.identity))
            states = assembly.finish(self._overwrite)
        except BaseException as error:
            if not isinstance(error, InputError) and journal.holds_work:
                flags = "--resume --overwrite" if self.path.exists() else "--resume"
                log.warning("finished work is kept in %s; continue with %s", journal.folder, flags)
            raise
        return method.outcome(states)

    def peak_memory(self) -> int:
        return max(self.comm.allgather(machine.peak_memory()))

    def _is_finished(self) -> bool:
        return self._resume and identity.is_finished(self.output, self.journal.identity)

    def _kept_work(self, *, lock: bool = False) -> list[Entry]:
        path, journal, overwrite = self.path, self.journal, self._overwrite
        if path.exists() and not overwrite and journal.own_entries():
            raise InputError(
                f"{path} already exists, and {journal.folder} holds an interrupted run to replace "
                "it; pass --resume --overwrite to continue that, or --overwrite to start afresh"
            )
        check_output(path, overwrite)
        if lock:
            self.enter_context(journal.locked())
        return identity.work_to_keep(journal, self.output, resume=self._resume, overwrite=overwrite)

    def _check_disk(self, expected: Forecast) -> None:
        """What the journal takes is either removed first, or part of what is needed."""
        waiting = sum(entry.size for entry in self._entries)
        if expected.disk > (free := expected.free_disk + self.journal.size - waiting):
            needs = f"{self.path} needs {format_bytes(expected.disk)} of disk"
            if expected.waiting:
                needs += f", of which {format_bytes(expected.waiting)} is for work in progress"
            raise InputError(f"{needs}, but only {format_bytes(free)} is free")

    def _take_over(self, header: Header) -> list[Entry]:
        """Clear the way, and return the earlier work that is still of use."""
        journal = self.journal
        entries = [entry for entry in self._entries if identity.lies_on(entry, journal.boxes)]
        placed = [
            entry
            for entry in entries
            if entry.placed
            and draft_in(journal, entry.draft, self.output, header).holds(entry.placed)
        ]
        entries = [
            e for e in entries if not e.placed or (e in placed and e.draft == placed[0].draft)
        ]
        if len(entries) < len(self._entries):
            log.warning(
                "some work in %s is damaged or outdated, and will be done again", journal.folder
            )
        journal.keep_only(entries)
        if _may_be_a_measurement(self.path):
            set_aside(self.path, "reconstruct")
        if entries:
            done = len({z for entry in entries if entry.is_finished for z in entry.slices})
            log.info(
                "resuming with %d of %d slices finished, and %d saved sums over views",
                *(done, header.grid.shape[0], sum(not e.is_finished for e in entries)),
            )
        return entries


def _may_be_a_measurement(path: Path) -> bool:
    """An image or an HDF5 file that is no tomogram of ours. A strange folder is refused earlier."""
    if not path.is_file():
        return False
    with suppress(InputError), open_tomogram(path) as older:
        return not older.config_text
    with path.open("rb") as file:
        return file.read(4) in (b"\x89HDF", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
