"""The method for a config and its scan: chosen, given its part of the machine, and calibrated."""

from dataclasses import replace

import numpy as np

from gbc_cli.analysis.conjugate.check import check_conjugate_rays
from gbc_cli.analysis.hardening import fit_hardening
from gbc_cli.backends.correction import Correction
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.summary import warn_of_limits
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.io.tomograms.writing import writer_memory
from gbc_cli.jobs.allotment import Allotment, allot
from gbc_cli.jobs.memory import KEPT_A_VIEW, POSING_A_VIEW
from gbc_cli.methods.base import Method
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.scan.truncation import continued_method
from gbc_cli.system import machine
from gbc_cli.text.units import MEBIBYTE

_FEW_VIEWS = 10_000
_CHECKING_MEMORY, _HARDENING_MEMORY = 40 * MEBIBYTE, 80 * MEBIBYTE  # one follows the other


def configured_method(config: Config, scan: Scan, usable: np.ndarray | None = None) -> Method:
    try:
        return continued_method(
            scan.views,
            config.volume,
            config.reconstruction,
            config.corrections.sample_diameter,
            binning=config.projections.binning,
            usable=usable,
        )
    except InputError as error:
        if usable is None or usable.all():
            raise
        raise InputError(
            f"too many frames were dropped ({np.count_nonzero(~usable)}); if they are at an end of "
            f"the scan, leave them out with projections.views. Without them, {error}"
        ) from error


def allotted(
    config: Config, scan: Scan, comm: Communicator, *, in_memory: bool = False
) -> Allotment:
    """The method, with its back ends and its budget, for a tomogram in a file or `in_memory`."""
    compute, count = config.compute, len(scan.views)
    geometry, posing = KEPT_A_VIEW * count, POSING_A_VIEW * count
    limit = machine.memory_limit(compute.memory)
    if too_many := count > _FEW_VIEWS and machine.PROGRAM_MEMORY + geometry + posing > limit:
        # The job will be refused, and a sample of its views is enough to tell what would do.
        sample = np.random.default_rng(0).choice(count, _FEW_VIEWS, replace=False)
        scan, geometry = replace(scan, views=scan.views[sample]), geometry + posing
    method = configured_method(config, scan)

    held = machine.PROGRAM_MEMORY + geometry
    if not (in_memory and compute.memory):  # such a limit leaves out the caller's own data
        held = machine.program_memory(geometry)
    held += 4 * method.grid.size * in_memory
    writer = 0 if in_memory else writer_memory(config.output, method.grid)
    fitting = _HARDENING_MEMORY if config.corrections.beam_hardening == "auto" else _CHECKING_MEMORY
    allotment = allot(
        scan, config.corrections, method, compute, comm, held=held, writer=writer, fitting=fitting
    )
    if too_many:  # memory has come free meanwhile
        raise InputError(f"there is too little memory for the geometry of {count} views")
    return allotment


def calibrated(
    config: Config, scan: Scan, allotment: Allotment, comm: Communicator
) -> tuple[Method, Correction]:
    """Look at the frames: gives the method without the unusable ones, and their correction."""
    method, threads = allotment.method, allotment.threads
    workers = ReaderPool(threads, comm.rank, comm.size, lambda work: comm.allgather(work()))
    calibration = calibrate(scan, config.corrections, workers)
    if not calibration.usable.all():
        method = configured_method(config, scan, calibration.usable)
    warn_of_limits(method)
    backend, voxel_size = allotment.backends[0], method.grid.spacing[0]
    comm.run_on_root(lambda: check_conjugate_rays(scan, calibration, backend, voxel_size))
    if (settings := config.corrections).beam_hardening != "auto":
        return method, calibration.correction
    sections = config.reconstruction, config.compute, settings.sample_diameter
    polynomial = comm.run_on_root(lambda: fit_hardening(scan, calibration, *sections))
    return method, replace(calibration.correction, hardening=polynomial)
