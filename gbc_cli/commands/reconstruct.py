"""`gbc reconstruct`."""

import logging
import math
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from gbc_cli.backends.correction import Correction
from gbc_cli.commands.method import allotted, calibrated
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.commands.summary import describe, figures, warn_of_limits
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.loading import dump_config
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.io.tomograms import tomogram_path
from gbc_cli.jobs.identity import identify
from gbc_cli.jobs.job import Job
from gbc_cli.methods.base import Rows
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.parallel.mpi import open_communicator
from gbc_cli.scan.base import Scan
from gbc_cli.system.warning_log import collect_warnings
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)

Figures = dict[str, Any]


@dataclass(frozen=True)
class Reconstructed:
    path: Path
    rows: Rows  # none on an MPI rank other than the first
    figures: Figures = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def summary(self) -> Rows:
        return self.rows

    def as_json(self) -> Figures:
        """Lengths are in millimetres, sizes in bytes and times in seconds."""
        whole = {**self.figures, "tomogram": str(self.path), "warnings": self.warnings}
        return whole if self.rows else {}


def reconstruct(
    config: Config, *, overwrite: bool = False, resume: bool = False, dry_run: bool = False
) -> Reconstructed:
    """Write the tomogram to `output.path`, or with `dry_run` only say what that would take.

    `resume` keeps the finished work of an interrupted run. Under an MPI launcher every rank must
    make this call.
    """
    started = time.monotonic()
    with collect_warnings() as warnings, open_communicator() as comm:
        _refuse_different_jobs(comm, config, overwrite, resume, dry_run)
        path = tomogram_path(config.output)
        with (
            open_configured_scan(config, or_planned=dry_run) as scan,
            _job(config, scan, comm, overwrite, resume) as job,
        ):
            rows, found = _dry_run(config, job) if dry_run else _run(config, job, warnings, started)
    return Reconstructed(path, rows if comm.rank == 0 else [], found, warnings)


def _run(config: Config, job: Job, warnings: list[str], started: float) -> tuple[Rows, Figures]:
    scan, method = job.scan, job.method
    if (expected := job.claim()) is None:
        return [("tomogram", f"{job.path}, which was already complete")], figures(method)

    method, correction = calibrated(config, scan, job.allotment, job.comm)
    hardening = {"beam_hardening": list(correction.hardening)}
    notes = {"method": method.name, **hardening, "simulated": scan.simulated, "warnings": warnings}
    outcome = job.run(method, correction, dump_config(config), notes)

    peak, seconds = job.peak_memory(), time.monotonic() - started
    rows = [
        *describe(method, scan),
        *_hardening(correction, config.corrections),
        *expected.division(),
        *outcome,
        ("peak memory", format_bytes(peak)),
        ("tomogram", str(job.path)),
        ("time", f"{seconds:.1f} s"),
    ]
    cost = {"peak_memory": peak, "time": seconds}
    return rows, figures(method) | hardening | expected.figures() | cost


def _dry_run(config: Config, job: Job) -> tuple[Rows, Figures]:
    scan, method, expected = job.scan, job.method, job.rehearse()
    warn_of_limits(method)
    size = math.prod(scan.frames.shape) * scan.frames.dtype.itemsize
    stored = format_bytes(size) + ", not yet written" * (not scan.files)
    if config.projections.path and not scan.files:
        log.warning("there are no projections at %s yet", config.projections.path)
    rows = [*describe(method, scan), ("projections", stored), *expected.summary()]
    return rows, figures(method) | expected.figures() | {"projections": size}


def _hardening(correction: Correction, settings: Corrections) -> Rows:
    polynomial = ", ".join(f"{term:.4g}" for term in correction.hardening)
    found = f"[{polynomial}], fitted" if polynomial else "not corrected"
    return [("beam hardening", found)] if settings.beam_hardening == "auto" else []


def _job(config: Config, scan: Scan, comm: Communicator, overwrite: bool, resume: bool) -> Job:
    allotment = allotted(config, scan, comm)
    sections = config.projections, config.corrections, config.reconstruction
    return Job(
        *(scan, allotment, config.output, comm),
        identify=partial(identify, scan, allotment.method, *sections),
        other_inputs=(config.simulation.phantom.path, config.evaluation.reference),
        overwrite=overwrite,
        resume=resume,
    )


def _refuse_different_jobs(comm: Communicator, config: Config, *flags: bool) -> None:
    """Only `compute` may differ, since machines do."""
    jobs = comm.allgather({**config.model_dump(mode="json", exclude={"compute"}), "flags": flags})
    for rank, job in enumerate(jobs):
        if differing := [name for name in job if job[name] != jobs[0][name]]:
            raise InputError(
                f"ranks 0 and {rank} were given different jobs (see {' and '.join(differing)}), "
                "but ranks that are launched together share one; give each job a launch of its "
                "own, such as srun -n 1"
            )
