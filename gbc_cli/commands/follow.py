"""`gbc reconstruct --follow`: the work that is done before the scan is complete."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.calibration.calibrate import Calibration, calibrate_detector, check_corrections
from gbc_cli.calibration.flat_field import has_flats
from gbc_cli.commands.method import fingerprint_config, set_up_method
from gbc_cli.commands.outputs import guard_inputs
from gbc_cli.commands.scan import description
from gbc_cli.config.schema import Config
from gbc_cli.errors import GbcError, InputError
from gbc_cli.io.atomic import real_path
from gbc_cli.io.frames import Selection
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.projections.hdf5.files import allow_growing_files
from gbc_cli.io.projections.tiff import remember_headers
from gbc_cli.io.tomograms import tomogram_path
from gbc_cli.jobs.resources import Resources
from gbc_cli.jobs.store import CheckpointStore
from gbc_cli.live.alarms import BeamAlarm, GeometryAlarm
from gbc_cli.live.expectation import find_ready_views, open_expected_scan
from gbc_cli.live.feeds import StartAgain, read_states
from gbc_cli.live.follower import Follower
from gbc_cli.live.head_start import HeadStart, list_assumptions
from gbc_cli.live.preview import LivePreview
from gbc_cli.live.sums import LiveSums
from gbc_cli.live.watcher import Watcher
from gbc_cli.methods.base import Method
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.scan.gathering import gather_dataset
from gbc_cli.system import machine
from gbc_cli.system.warning_log import silence_log
from gbc_cli.text.units import MEBIBYTE

log = logging.getLogger(__name__)

_CHECKING_MEMORY = 40 * MEBIBYTE  # of the geometry's check, which takes turns with the previews


@contextmanager
def follow_scan(
    config: Config, comm: Communicator, *, overwrite: bool, resume: bool, dry_run: bool
) -> Iterator[int]:
    """Follow the scan until it is complete. The block then makes a plain run of it.

    This yields the bytes that the program held at the start, which is what that run counts on.
    """
    _check_job(config, comm)
    if dry_run:
        yield 0
        return
    file = guard_inputs(
        OutputFile(tomogram_path(config.output), "reconstruct", overwrite), config, ["output.path"]
    )
    store, program = HeadStart(file.target), machine.program_memory()
    _check_output(file, store, resume)
    with remember_headers(), ExitStack() as reading:
        reading.enter_context(allow_growing_files())
        with store.lock():
            if not resume:
                store.keep_only([])
            watcher = _follow_to_the_end(config, file, store, program)
        if 4 * machine.resident_memory() > machine.memory_limit(config.compute.memory):
            machine.release_freed_memory()
        if not watcher.feed.is_held_open():
            reading.close()
        yield program
    _refuse_later_frames(watcher, file.path)


def _check_job(config: Config, comm: Communicator) -> None:
    """Refuse a job that cannot be followed."""
    projections, output = config.projections, real_path(tomogram_path(config.output))
    if comm.size > 1:
        raise InputError(
            "--follow runs in a single process, not on several ranks; start one, or wait for the "
            "scan to end"
        )
    if projections.path is None:
        raise InputError("projections.path is not set; give a file, a folder or a glob")
    if projections.sinograms:
        raise InputError("--follow cannot take projections.sinograms, as each holds every view")
    for path in projections.parts or [projections.path]:
        if real_path(path) in output.parents:
            raise InputError(
                f"--follow never writes into the scanner's folder, {path}; set output.path to "
                "a place outside it"
            )


def _check_output(file: OutputFile, store: HeadStart, resume: bool) -> None:
    """Refuse at once what would be refused when the scan is over."""
    if not (resume and file.path.exists()):
        file.check()
    for earlier in (store, CheckpointStore(file.target, {})):
        if earlier.holds_work and not (resume or file.overwrite):
            raise InputError(
                f"{earlier.folder} holds the work of an interrupted run; "
                "pass --resume to continue it, or --overwrite to start afresh"
            )


def _follow_to_the_end(config: Config, file: OutputFile, store: HeadStart, program: int) -> Watcher:
    """Follow the scan, from its start again whenever an assumption proves wrong."""
    while True:
        try:
            watcher = Watcher(description(config), config.follow)
            with closing(watcher.feed):
                if scan := _wait_until_correctable(config, watcher):
                    with scan:
                        _start_follower(config, watcher, scan, file, store, program).run()
            return watcher
        except StartAgain as reason:
            log.info("%s, so the views so far are taken again from the files", str(reason))
            store.keep_only([])
        machine.release_freed_memory()


def _wait_until_correctable(config: Config, watcher: Watcher) -> Scan | None:
    """Open the scan once it has its flats and darks. Gives None if it is over by then."""
    has_said = False
    while True:
        watcher.look()
        if watcher.is_over():
            return None
        if watcher.has_every_frame() or not watcher.arrivals.whole.any():
            continue
        if scan := _open_if_correctable(config, watcher):
            return scan
        if not has_said:
            log.info("the work will begin once the flats, the darks and a whole view are there")
        has_said = True


def _open_if_correctable(config: Config, watcher: Watcher) -> Scan | None:
    opening = watcher.feed.opening
    is_one_file = opening.path == config.projections.path
    if _awaits_closing_flats(config):
        opening = opening.model_copy(update={"flats_after": None})
    if not (first := watcher.retry(partial(gather_dataset, opening))):
        return None
    with silence_log():
        scan = open_expected_scan(watcher.described, watcher.feed, watcher.count, first)
    lacks_flats = scan.values == "counts" and not (has_flats(scan) or scan.open_beam)
    flats_may_come_last = is_one_file or config.projections.flats_after
    so_far = np.flatnonzero(find_ready_views(scan, watcher.arrivals.whole))
    if (lacks_flats and flats_may_come_last) or not so_far.size:
        scan.close()
        return None
    check_corrections(replace(scan, frames=Selection(scan.frames, so_far)), config.corrections)
    return scan


def _start_follower(
    config: Config,
    watcher: Watcher,
    scan: Scan,
    file: OutputFile,
    store: HeadStart,
    program: int,
) -> Follower:
    """Set up the method, its sums, the previews and the alarms, and say what has to wait."""
    reason = _find_reason_to_wait(config)
    whole_scan = config.reconstruction.model_copy(update={"time_windows": None})
    config = config.model_copy(update={"reconstruction": whole_scan})
    with silence_log():  # the plain run says these things, of the complete scan
        method, resources = set_up_method(config, scan, Communicator(), program=program)
    calibration = calibrate_detector(scan, config.corrections)
    backend, correction = resources.backends[0], calibration.correction
    store.reserved = np.dtype(config.output.dtype).itemsize * method.grid.size
    store.fingerprint = list_assumptions(
        fingerprint_config(config, scan, method), method, correction
    )

    with backend.activate():
        preview = _set_up_preview(config, scan, calibration, method, resources)
        beside = max(_CHECKING_MEMORY, preview.estimate_memory() if preview else 0)
        budget = replace(resources, held=resources.held + beside).budget_for(method)
        if not reason and budget.find_shortfall():
            reason = "compute.memory has no room for the sums beside the previews"
        sums = None if reason else LiveSums(budget, scan.frames, correction, backend, store)
    depth = method.grid.shape[0]
    if not sums:
        log.info("the tomogram takes longer, as it is begun when the scan ends: %s", reason)
    elif len(sums.slices) < depth:
        log.info(
            "the tomogram takes longer, as it is made in several slabs: %d of its %d slices are "
            "backprojected during the scan, and the rest afterwards",
            len(sums.slices),
            depth,
        )
    picture = OutputFile(Path(f"{file.path}.preview.png"), None, inputs=file.inputs)
    geometry = GeometryAlarm(scan, calibration, backend, method.grid.spacing[0])
    beam = BeamAlarm(scan, calibration)
    return Follower(watcher, scan, method.report, backend, sums, preview, picture, beam, geometry)


def _set_up_preview(
    config: Config, scan: Scan, calibration: Calibration, method: Method, resources: Resources
) -> LivePreview | None:
    """The maker of the finest previews that the memory allows, if there can be any."""
    if not config.output.preview:
        return None
    settings, diameter = config.reconstruction, config.corrections.sample_diameter
    if settings.method == "iterative":
        settings = settings.model_copy(update={"method": "auto"})
    try:
        with silence_log():
            maker = PreviewReconstructor(
                scan,
                calibration,
                settings,
                resources.backends[0],
                diameter,
                config.projections.binning,
            )
            preview = LivePreview(maker, method.grid)
            voxels = preview.grid.size
            # It may take a quarter of what is free, or whatever the geometry's check takes anyway.
            room = max((resources.limit - resources.held) // 4, _CHECKING_MEMORY)
            while preview.estimate_memory() > room and voxels > 32**3:
                voxels //= 2
                preview = LivePreview(maker, method.grid, voxels)
    except InputError as error:
        log.info("there are no previews, which need a direct method: %s", str(error))
        return None
    if preview.estimate_memory() > resources.limit - resources.held:
        log.info("there are no previews, as compute.memory has no room for them")
        return None
    return preview


def _awaits_closing_flats(config: Config) -> bool:
    closing = config.projections.flats_after
    return closing is not None and not read_states([closing])


def _find_reason_to_wait(config: Config) -> str | None:
    """Why no view can be backprojected until the last is there, if that is so."""
    corrections, reconstruction = config.corrections, config.reconstruction
    needs = {
        "projections.flats_after are taken last": _awaits_closing_flats(config),
        "corrections.rings needs every view": corrections.rings,
        "corrections.drift needs every view": corrections.drift,
        "the fit of corrections.beam_hardening needs every view": corrections.fits_hardening,
        "the iterative method needs every view": reconstruction.method == "iterative",
        "reconstruction.time_windows are cut from the complete scan": reconstruction.time_windows,
    }
    return next((reason for reason, holds in needs.items() if holds), None)


def _refuse_later_frames(watcher: Watcher, output: Path) -> None:
    """Do not report success if the scanner had only paused."""
    with closing(watcher.feed), allow_growing_files():
        has_more = watcher.has_further_frames()
    if has_more:
        raise GbcError(
            f"more frames have come than the {watcher.count} that the geometry describes, and "
            f"{output} lacks them; correct the geometry or projections.repeats, and reconstruct "
            "again with --overwrite when the scan has ended"
        )
