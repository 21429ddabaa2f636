"""What pairs can hardly see: a shift, a turn or a scaling of the whole scan, sample and all.

So a drift up the axis is the same as a wrong source distance, and a sideways shift of every view is
the same as an offset with some yaw. A drift along the beam is much like a pitch.
"""

import numpy as np

from gbc_cli.analysis.alignment.pose.model import HORIZONTAL, PITCH, TO_AXIS, YAW, DetectorPoseModel

_DEGREES = 4  # of the slow movements that tell how large an unseen one may be
# Standard deviations, such that a clear fault of the pose is still corrected as one.
_MOST_OFFSET, _MOST_PITCH, _MOST_DISTANCE = 0.45, 0.006, 0.006  # pixels, rad and relative


def distance_error(sources: np.ndarray, found: np.ndarray) -> float:
    """The relative error of the source's distance, if nothing drifted up the axis."""
    radii, heights = (np.hypot(*each[:, :2].T).mean() for each in (found, sources)), sources[:, 2]
    return float(np.divide(*radii) / np.polyfit(heights - heights.mean(), found[:, 2], 1)[0] - 1)


def register_sources(found: np.ndarray, sources: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """Shift and scale the `found` sources so that the `sure` ones have moved least."""
    middle = sources[sure].mean(axis=0)
    found, sources = found - found[sure].mean(axis=0), sources - middle
    return np.asarray(middle + found * np.sum((found * sources)[sure]) / np.sum(found[sure] ** 2))


def drift_covariance(model: DetectorPoseModel, shifts: np.ndarray) -> np.ndarray:
    """The covariance that slow movements add to a pose. `shifts` has a row for each view."""
    views, heights = model.straight, model.straight.source[:, 2]
    powers = np.vander((heights - heights.mean()) / heights.std(), _DEGREES + 1, increasing=True)
    trends = np.linalg.qr(powers)[0][:, 1:].T @ shifts
    drift = np.sqrt(np.mean(trends**2, axis=0).max() / len(heights))

    to_detector = np.median(np.linalg.norm(views.centre - views.source, axis=1))
    turn = drift / np.hypot(*views.source[:, :2].T).max()
    turn = min(turn, _MOST_OFFSET * min(views.pitch) / to_detector)
    yaw, pitch = (YAW, PITCH) if model.across == HORIZONTAL else (PITCH, YAW)
    directions = np.zeros((3, TO_AXIS + 1))
    directions[0, [model.across, yaw]] = turn * to_detector, -turn
    directions[1, pitch] = min(drift / heights.std(), _MOST_PITCH)
    directions[2, TO_AXIS] = min(drift / heights.std(), _MOST_DISTANCE)
    return directions.T @ directions
