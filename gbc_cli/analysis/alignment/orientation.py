"""Whether the frames lie on their side, so that the rotation axis is not where it is said to be."""

from dataclasses import replace

import numpy as np

from gbc_cli.analysis.alignment.pose.first_guess import guess_offset
from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.search import list_directions
from gbc_cli.analysis.alignment.pose.thumbnails import Thumbnails
from gbc_cli.analysis.conjugate.swing import SIDEWAYS_SWING, compare_swings

_PAIRS = 2000
_BETTER = 0.5  # the mismatch when transposed over that as stored, if that alone is to decide


def lies_sideways(model: DetectorPoseModel, pose: np.ndarray, thumbnails: Thumbnails) -> bool:
    """Whether projections.transpose should have its other value."""
    model = model.pose_part(thumbnails.views)
    if model.is_circle:
        along = thumbnails.stack.mean(axis=1 + model.stored_across)
        across = thumbnails.stack.mean(axis=2 - model.stored_across)
        if compare_swings(along, across) < SIDEWAYS_SWING:
            return False
    stored = model.stored_views(pose)
    transposed = DetectorPoseModel.as_stored(
        replace(stored, u=stored.v, v=stored.u), model.trajectory
    )
    coarse = thumbnails.build_pyramid()[-2:][0]

    def least_mismatch(model: DetectorPoseModel, pose: np.ndarray) -> float:
        models = [model.reversed(*each) for each in list_directions(model)]
        return min(guess_offset(each, pose, _PAIRS, coarse)[0] for each in models)

    as_stored, when_transposed = least_mismatch(model, pose), least_mismatch(transposed, 0 * pose)
    return (
        when_transposed <= as_stored if model.is_circle else when_transposed < _BETTER * as_stored
    )
