"""Sources about an upright axis or a centre."""

import numpy as np

# The r.m.s. distance of the sources from the fitted surface, as a fraction of its radius.
LARGEST_SCATTER = 0.05


def fit_round(points: np.ndarray) -> tuple[list[float], float, float]:
    """The centre, radius and relative scatter of the best circle or sphere."""
    mean = points.mean(axis=0)
    design = np.column_stack([2 * (points - mean), np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, np.sum((points - mean) ** 2, 1), rcond=1e-9)
    centre = mean + solution[:-1]
    distances = np.linalg.norm(points - centre, axis=1)
    radius = float(distances.mean())
    scatter = float(distances.std()) / radius if rank == design.shape[1] else 1.0
    centre[np.abs(centre) < 1e-6 * radius] = 0
    return centre.tolist(), radius, scatter


def upright_bases(sources: np.ndarray, x: float, y: float) -> tuple[np.ndarray, np.ndarray]:
    """Right, up and forward for each source that faces the axis at (x, y), and its distance."""
    inward = ([x, y, 0] - sources) * [1, 1, 0]
    radius = np.linalg.norm(inward, axis=1)
    forward = inward / radius[:, None]
    up = np.broadcast_to([0.0, 0.0, 1.0], forward.shape)
    return np.stack([np.cross(forward, up), up, forward], axis=1), radius
