"""`gbc align`."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from gbc_cli import resources
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.pose.pairs import Mounting, pose_of
from gbc_cli.calibration.pose.report import Aligned, report
from gbc_cli.calibration.pose.search import Sense, search
from gbc_cli.calibration.pose.thumbnails import thumbnail_binning
from gbc_cli.commands.align_figure import figure_path, write_figure
from gbc_cli.commands.method import configured_method
from gbc_cli.commands.scan import configured_scan
from gbc_cli.config.geometry import Detector, Geometry
from gbc_cli.config.projections import Crop
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.geometry.views import Views
from gbc_cli.io.atomic import check_output
from gbc_cli.methods.sampling import Sampling
from gbc_cli.scan.corrections.calibrate import calibrate
from gbc_cli.scan.opening import Scan
from gbc_cli.scan.stream import Stream
from gbc_cli.scan.views import misalignment, reversed_views
from gbc_cli.units import format_bytes

log = logging.getLogger(__name__)

# More of either would cost time for a precision that no tomogram shows.
_MOST_VIEWS = 1500
_MOST_PAIRS = 60_000
_LEAST_SHARE = 0.3  # of those, to fit in memory
_BYTES_A_PAIR = 2500
_BYTES_A_THUMBNAIL_PIXEL = 6  # with the coarser ones
_BYTES_A_FRAME_PIXEL = 16  # two buffers, the corrected image and its copy on the host
_BATCH_PIXELS = 4_000_000


def align(config: Config, *, beside: Path | None = None) -> Aligned:
    """Estimate the detector's misalignment, and the senses of rotation and travel.

    The picture is named after `beside`, by default after the tomogram.
    """
    with configured_scan(config) as scan:
        method = configured_method(config, scan)  # which refuses what cannot be reconstructed
        figure = figure_path(config, beside)
        share, batch = _budget(config, scan)
        calibration = calibrate(scan, config.corrections)
        if not calibration.usable.all():
            method = configured_method(config, scan, calibration.usable)
        backend = select_backend(config.compute)
        stream = Stream(scan.frames, calibration.correction, method.sampling, backend, batch)
        with backend.active():
            result = _estimate(config, scan, stream, share)
            if figure:
                cases = [(config, scan)]
                if result.changes:
                    aligned = result.applied_to(config)
                    cases.append((aligned, replace(scan, views=_views(aligned))))
                figure = write_figure(figure, stream, method.grid, cases, result.captions())
    return replace(result, figure=figure)


def check_new_config(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give --write a file name, such as aligned.yaml")
    check_output(path, overwrite)


def _estimate(config: Config, scan: Scan, stream: Stream, share: float) -> Aligned:
    # At random, as every n-th view of a helix may leave no two facing each other.
    shuffled = np.random.default_rng(0).permutation(stream.sampling.usable)
    chosen = np.sort(shuffled[: int(share * _MOST_VIEWS)])
    straight = _straight_views(config)[chosen]
    pose = pose_of(misalignment(config.geometry.detector, straight.pitch))
    mounting = Mounting.of(straight, pose, scan.views[chosen])
    mountings = {}
    for rotation, travel in product((False, True), repeat=2):
        turned = reversed_views(
            Geometry(reverse_rotation=rotation, reverse_travel=travel), straight
        )
        mountings[Sense(rotation, travel)] = replace(mounting, straight=turned)
    read = partial(_line_integrals, stream, chosen)
    result = report(search(mountings, pose, read, int(share * _MOST_PAIRS)), config.geometry, pose)
    if (
        "geometry.reverse_travel" in result.changes
        and (centre := config.volume.centre)
        and centre[0]
    ):
        return replace(result, centre=(-centre[0], centre[1], centre[2]))
    return result


def _budget(config: Config, scan: Scan) -> tuple[float, int]:
    """The share of the most views and pairs that there is memory for, and the frames in a batch."""
    limit = resources.memory_limit(config.compute.memory)
    pixels = math.prod(scan.views.shape)
    thumbnail = pixels / thumbnail_binning(scan.views.shape).prod()
    threads = config.compute.threads or resources.allowed_cores()
    # The flats and the dark, and each thread's scratch images.
    held = resources.resident_memory() + resources.COMPILER_MEMORY + scan.frames.buffer_bytes
    held += (24 + 12 * threads) * pixels
    frame = _BYTES_A_FRAME_PIXEL * pixels
    most = _MOST_PAIRS * _BYTES_A_PAIR + _MOST_VIEWS * _BYTES_A_THUMBNAIL_PIXEL * thumbnail
    least = held + frame + _LEAST_SHARE * most
    if least > limit:
        raise InputError(
            f"{format_bytes(limit)} of memory is too little to align this scan; "
            f"compute.memory: {resources.sufficient(int(least))} would do"
        )
    batch = min(1 + int(limit - least) // (4 * frame), max(_BATCH_PIXELS // pixels, threads), 32)
    return min(1, (limit - held - batch * frame) / most), batch


def _straight_views(config: Config) -> Views:
    """As `geometry.detector` finds them, before it is applied."""
    detector = Detector(
        pixel_size=config.geometry.detector.pixel_size, shape=config.geometry.detector.shape
    )
    unflipped = {"flip_rows": False, "flip_columns": False, "crop": Crop()}
    plain = {
        "geometry": config.geometry.model_copy(update={"detector": detector}),
        "projections": config.projections.model_copy(update=unflipped),
    }
    views = _views(config.model_copy(update=plain))
    return views.transposed() if config.projections.transpose else views


def _views(config: Config) -> Views:
    """Of a scan that has been opened before, so that its warnings have been given."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with configured_scan(config) as scan:
            return scan.views
    finally:
        logging.disable(disabled)


def _line_integrals(
    stream: Stream, chosen: np.ndarray, binning: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The chosen frames, corrected and binned but not resampled, numbered among themselves."""
    count, rows, columns = stream.frames.shape
    by_row, by_column = binning.tolist()
    shape = (rows // by_row, columns // by_column)
    untouched = Rectification(
        binning=(by_row, by_column),
        homography=np.tile(np.eye(3), (count, 1, 1)),
        sideways=np.zeros(count, bool),
        aligned=np.ones(count, bool),
        stored_rows=np.tile([0, rows], (count, 1)),
        ideal_rows=np.tile([0, shape[0]], (count, 1)),
    )
    sampling = Sampling(
        stream.sampling.views,
        detector=IdealDetector(shape, (1, 1), (0, 0)),
        rectification=untouched,
        weights=np.ones(shape, np.float32),
    )
    plain = Stream(stream.frames, stream.correction, sampling, stream.backend, stream.batch)
    for numbers, images in plain(f"reading, binned {by_row} × {by_column}", chosen):
        yield np.searchsorted(chosen, numbers), stream.backend.download(images).copy()
