"""The edges of the detector, as each source sees them."""

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views


def find_edge_normals(views: Views, bases: np.ndarray) -> np.ndarray:
    """(4, views, 3): the inward normal of the plane through the source and each edge.

    They are in each view's basis, so the ray with tangents (right, up) meets the detector if
    normal · (right, up, 1) ≥ 0 for all four.
    """
    last_row, last_column = views.shape[0] - 0.5, views.shape[1] - 0.5
    around = [(-0.5, -0.5), (-0.5, last_column), (last_row, last_column), (last_row, -0.5)]
    corners = np.stack([np.matvec(bases, views.position(*at) - views.source) for at in around])
    behind = np.any(corners[..., 2] <= 0, axis=0)
    if behind.any():
        raise InputError(
            f"in view {behind.argmax()} the detector does not face the source across the axis. "
            "Check geometry.detector and the distances."
        )
    normals = np.cross(corners, np.roll(corners, 1, axis=0))
    return normals * np.sign(np.vecdot(normals, corners.mean(axis=0)))[..., None]
