"""`gbc align`: a scan's true geometry, estimated from its projections."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.analysis.alignment.budget import plan_budget
from gbc_cli.analysis.alignment.findings import Findings
from gbc_cli.analysis.alignment.geometry import find_geometry
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel, pose_of, scale_source_distance
from gbc_cli.analysis.alignment.pose.search import Directions
from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.align_figure import figure_path, write_figure
from gbc_cli.commands.align_result import Aligned
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.loading import load_config, write_config
from gbc_cli.config.projections import Crop
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.atomic import check_output
from gbc_cli.io.keeping import set_aside
from gbc_cli.scan.base import Scan
from gbc_cli.scan.motion import displaced, motion_of
from gbc_cli.scan.views import misalignment
from gbc_cli.system import machine
from gbc_cli.system.warning_log import collect_warnings


def align(config: Config, *, beside: Path | None = None) -> Aligned:
    """Estimate a scan's true geometry from its projections, and draw slices before and after.

    It finds the detector's offsets (in pixels) and tilts (in degrees), the directions of rotation
    and travel, the source's distance (in mm) and each view's motion, as far as the scan determines
    them. The picture is named after `beside`, by default after the tomogram.

    >>> import gbc_cli
    >>> _ = Path("crooked.yaml").write_text('''
    ... projections: {path: crooked.h5}
    ... geometry:
    ...   source_to_axis: 100 mm
    ...   source_to_detector: 250 mm
    ...   detector: {shape: [24, 48], pixel_size: 2 mm}
    ...   trajectory: {kind: circle, views: 90}
    ... simulation: {misalignment: {offset: {horizontal: 3 px}}}
    ... output: {preview: false}
    ... ''')
    >>> config = gbc_cli.load_config(Path("crooked.yaml"))
    >>> _ = gbc_cli.simulate(config)
    >>> result = gbc_cli.align(config)
    >>> round(result.detector["offset.horizontal"].value)
    3
    >>> aligned = result.applied_to(config)  # to pass to gbc_cli.reconstruct
    """
    with collect_warnings() as warnings, open_configured_scan(config) as scan:
        figure = figure_path(config, beside)
        geometry, straight = config.geometry, _straight_views(config)
        pose = pose_of(misalignment(geometry.detector, straight.pitch))
        model = DetectorPoseModel.of(straight, pose, scan.views, scan.trajectory)
        threads = config.compute.threads or machine.allowed_cores()
        budget = plan_budget(machine.memory_limit(config.compute.memory), threads, scan, model)

        calibration = calibrate(scan, config.corrections)
        backend, usable = select_backend(config.compute), calibration.usable
        reader = Reader(scan.frames, calibration.correction, backend, budget.batch)
        directions = Directions(geometry.reverse_rotation, geometry.reverse_travel)
        with backend.activate():
            findings, true = find_geometry(model, pose, directions, usable, reader, budget)
            result = _express_in_config(config, scan, findings, true)
            cases = [(config, scan), *_apply_result(config, scan, result)]
            figure = write_figure(figure, reader, usable, cases, result)
    return replace(result, figure=figure, warnings=warnings)


def align_file(
    path: Path, overrides: Sequence[str] = (), write: Path | None = None, overwrite: bool = False
) -> Aligned:
    """Align the config at `path`. With `write`, save it corrected, and any motion beside it."""
    with collect_warnings() as warnings:
        config = load_config(path, overrides)
        if write is None:
            return replace(align(config), warnings=warnings)
        check_new_config(write, overwrite)
        motion = write.with_suffix(".motion.h5")
        check_output(motion, overwrite)
        result = align(config, beside=write).saved(motion, overwrite=overwrite)
        changes = result.changes | ({"geometry.motion": motion} if result.motion_file else {})
        if write.is_file() and write.suffix.lower() not in (".yaml", ".yml"):
            set_aside(write, "align")
        write_config(path, overrides, changes, write)
    return replace(result, config=write, warnings=warnings)


def check_new_config(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give --write a file name, such as aligned.yaml")
    check_output(path, overwrite)


def _express_in_config(config: Config, scan: Scan, findings: Findings, true: Views) -> Aligned:
    """Express the findings as config keys, and the rest of the `true` views as displacements."""
    result = Aligned(**vars(findings))
    reversals = [key for key, found in findings.senses.items() if found.status == "corrected"]
    if "reverse_travel" in reversals and (centre := config.volume.centre) and centre[0]:
        result = replace(result, centre=(-centre[0], centre[1], centre[2]))
    if findings.source_to_axis:
        result = replace(result, distance_is_key=_can_set_distance(config, result))

    moved = findings.motion.status == "corrected"
    outdated = config.geometry.motion and (reversals or findings.source_to_axis)
    if moved or outdated or (findings.source_to_axis and not result.distance_is_key):
        keyed = _straight_views(result.with_motion_file(config, None))
        shifts = np.stack([true.source - keyed.source, true.centre - keyed.centre], axis=1)
        motion = motion_of(keyed, shifts, scan.numbers, scan.stored or scan.frames)
        result = replace(result, displacements=motion)
    return result


def _can_set_distance(config: Config, result: Aligned) -> bool:
    """Whether geometry.source_to_axis can hold its own correction.

    Vectors ignore that key, and some trajectories would change their angles with it.
    """
    error = result.distance.value / result.distance.configured - 1
    expected = scale_source_distance(_straight_views(result.with_motion_file(config, None)), error)
    try:
        keyed = _straight_views(
            replace(result, distance_is_key=True).with_motion_file(config, None)
        )
    except InputError:
        return False
    slack = 0.2 * abs(error) * result.distance.configured
    return bool(np.abs(keyed.as_rows() - expected.as_rows()).max() < slack)


def _apply_result(config: Config, scan: Scan, result: Aligned) -> list[tuple[Config, Scan]]:
    """Return the config and the scan once they are aligned, unless nothing changes."""
    if not (result.changes or result.displacements):
        return []
    found = result.displacements
    aligned = result.with_motion_file(config, None if found else config.geometry.motion)
    views = displaced(_reopen_views(aligned), found.shifts) if found else _reopen_views(aligned)
    return [(aligned, replace(scan, views=views))]


def _straight_views(config: Config) -> Views:
    """The views with no offset, tilt, flip or crop of the detector."""
    detector = config.geometry.detector.straight()
    unflipped = {"flip_rows": False, "flip_columns": False, "crop": Crop()}
    plain = {
        "geometry": config.geometry.model_copy(update={"detector": detector}),
        "projections": config.projections.model_copy(update=unflipped),
    }
    views = _reopen_views(config.model_copy(update=plain))
    return views.transposed() if config.projections.transpose else views


def _reopen_views(config: Config) -> Views:
    """Open a scan again for its views, without repeating its warnings."""
    with _silence(), open_configured_scan(config) as scan:
        return scan.views


@contextmanager
def _silence() -> Iterator[None]:
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(disabled)
