"""Where the rays really go, in a scanner whose parts are not where they are logged."""

from dataclasses import replace

import numpy as np

from gbc_cli.config.simulation import Faults
from gbc_cli.geometry.views import Views

_STREAM = 100  # of random numbers, apart from the detector's
_WANDER_CYCLES = np.array([0.7, 1.6, 3.1])  # in a scan


def disturb_views(views: Views, faults: Faults, seed: int) -> Views:
    """Apply the faults of motion. A sample that moves is the whole beam moving the other way."""
    drift = np.array([each for _, each in faults.sample_drift])
    if not (faults.shake or faults.spot_wander or faults.source_distance or drift.any()):
        return views
    random = np.random.default_rng([seed, _STREAM])
    time = (np.arange(len(views)) + 0.5) / len(views) - 0.5

    sample = faults.shake * random.standard_normal((len(views), 3)) + np.outer(time, drift)
    sample[:, 2] += faults.source_distance * np.hypot(*views.source[:, :2].T).max()
    spot = np.zeros_like(sample)
    spot[:, :2] = faults.spot_wander * _wander(time, random)

    axes = _beam_axes(views)
    return replace(
        views,
        source=views.source + np.vecmat(spot - sample, axes),
        centre=views.centre - np.vecmat(sample, axes),
    )


def _wander(time: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A smooth random path (views, 2), with a mean of 0, that reaches 1 along each axis."""
    phases = random.random((2, len(_WANDER_CYCLES)))
    waves = np.sin(2 * np.pi * (time[:, None, None] * _WANDER_CYCLES + phases)) / _WANDER_CYCLES
    path = waves.sum(axis=2) - waves.sum(axis=2).mean(axis=0)
    return path / np.maximum(np.abs(path).max(axis=0), 1e-12)


def _beam_axes(views: Views) -> np.ndarray:
    """Each view's unit vectors (views, 3, 3): right as seen from the source, up, and downstream."""
    along = np.cross(views.u, views.v)
    along *= np.sign(np.vecdot(along, views.centre - views.source))[:, None]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    bearing = np.arctan2(along[:, 0], along[:, 1])
    across = np.stack([np.cos(bearing), -np.sin(bearing), np.zeros(len(views))], axis=1)
    return np.stack([across, np.cross(across, along), along], axis=1)
