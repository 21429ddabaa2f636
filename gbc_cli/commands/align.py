"""`gbc align`: a scan's true geometry, estimated from its projections."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.analysis.alignment.budget import plan_budget
from gbc_cli.analysis.alignment.findings import Findings
from gbc_cli.analysis.alignment.geometry import find_geometry
from gbc_cli.analysis.alignment.orientation import lies_sideways
from gbc_cli.analysis.alignment.pose.estimate import estimate_pose
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel, pose_of, scale_source_distance
from gbc_cli.analysis.alignment.pose.search import Directions, has_conjugate_rays
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.backends.base import Backend
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.align_figure import prepare_figure, write_figure
from gbc_cli.commands.align_result import Aligned
from gbc_cli.commands.method import build_configured_method
from gbc_cli.commands.outputs import prepare_output
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.commands.time_series import warn_of_ignored_windows
from gbc_cli.config.loading import ConfigLike, edit_config, load_config, resolve_config
from gbc_cli.config.projections import Crop
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.outputs import OutputFile
from gbc_cli.scan.base import Scan
from gbc_cli.scan.motion import displace_views, record_motion
from gbc_cli.scan.views import misalignment
from gbc_cli.system import machine
from gbc_cli.system.warning_log import collect_warnings, silence_log

log = logging.getLogger(__name__)


def align(config: ConfigLike, *, beside: Path | None = None) -> Aligned:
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
    with collect_warnings() as warnings:
        config = resolve_config(config)
        warn_of_ignored_windows(config, "align")
        result = _align(config, prepare_figure(config, beside), {})
    return replace(result, warnings=warnings)


def _align(config: Config, figure: OutputFile | None, storage: dict[str, Any]) -> Aligned:
    """`storage` has the keys under `projections` that have been corrected in `config` so far."""
    with open_configured_scan(config) as scan:
        backend = select_backend(config.compute)
        found = _estimate(config, scan, backend, storage)
        if isinstance(found, Aligned):
            cases = [(config, scan), *_apply_result(config, scan, found)]
            # What the frames seem to show depends on the geometry, so their warnings come now.
            calibration = calibrate(cases[-1][1], config.corrections)
            return replace(found, figure=write_figure(figure, calibration, backend, cases, found))
    projections = config.projections.model_copy(update=found)
    return _align(config.model_copy(update={"projections": projections}), figure, storage | found)


def _estimate(
    config: Config, scan: Scan, backend: Backend, storage: dict[str, Any]
) -> Aligned | dict[str, Any]:
    """Estimate the geometry, or return a key under `projections` that must be corrected first."""
    geometry, straight = config.geometry, _straight_views(config)
    pose = pose_of(misalignment(geometry.detector, straight.pitch))
    model = DetectorPoseModel.of(straight, pose, scan.views, scan.trajectory)
    threads = config.compute.threads or machine.allowed_cores()
    budget = plan_budget(machine.memory_limit(config.compute.memory), threads, scan, model)
    with silence_log():
        calibration = calibrate(scan, config.corrections)
    usable = calibration.usable
    if not has_conjugate_rays(model, pose):
        _require_method(config, scan)
    reader = Reader(scan.frames, calibration.correction, backend, budget.batch)
    with backend.activate():
        thumbnails = Thumbnails.read(model, usable, reader, budget.views)
        if "transpose" not in storage and lies_sideways(model, pose, thumbnails):
            return _transpose(config)
        if "crop" not in storage and tuple(map(len, calibration.lit)) != scan.views.shape:
            return _crop_shadow(config, scan, calibration.lit)
        estimate = estimate_pose(model, pose, thumbnails, reader, budget.pairs)
        del thumbnails  # to make room
        directions = Directions(geometry.reverse_rotation, geometry.reverse_travel)
        findings, true = find_geometry(model, pose, directions, estimate, usable, reader, budget)
    return replace(_express_in_config(config, scan, findings, true), storage=storage)


def _require_method(config: Config, scan: Scan) -> None:
    """Refuse a scan that has neither conjugate rays nor slices by which to judge it."""
    try:
        build_configured_method(config, scan)
    except InputError as error:
        raise InputError(
            "aligning needs conjugate rays, from pairs of views that each have the other's source "
            f"in their cone, or else reconstructed slices. This scan has too few rays, and {error}"
        ) from error


def _transpose(config: Config) -> dict[str, Any]:
    transpose = not config.projections.transpose
    log.warning(
        "the frames lie on their side, so projections.transpose must be %s. Check which way up "
        "the tomogram is, and its handedness, on a known object",
        str(transpose).lower(),
    )
    return {"transpose": transpose}


def _crop_shadow(config: Config, scan: Scan, lit: tuple[range, range]) -> dict[str, Any]:
    """Narrow projections.crop to the `lit` rows and columns of the scan's frames."""
    crop, stored = config.projections.crop, scan.stored or scan.frames
    for axis, key in enumerate(("rows", "columns")):
        if len(lit[axis]) < scan.views.shape[axis]:
            kept = range(stored.shape[1 + axis])[slice(*getattr(crop, key) or (None,))]
            start, stop = kept.start + lit[axis].start, kept.start + lit[axis].stop
            crop = crop.model_copy(update={key: (start, stop)})
            log.warning(
                f"the outer {key} are dark in every view, as in a collimator's shadow, so "
                f"projections.crop.{key} must be [{start}, {stop}]"
            )
    return {"crop": crop}


