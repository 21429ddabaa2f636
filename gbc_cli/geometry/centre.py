"""The middle of a scan, which is where a volume lies unless its centre is given."""

import numpy as np

from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.grid import Triple
from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round
from gbc_cli.geometry.views import Views


def find_scan_centre(views: Views, kind: TrajectoryKind) -> Triple:
    """Find the point on the axis that is midway along a scan, as z, y and x in mm.

    Any views will do. If the sources go round no axis, or look past their own height as in
    laminography, it is the point at which the detectors aim.
    """
    if kind is TrajectoryKind.SPHERE:
        (x, y, z), _, _ = fit_round(views.source)
        return z, y, x
    if not turns_upright(views):
        return _nearest_to_central_rays(views)
    (x, y), _, _ = fit_round(views.source[:, :2])
    heights = views.source[:, 2]
    if kind is TrajectoryKind.CIRCLE:
        return float(heights.mean().round(9)), y, x
    return middle_height(heights), y, x


def turns_upright(views: Views) -> bool:
    """Whether the sources go round an axis along z, and their detectors look across it."""
    *_, scatter = fit_round(views.source[:, :2])
    return scatter < LARGEST_SCATTER and _sees_source_height(views)


def middle_height(heights: np.ndarray) -> float:
    """The height midway between the lowest source and the highest, or zero if it is nearly so."""
    span = float(np.ptp(heights))
    middle = float(heights.min()) + span / 2
    # The ends of an irregular sequence are only known to a step or two.
    return 0.0 if abs(middle) < 2 * span / len(heights) else middle


def _sees_source_height(views: Views) -> bool:
    """Whether most detectors reach, within a pixel, the height of their source."""
    rows, columns = views.shape
    reach = (np.abs(views.v[:, 2]) * (rows + 2) + np.abs(views.u[:, 2]) * (columns + 2)) / 2
    return bool(np.mean(np.abs(views.centre - views.source)[:, 2] <= reach) > 0.5)


def _nearest_to_central_rays(views: Views) -> Triple:
    """The least-squares meeting point of the rays. Along parallel ones it is nearest the origin."""
    rays = views.centre - views.source
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    targets = np.matvec(across, views.source).sum(axis=0)
    x, y, z = np.linalg.lstsq(across.sum(axis=0), targets, rcond=1e-9)[0].round(9).tolist()
    return z, y, x
