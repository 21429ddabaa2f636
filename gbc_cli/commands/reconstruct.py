"""`gbc reconstruct`."""

import logging
import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gbc_cli.analysis.hardening.fit import describe_fit
from gbc_cli.backends.correction import Correction
from gbc_cli.calibration.calibrate import check_corrections
from gbc_cli.commands.duration import describe_duration, estimate_duration
from gbc_cli.commands.head_start import discard_head_start, take_head_start
from gbc_cli.commands.method import (
    calibrate_scan,
    fingerprint_config,
    match_saved_window,
    set_up_method,
)
from gbc_cli.commands.outputs import guard_inputs
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.commands.summary import (
    describe_iteration,
    describe_method,
    method_as_json,
    warn_of_limits,
)
from gbc_cli.commands.time_series import (
    calibrate_series,
    describe_windows,
    record_windows,
    set_up_series,
    windows_as_json,
)
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.loading import ConfigLike, dump_config, resolve_config
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.tomograms import tomogram_path
from gbc_cli.jobs.job import Job
from gbc_cli.methods.base import Method
from gbc_cli.methods.report import Summary
from gbc_cli.methods.time_series import TimeSeries
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.parallel.mpi import open_communicator
from gbc_cli.system import machine
from gbc_cli.system.warning_log import collect_warnings
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)

Numbers = dict[str, Any]  # as --json prints them


@dataclass(frozen=True)
class Reconstructed:
    """The result of `reconstruct`."""

    path: Path  # of the tomogram
    rows: Summary  # the summary's lines; none on an MPI rank other than the first
    figures: Numbers = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def summary(self) -> Summary:
        return self.rows

    def as_json(self) -> Numbers:
        """What --json prints. Lengths are in millimetres, sizes in bytes and times in seconds."""
        whole = {**self.figures, "tomogram": str(self.path), "warnings": self.warnings}
        return whole if self.rows else {}


def reconstruct(
    config: ConfigLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    dry_run: bool = False,
    follow: bool = False,
) -> Reconstructed:
    """Write the tomogram to `output.path`, or with `dry_run` only say what that would take.

    `config` is a `Config`, the path of one, or a dict. The tomogram is [z, y, x] in 1/mm, or
    [window, z, y, x] with `reconstruction.time_windows`. `resume` keeps the finished work of an
    interrupted run. With `follow`, the work begins while the frames still arrive, and the result is
    the same. Under MPI every rank must make this call.

    >>> import gbc_cli
    >>> config = {
    ...     "projections": {"path": "scan.h5"},
    ...     "geometry": {
    ...         "source_to_axis": 100,
    ...         "source_to_detector": 250,
    ...         "detector": {"shape": [40, 48], "pixel_size": 5},
    ...         "trajectory": {"kind": "helix"},
    ...     },
    ...     "output": {"path": "tomogram.h5"},
    ... }
    >>> scan = gbc_cli.simulate(config)
    >>> result = gbc_cli.reconstruct(config)
    >>> result.path.name, result.as_json()["method"]
    ('tomogram.h5', 'gbc')
    """
    started, config = time.monotonic(), resolve_config(config)
    with collect_warnings() as warnings, open_communicator() as comm, ExitStack() as following:
        _refuse_different_jobs(comm, config, overwrite, resume, dry_run, follow)
        program = 0
        if follow:
            from gbc_cli.commands.follow import follow_scan  # loads much of SciPy

            flags = {"overwrite": overwrite, "resume": resume, "dry_run": dry_run}
            program = following.enter_context(follow_scan(config, comm, **flags))
        path = tomogram_path(config.output)
        with open_configured_scan(config, or_planned=dry_run) as opened:
            scan = match_saved_window(config, opened) if resume else opened
            method, resources = set_up_method(config, scan, comm, program=program)
            series, windows = set_up_series(config, scan, method), record_windows(config, scan)
            method = series.first if series else method
            file = OutputFile(path, "reconstruct", overwrite)
            file = comm.run_on_root(guard_inputs, file, config, ["output.path"])
            settings = fingerprint_config(config, scan, method)
            with Job(
                scan,
                resources,
                config.output,
                file,
                comm,
                settings=settings,
                resume=resume,
                windows=windows,
            ) as job:
                if dry_run:
                    summary, numbers = _dry_run(config, method, job)
                else:
                    summary, numbers = _run(config, method, series, job, warnings, started)
    return Reconstructed(path, summary if comm.rank == 0 else [], numbers, warnings)


