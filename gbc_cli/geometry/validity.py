"""Refusing views that no scanner could have taken."""

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views

LONGEST_DISTANCE = 1e9  # mm


def check_views(views: Views, origin: object) -> None:
    """`origin` names the file or key that the views came from."""

    def refuse(faulty: np.ndarray, fault: str) -> None:
        if faulty.any():
            raise InputError(
                f"{origin}: {fault} in {faulty.sum()} of {len(views)} views, "
                f"first in view {faulty.argmax()} (counting from 0)"
            )

    rows = views.as_rows()
    refuse(~np.isfinite(rows).all(axis=1), "the geometry is NaN or infinite")
    refuse((np.abs(rows) > LONGEST_DISTANCE).any(axis=1), "a distance is over 1000 km")
    across, down = (np.linalg.norm(step, axis=1) for step in (views.u, views.v))
    refuse(np.minimum(across, down) < 1e-12, "the column step u or the row step v is zero")
    normal = np.cross(views.u, views.v) / (across * down)[:, None]
    refuse(np.linalg.norm(normal, axis=1) < 1e-3, "the steps u and v are parallel")
    depth = np.abs(np.vecdot(views.centre - views.source, normal))
    refuse(depth < 1e-3 * across, "the source lies in the plane of the detector")