def align_file(
    path: Path, overrides: Sequence[str] = (), write: Path | None = None, overwrite: bool = False
) -> Aligned:
    """Align the config at `path`. With `write`, save it corrected, and any motion beside it."""
    with collect_warnings() as warnings:
        config = load_config(path, overrides)
        if write is None:
            return replace(align(config), warnings=warnings)
        if write.is_dir():
            raise InputError(f"{write} is a folder; give --write a file name, such as aligned.yaml")
        motion = write.with_suffix(".motion.h5")
        new_config = prepare_output(config, write, "align", overwrite)
        prepare_output(config, motion, "align", overwrite, keys=["geometry.motion"])
        result = align(config, beside=write).saved(motion, overwrite=overwrite)
        changes = result.changes | ({"geometry.motion": motion} if result.motion_file else {})
        new_config.write_text(edit_config(path, overrides, changes, write.parent))
    return replace(result, config=write, warnings=warnings)


def _express_in_config(config: Config, scan: Scan, findings: Findings, true: Views) -> Aligned:
    """Express the findings as config keys, and the rest of the `true` views as displacements."""
    result = _express_step(config, Aligned(**vars(findings)))
    reversals = [key for key, found in findings.senses.items() if found.status == "corrected"]
    if "reverse_travel" in reversals and (centre := config.volume.centre) and centre[0]:
        result = replace(result, centre=(-centre[0], centre[1], centre[2]))
    if findings.source_to_axis:
        result = replace(result, distance_is_key=_can_set_distance(config, result))

    moved = findings.motion.status == "corrected"
    outdated = config.geometry.motion and (
        reversals or findings.source_to_axis or result.step_setting
    )
    if moved or outdated or (findings.source_to_axis and not result.distance_is_key):
        keyed = _straight_views(result.with_motion_file(config, None))
        shifts = np.stack([true.source - keyed.source, true.centre - keyed.centre], axis=1)
        motion = record_motion(keyed, shifts, scan.numbers, scan.stored or scan.frames)
        result = replace(result, displacements=motion)
    return result


def _express_step(config: Config, result: Aligned) -> Aligned:
    """Only a trajectory has a key for its step. Logged angles are the user's to correct."""
    step, trajectory = result.angle_step, config.geometry.trajectory
    if step is None or step.status != "corrected":
        return result
    factor = step.estimate / step.configured
    if trajectory is None:
        log.warning(
            "the angle step is about %.5g°, not %.5g° as logged, which align cannot correct. "
            "Multiply the logged angles by %.5g, or describe the scan by geometry.trajectory",
            step.estimate,
            step.configured,
            factor,
        )
        return replace(result, angle_step=replace(step, status="contradicted"))
    # The key counts every frame, of which projections.views may keep every n-th.
    logged = step.configured / abs(config.projections.views.step)
    if trajectory.angle_step:
        logged = math.degrees(trajectory.angle_step)
    return replace(result, step_setting=float(f"{factor * logged:.8g}"))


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
    views = (
        displace_views(_reopen_views(aligned), found.shifts) if found else _reopen_views(aligned)
    )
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
    # A file's shifts count along the stored image, so they are taken with its flips in place.
    plain["projections"] = config.projections.model_copy(update={"crop": Crop()})
    views = replace(views, centre=_reopen_views(config.model_copy(update=plain)).centre)
    return views.transposed() if config.projections.transpose else views


def _reopen_views(config: Config) -> Views:
    """Open a scan again for its views, without repeating its warnings."""
    with silence_log(), open_configured_scan(config) as scan:
        return scan.views
