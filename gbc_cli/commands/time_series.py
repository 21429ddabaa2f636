"""The steps in which a reconstruction with `reconstruction.time_windows` differs from others."""

import logging
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gbc_cli.analysis.geometry_check import GeometryVerdict, judge_geometry
from gbc_cli.analysis.hardening.fit import fit_hardening
from gbc_cli.backends.base import Backend
from gbc_cli.backends.correction import Correction
from gbc_cli.calibration.calibrate import Calibration, calibrate
from gbc_cli.commands.method import make_request
from gbc_cli.commands.summary import warn_of_limits
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.round import fit_round
from gbc_cli.io.tables import read_stage_times
from gbc_cli.io.tomograms.time_axis import TimeWindow
from gbc_cli.jobs.resources import Resources
from gbc_cli.methods.base import Method
from gbc_cli.methods.report import Summary
from gbc_cli.methods.time_series import TimeSeries, plan_time_series
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.scan.readers import ReaderPool

log = logging.getLogger(__name__)

_SEVERAL_TURNS = 1.9


def set_up_series(config: Config, scan: Scan, whole: Method) -> TimeSeries | None:
    """The time series that a config asks for, if any. `whole` is the method for all the views."""
    if not config.reconstruction.time_windows:
        return None
    return plan_time_series(make_request(config, scan), whole.report, whole.grid)


def calibrate_series(
    config: Config, scan: Scan, series: TimeSeries, resources: Resources, comm: Communicator
) -> tuple[TimeSeries, Correction]:
    """As `calibrate_scan`, with one correction for all the windows.

    Whatever compares views with each other keeps within a window, since the sample may move.
    """
    calibration = calibrate(scan, config.corrections, ReaderPool(resources.threads, comm))
    if dropped := np.count_nonzero(~calibration.usable):
        request, first = replace(series.request, usable=calibration.usable), series.first
        try:
            series = plan_time_series(request, first.report, first.grid)
        except InputError as error:
            raise InputError(f"{dropped} frames were dropped, and without them {error}") from error
    warn_of_limits(series.first)
    comm.run_on_root(_check_geometry, scan, calibration, series, resources.backends[0])
    if not config.corrections.fits_hardening:
        return series, calibration.correction
    within = _keep_within(calibration, series.windows[0])
    fitted = comm.run_on_root(
        fit_hardening, scan, within, config.corrections, config.reconstruction, config.compute
    )
    return series, replace(calibration.correction, hardening=fitted)


def record_windows(config: Config, scan: Scan) -> tuple[TimeWindow, ...]:
    """What the tomogram is to record of each window. There are none in a plain reconstruction."""
    if not (settings := config.reconstruction.time_windows):
        return ()
    windows, times = [], _find_times(config, scan)
    for views in settings.cut(len(scan.views)):
        ends = [views[0], views[-1]]
        seconds = [] if times is None else times[ends].tolist()
        windows.append(TimeWindow(*scan.numbers[ends].tolist(), *seconds))
    return tuple(windows)


def describe_windows(config: Config, scan: Scan) -> Summary:
    """The line of a summary that says how the scan is cut, or that its turns are averaged."""
    if not (settings := config.reconstruction.time_windows):
        return _describe_turns(scan)
    windows = settings.cut(len(scan.views))
    text = f"{len(windows)} of {settings.views} views, every {settings.step or settings.views}"
    if spare := len(scan.views) - windows[-1].stop:
        text += f"; the last {spare} views are in none"
    return [("time windows", text)]


def windows_as_json(windows: tuple[TimeWindow, ...]) -> dict[str, Any]:
    """The key of --json that lists the windows, if there are any."""
    return {"time_windows": list(map(asdict, windows))} if windows else {}


def warn_of_ignored_windows(config: Config, command: str) -> None:
    """Say that a command uses the whole scan, if the config cuts that into time windows."""
    if config.reconstruction.time_windows:
        log.warning(
            "gbc %s takes no notice of reconstruction.time_windows, and uses all the views; if "
            "the sample moves, choose those of one window with projections.views",
            command,
        )


def _find_times(config: Config, scan: Scan) -> np.ndarray | None:
    """Each view's time in seconds, from the file of the frames or else from the stage's table."""
    geometry = config.geometry
    if scan.times is not None or geometry.table is None:
        return scan.times
    if (logged := read_stage_times(geometry.table)) is None:
        return None
    logged = logged[geometry.rows.of(len(logged))]
    return logged[scan.numbers] if len(logged) == scan.count else None


def _describe_turns(scan: Scan) -> Summary:
    if scan.trajectory != TrajectoryKind.CIRCLE:
        return []
    sources = scan.views.source[:, :2]
    angles = np.unwrap(np.arctan2(*(sources - fit_round(sources)[0]).T))
    turns = np.abs(np.diff(angles)).mean() * len(angles) / math.tau
    if turns < _SEVERAL_TURNS:
        return []
    advice = "reconstruction.time_windows makes a time series of them"
    return [("turns", f"{turns:.3g}, which are averaged; {advice}")]


def _check_geometry(
    scan: Scan, calibration: Calibration, series: TimeSeries, backend: Backend
) -> None:
    """Warn of a fault only if the first, the last and the middle window all show one.

    Conjugate rays that disagree for no known reason are to be expected of a sample that changes.
    """
    windows, voxel_size = series.windows, series.first.grid.spacing[0]
    for views in dict.fromkeys([windows[0], windows[-1], windows[len(windows) // 2]]):
        verdict = judge_geometry(scan, _keep_within(calibration, views), backend, voxel_size)
        if not verdict.faults:
            return
    GeometryVerdict(verdict.faults).warn()


def _keep_within(calibration: Calibration, views: range) -> Calibration:
    """The same calibration, in which no view outside a window is usable."""
    inside = np.isin(np.arange(len(calibration.usable)), views)
    return replace(calibration, usable=calibration.usable & inside)
