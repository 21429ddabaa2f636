"""Refusing views that no scanner could have taken."""

import numpy as np
from numpy.typing import ArrayLike

from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views

LONGEST_DISTANCE = 1e9  # mm


def check_views(views: Views, origin: object) -> None:
    """Refuse impossible views. `origin` names the file or key that they came from."""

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


def check_vectors(vectors: ArrayLike) -> np.ndarray:
    """Turn a caller's `vectors` into a [view, 12] array of float64, or refuse them."""
    try:
        rows = np.array(vectors, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"vectors is not an array of numbers: {error}") from error
    if rows.ndim != 2 or rows.shape[1] != 12 or not len(rows):
        raise InputError(f"vectors must be [view, 12], but has the shape {rows.shape}")
    return rows
