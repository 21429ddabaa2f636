"""`gbc align`."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.analysis.alignment.budget import affordable
from gbc_cli.analysis.alignment.findings import Findings
from gbc_cli.analysis.alignment.geometry import find_geometry
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel, farther, pose_of
from gbc_cli.analysis.alignment.pose.search import Sense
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
    """Estimate the detector's pose, the senses, the source's distance and each view's motion.

    The picture is named after `beside`, by default after the tomogram.
    """
    with collect_warnings() as warnings, open_configured_scan(config) as scan:
        figure = figure_path(config, beside)
        geometry, straight = config.geometry, _straight_views(config)
        pose = pose_of(misalignment(geometry.detector, straight.pitch))
        mounting = DetectorPoseModel.of(straight, pose, scan.views, scan.trajectory)
        threads = config.compute.threads or machine.allowed_cores()
        effort = affordable(machine.memory_limit(config.compute.memory), threads, scan, mounting)

        calibration = calibrate(scan, config.corrections)
        backend, usable = select_backend(config.compute), calibration.usable
        reader = Reader(scan.frames, calibration.correction, backend, effort.batch)
        sense = Sense(geometry.reverse_rotation, geometry.reverse_travel)
        with backend.activate():
            findings, true = find_geometry(mounting, pose, sense, usable, reader, effort)
            result = _in_terms_of(config, scan, findings, true)
            cases = [(config, scan), *_corrected(config, scan, result)]
            figure = write_figure(figure, reader, usable, cases, result)
    return replace(result, figure=figure, warnings=warnings)


def align_file(
    path: Path, overrides: Sequence[str] = (), write: Path | None = None, overwrite: bool = False
) -> Aligned:
    """With `write`, also save the corrected config there, and any motion beside it."""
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


def _in_terms_of(config: Config, scan: Scan, findings: Findings, true: Views) -> Aligned:
    """What the config's keys cannot say of the `true` straight views becomes displacements."""
    result = Aligned(**vars(findings))
    reversals = [key for key, sense in findings.senses.items() if sense.status == "corrected"]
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
    """Vectors ignore that key, and some trajectories would change their angles with it."""
    error = result.distance.value / result.distance.configured - 1
    expected = farther(_straight_views(result.with_motion_file(config, None)), error)
    try:
        keyed = _straight_views(
            replace(result, distance_is_key=True).with_motion_file(config, None)
        )
    except InputError:
        return False
    slack = 0.2 * abs(error) * result.distance.configured
    return bool(np.abs(keyed.as_rows() - expected.as_rows()).max() < slack)


def _corrected(config: Config, scan: Scan, result: Aligned) -> list[tuple[Config, Scan]]:
    """The config and the scan once they are aligned, unless nothing changes."""
    if not (result.changes or result.displacements):
        return []
    found = result.displacements
    aligned = result.with_motion_file(config, None if found else config.geometry.motion)
    views = displaced(_views(aligned), found.shifts) if found else _views(aligned)
    return [(aligned, replace(scan, views=views))]


def _straight_views(config: Config) -> Views:
    """As `geometry.detector` finds them, before it is applied."""
    detector = config.geometry.detector.straight()
    unflipped = {"flip_rows": False, "flip_columns": False, "crop": Crop()}
    plain = {
        "geometry": config.geometry.model_copy(update={"detector": detector}),
        "projections": config.projections.model_copy(update=unflipped),
    }
    views = _views(config.model_copy(update=plain))
    return views.transposed() if config.projections.transpose else views


def _views(config: Config) -> Views:
    """Of a scan that has been opened before, so that its warnings have been given."""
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