def _run(
    config: Config,
    method: Method,
    series: TimeSeries | None,
    job: Job,
    warnings: list[str],
    started: float,
) -> tuple[Summary, Numbers]:
    scan, estimate = job.scan, job.lock_output(method)
    if job.completed is None:
        if series:
            series, correction = calibrate_series(config, scan, series, job.resources, job.comm)
            method = series.first
        else:
            method, correction = calibrate_scan(config, scan, method, job.resources, job.comm)
        notes: dict[str, Any] = {
            "method": method.report.name,
            "beam_hardening": list(correction.hardening),
            "simulated": scan.simulated,
            "warnings": warnings,
            "summary": method_as_json(method),
        }
        if head_start := take_head_start(config, method, correction, job):
            estimate = job.estimate(method, head_start)  # it keeps the slabs that were begun
        build_window = series.build_method if series else None
        states = job.run(method, correction, dump_config(config), notes, head_start, build_window)
    else:
        notes = job.completed
        _repeat_warnings(notes.get("warnings", []), warnings, job.comm)
    job.comm.run_on_root(discard_head_start, job.file)

    peak, seconds = max(job.comm.allgather(machine.peak_memory())), time.monotonic() - started
    numbers = {
        **notes.get("summary", method_as_json(method)),
        **windows_as_json(job.windows),
        "beam_hardening": notes.get("beam_hardening", []),
        **estimate.as_json(),
        "peak_memory": peak,
        "time": seconds,
    }
    if job.completed is not None:
        return [("tomogram", f"{job.path}, which was already complete")], numbers
    summary = [
        *describe_method(method, scan),
        *describe_windows(config, scan),
        *_describe_hardening(correction, config.corrections, warnings),
        *estimate.describe_division(),
        *describe_iteration(method.report, states),
        ("peak memory", format_bytes(peak)),
        ("tomogram", str(job.path)),
        ("time", f"{seconds:.1f} s"),
    ]
    return summary, numbers


def _repeat_warnings(earlier: list[str], given: list[str], comm: Communicator) -> None:
    """Log those warnings of the run that wrote the tomogram which this one has not given."""
    for warning in earlier:
        if comm.rank == 0 and warning not in given:
            log.warning("%s", warning)


def _dry_run(config: Config, method: Method, job: Job) -> tuple[Summary, Numbers]:
    scan, estimate = job.scan, job.dry_run(method)
    if scan.files:
        check_corrections(scan, config.corrections)
    warn_of_limits(method)
    size = math.prod(scan.frames.shape) * scan.frames.dtype.itemsize
    stored = format_bytes(size) if scan.files else f"{format_bytes(size)}, not yet written"
    if config.projections.path and not scan.files:
        log.warning("there are no projections at %s yet", config.projections.path)
    summary = [*describe_method(method, scan), *describe_windows(config, scan)]
    summary += [("projections", stored), *estimate.summary()]
    backend, workers = job.resources.backends[0], len(estimate.devices)
    seconds = estimate_duration(
        method, scan, estimate.slabs, backend, workers, len(job.windows) or 1
    )
    summary.append(("time", describe_duration(seconds, method)))
    more = {"projections": size, "estimated_time": seconds, **windows_as_json(job.windows)}
    return summary, method_as_json(method) | estimate.as_json() | more


def _describe_hardening(
    correction: Correction, settings: Corrections, warnings: list[str]
) -> Summary:
    if not settings.fits_hardening:
        return []
    return [("beam hardening", describe_fit(correction.hardening, warnings))]


def _refuse_different_jobs(comm: Communicator, config: Config, *flags: bool) -> None:
    """Refuse ranks whose configs differ in anything but `compute`."""
    jobs = comm.allgather({**config.model_dump(mode="json", exclude={"compute"}), "flags": flags})
    for rank, job in enumerate(jobs):
        if differing := [name for name in job if job[name] != jobs[0][name]]:
            raise InputError(
                f"ranks 0 and {rank} were given different jobs (see {' and '.join(differing)}), "
                "but ranks that are launched together share one; give each job a launch of its "
                "own, such as srun -n 1"
            )
