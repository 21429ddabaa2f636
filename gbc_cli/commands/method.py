"""The first steps of every reconstruction: its method, its resources and its calibration."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gbc_cli.analysis.geometry_check import check_geometry, estimate_check_memory
from gbc_cli.analysis.hardening.fit import fit_hardening
from gbc_cli.backends.correction import Correction
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.summary import warn_of_limits
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.layout import is_half_fan
from gbc_cli.io.tomograms import tomogram_path
from gbc_cli.io.tomograms.writing import writer_memory
from gbc_cli.jobs.fingerprint import fingerprint_settings, was_begun_by
from gbc_cli.jobs.memory import KEPT_PER_VIEW, SET_UP_PER_VIEW
from gbc_cli.jobs.resources import Resources, allocate_resources
from gbc_cli.jobs.store import CheckpointStore, JobFingerprint
from gbc_cli.methods.base import Method
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.request import Request
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.system import machine
from gbc_cli.text.units import MEBIBYTE

_FEW_VIEWS = 10_000
_HARDENING_MEMORY = 80 * MEBIBYTE  # the fit follows the check of the geometry, and takes more


def make_request(config: Config, scan: Scan, usable: np.ndarray | None = None) -> Request:
    """What a config asks of a method, from the usable views or else from all."""
    return Request(
        scan.views,
        scan.trajectory,
        config.volume,
        config.reconstruction,
        config.projections.binning,
        usable,
        config.corrections.sample_diameter,
        centred_window=scan.centred_window,
    )


def build_configured_method(config: Config, scan: Scan, usable: np.ndarray | None = None) -> Method:
    """Set up the method that a config asks for, from the usable views or else from all."""
    try:
        return build_method(make_request(config, scan, usable))
    except InputError as error:
        if usable is None or usable.all():
            raise
        raise InputError(
            f"too many frames were dropped ({np.count_nonzero(~usable)}); if they are at an end of "
            f"the scan, leave them out with projections.views. Without them, {error}"
        ) from error


def set_up_method(
    config: Config, scan: Scan, comm: Communicator, *, in_memory: bool = False, program: int = 0
) -> tuple[Method, Resources]:
    """Build the method and allocate its resources, for a tomogram in a file or `in_memory`.

    `program` is the bytes that the program held before it loaded any kernel, if it has done so.
    """
    compute, count = config.compute, len(scan.views)
    geometry, setting_up = KEPT_PER_VIEW * count, SET_UP_PER_VIEW * count
    needed = machine.PROGRAM_MEMORY + geometry + setting_up
    has_too_many_views = count > _FEW_VIEWS and needed > machine.memory_limit(compute.memory)
    if has_too_many_views:
        # The job will be refused, and a sample of its views is enough to tell what would do.
        sample = np.random.default_rng(0).choice(count, _FEW_VIEWS, replace=False)
        scan, geometry = replace(scan, views=scan.views[sample]), geometry + setting_up
    method = build_configured_method(config, scan)

    windows = config.reconstruction.time_windows
    if windows:  # the first window's method is kept beside the one at work
        geometry += KEPT_PER_VIEW * count
    if program:
        held = program + geometry
    elif in_memory and compute.memory:  # such a limit leaves out the caller's own data
        held = machine.PROGRAM_MEMORY + geometry
    else:
        held = machine.program_memory(geometry)
    if in_memory:
        held += 4 * method.grid.size * (len(windows.cut(count)) if windows else 1)
    writer = 0 if in_memory else writer_memory(config.output, method.grid)
    checking = estimate_check_memory(scan.trajectory)
    fitting = _HARDENING_MEMORY if config.corrections.fits_hardening else checking
    resources = allocate_resources(
        scan, config.corrections, method, compute, comm, held=held, writer=writer, fitting=fitting
    )
    if has_too_many_views:  # memory has come free meanwhile
        raise InputError(f"there is too little memory for the geometry of {count} views")
    return method, resources


def fingerprint_config(config: Config, scan: Scan, method: Method) -> JobFingerprint:
    """The part of a job's fingerprint that the config and the geometry decide."""
    return fingerprint_settings(
        scan.views, method, config.projections, config.corrections, config.reconstruction
    )


def match_saved_window(config: Config, scan: Scan) -> Scan:
    """Keep to the overlap of a half-fan detector, if the work to be resumed was begun so.

    The first two releases knew no half-fan scans under GBC.
    """
    if scan.trajectory != TrajectoryKind.CYLINDER or not is_half_fan(scan.views):
        return scan
    saved = CheckpointStore(tomogram_path(config.output), {}).list_records()
    centred = replace(scan, centred_window=True)
    with suppress(InputError):
        if saved and was_begun_by(saved[0], build_configured_method(config, centred)):
            return centred
    return scan


def calibrate_scan(
    config: Config, scan: Scan, method: Method, resources: Resources, comm: Communicator
) -> tuple[Method, Correction]:
    """Look at the frames. Returns the method without any unusable ones, and their correction."""
    calibration = calibrate(scan, config.corrections, ReaderPool(resources.threads, comm))
    if not calibration.usable.all():
        method = build_configured_method(config, scan, calibration.usable)
    warn_of_limits(method)
    backend, voxel_size = resources.backends[0], method.grid.spacing[0]
    comm.run_on_root(check_geometry, scan, calibration, backend, voxel_size)
    if not config.corrections.fits_hardening:
        return method, calibration.correction
    fitted = comm.run_on_root(
        fit_hardening, scan, calibration, config.corrections, config.reconstruction, config.compute
    )
    return method, replace(calibration.correction, hardening=fitted)
