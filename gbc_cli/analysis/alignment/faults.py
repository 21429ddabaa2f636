"""The faults of a geometry that would show in the tomogram, from a small run of `align`."""

import math

import numpy as np

from gbc_cli.analysis.alignment.findings import DIRECTIONS
from gbc_cli.analysis.alignment.orientation import lies_sideways
from gbc_cli.analysis.alignment.pose.estimate import estimate_pose, judge_pose
from gbc_cli.analysis.alignment.pose.model import ROLL, TO_AXIS, DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.conjugate.agreement import REVERSALS
from gbc_cli.analysis.conjugate.images import Reader

_VIEWS, _VIEWS_ON_A_CIRCLE, _PAIRS = 800, 240, 6000
_VISIBLE = 0.7  # voxels, by which a fault must move the image to be worth a warning


def find_faults(
    model: DetectorPoseModel,
    usable: np.ndarray,
    reader: Reader,
    voxel_size: float,
    *,
    may_iterate: bool,
) -> list[str]:
    """Estimate the geometry from a part of the views, and describe what would show."""
    pose, part = np.zeros(TO_AXIS + 1), model.pose_part()
    most = _VIEWS_ON_A_CIRCLE if part.is_circle else _VIEWS
    thumbnails = Thumbnails.read(model, usable, reader, most)
    if lies_sideways(model, pose, thumbnails):
        return [REVERSALS["projections.transpose"]]
    estimate = estimate_pose(model, pose, thumbnails, reader, _PAIRS, may_iterate=may_iterate)
    best = estimate.candidates[0]
    found = judge_pose(best, best.fit, pose)
    if found[model.across].status == "undetermined":
        return []

    reversals = zip(DIRECTIONS, best.directions, strict=True)
    faults = [REVERSALS[f"geometry.{key}"] for key, is_reversed in reversals if is_reversed]
    views, side = model.straight, model.stored_across
    to_detector = np.median(np.linalg.norm(views.centre - views.source, axis=1))
    pixel = views.pitch[side] * np.hypot(*views.source[:, :2].T).max() / to_detector
    visible = _VISIBLE * max(voxel_size / pixel, 1)  # in pixels
    offset, roll = abs(found[model.across].value), abs(found[ROLL].value)
    if offset > visible:
        faults.append(f"the centre is {offset:.1f} px off")
    if math.radians(roll) * model.shape[1 - side] / 2 > 2 * visible:
        faults.append(f"the detector is rolled by {roll:.2g}°")
    # Over half a turn, the error adds up to this much at the rim.
    if abs(estimate.step.value - 1) * math.pi * model.shape[side] / 2 > 2 * visible:
        step = abs(part.angle_step)
        faults.append(f"the angle step is about {step * estimate.step.value:.4g}°, not {step:.4g}°")
    return faults
