"""`gbc reconstruct`."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gbc_cli import resources
from gbc_cli.commands.problem import configured_problem, describe, warn_of_limits
from gbc_cli.commands.scan import configured_scan
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.io.tomograms import check_tomogram_output, tomogram_path
from gbc_cli.jobs import identity
from gbc_cli.jobs.allotment import allot
from gbc_cli.jobs.forecast import Forecast, forecast
from gbc_cli.jobs.job import Job
from gbc_cli.jobs.journal import Entry, Journal
from gbc_cli.jobs.mpi import launched_team
from gbc_cli.jobs.team import Team
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.scan.corrections.calibrate import calibrate
from gbc_cli.units import format_bytes

log = logging.getLogger(__name__)

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class Reconstructed:
    path: Path
    rows: Rows  # none on an MPI rank other than the first

    def summary(self) -> Rows:
        return self.rows


def reconstruct(
    config: Config, *, overwrite: bool = False, resume: bool = False, dry_run: bool = False
) -> Reconstructed:
    """Write the tomogram to `output.path`, or with `dry_run` only say what that would take.

    `resume` keeps the finished work of an interrupted run. Under an MPI launcher every rank must
    make this call.
    """
    with launched_team() as team, ExitStack() as stack:
        path = team.each(lambda: tomogram_path(config.output))
        if dry_run:
            rows = _dry_run(config, team, stack)
        else:
            rows = _run(config, team, stack, overwrite, resume)
        return Reconstructed(path, rows if team.rank == 0 else [])


def _dry_run(config: Config, team: Team, stack: ExitStack) -> Rows:
    scan = stack.enter_context(team.each(lambda: configured_scan(config, or_planned=True)))
    problem = team.each(lambda: configured_problem(config, scan))
    team.once(lambda: identity.refuse_input_as_output(config, scan))
    expected = forecast(config.output, allot(config, problem, scan.frames, team), [], team)
    team.once(lambda: warn_of_limits(problem))
    if config.projections.path and not scan.files and team.rank == 0:
        log.warning("there are no projections at %s yet", config.projections.path)
    stored = format_bytes(np.prod(scan.frames.shape, dtype=float) * scan.frames.dtype.itemsize)
    rows = [("projections", stored if scan.files else f"{stored}, not yet written")]
    return describe(problem, scan) + rows + team.once(expected.summary)


def _run(config: Config, team: Team, stack: ExitStack, overwrite: bool, resume: bool) -> Rows:
    started, path = time.monotonic(), tomogram_path(config.output)
    scan = stack.enter_context(team.each(lambda: configured_scan(config)))
    problem = team.each(lambda: configured_problem(config, scan))
    team.once(lambda: identity.refuse_input_as_output(config, scan))
    allotment = allot(config, problem, scan.frames, team)
    journal = Journal(path, team.once(lambda: identity.identify(config, scan, problem)))
    if resume and team.once(lambda: identity.is_finished(config, journal.identity)):
        team.once(journal.remove_own)
        return [("tomogram", f"{path}, which was already complete")]

    def claim_output() -> list[Entry]:
        if path.exists() and not overwrite and journal.own_entries():
            raise InputError(
                f"{path} already exists, and {journal.folder} holds an interrupted run to replace "
                "it; pass --resume --overwrite to continue that, or --overwrite to start afresh"
            )
        freed = journal.size if overwrite and not resume else 0
        check_tomogram_output(config.output, problem.grid, overwrite, freed)
        stack.enter_context(journal.locked())
        return identity.work_to_keep(journal, resume=resume, overwrite=overwrite)

    entries = team.once(claim_output)
    expected = forecast(config.output, allotment, entries, team)
    team.once(lambda: expected.check_disk(freed=0 if resume else journal.size))
    journal.reserved = expected.disk

    calibration = team.once(lambda: calibrate(scan, config.corrections))
    if not calibration.usable.all():
        problem = team.each(lambda: configured_problem(config, scan, calibration.usable))
    team.once(lambda: warn_of_limits(problem))
    team.once(lambda: _announce(expected, entries, problem))
    if not resume:
        team.once(journal.clear)

    job = Job(config, scan, problem, calibration.correction, journal, overwrite)
    try:
        outcome = job.run(allotment.for_problem(problem), entries, team)
    except BaseException as error:
        if not isinstance(error, InputError) and journal.holds_work:
            flags = "--resume --overwrite" if path.exists() else "--resume"
            log.warning("finished work is kept in %s; continue with %s", journal.folder, flags)
        raise
    peak = max(team.gather(resources.peak_memory()))
    return [
        *describe(problem, scan),
        *expected.division(),
        *outcome,
        ("peak memory", format_bytes(peak)),
        ("tomogram", str(path)),
        ("time", f"{time.monotonic() - started:.1f} s"),
    ]


def _announce(expected: Forecast, entries: Sequence[Entry], problem: Problem) -> None:
    if entries:
        done = len({z for entry in entries if entry.kind == "slices" for z in entry.slices})
        begun = sum(entry.kind != "slices" for entry in entries)
        log.info(
            "resuming with %d of %d slices finished, and %d saved sums over views",
            *(done, problem.grid.shape[0], begun),
        )
    expected.warn_if_overcommitted()
