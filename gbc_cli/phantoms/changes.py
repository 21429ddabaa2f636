"""Configured ellipsoids, which may move or grow. Time runs from 0 to 1 over a scan's views."""

from collections import Counter

import numpy as np

from gbc_cli.config.simulation import Ellipsoid
from gbc_cli.config.simulation import Phantom as Settings
from gbc_cli.phantoms.ellipsoids import Ellipsoids

_MOMENTS = 120  # at which a changing ellipsoid is sampled, for its mean


def has_changes(settings: Settings) -> bool:
    """Whether any ellipsoid changes during the scan."""
    return any(each.changes for each in settings.ellipsoids or ())


def ellipsoids_at(settings: Settings, time: float) -> Ellipsoids:
    """The configured ellipsoids as they are at one time."""
    return _stack(
        np.array([_find_state(each, time) for each in settings.ellipsoids or ()]), settings
    )


def average_ellipsoids(settings: Settings) -> Ellipsoids:
    """Their mean over the scan, which has a fainter copy of each in every state that it takes."""
    rows = []
    for each in settings.ellipsoids or ():
        count = _MOMENTS if each.changes else 1
        states = Counter(tuple(_find_state(each, (k + 0.5) / count)) for k in range(count))
        rows += [(*state[:-1], state[-1] * (met / count)) for state, met in states.items()]
    return _stack(np.array(rows), settings)


def _find_state(ellipsoid: Ellipsoid, time: float) -> np.ndarray:
    """(8,): its centre and its semi-axes, each as z, y, x, and then its angle and its value."""
    state = np.array([*ellipsoid.centre, *ellipsoid.semi_axes, ellipsoid.angle, ellipsoid.value])
    for change in ellipsoid.changes:
        if time < change.at:
            break
        value = state[7] if change.value is None else change.value
        centre, semi_axes = change.centre or state[:3], change.semi_axes or state[3:6]
        after, end = np.array([*centre, *semi_axes, state[6], value]), change.until or change.at
        if time < end:
            return np.asarray(state + (after - state) * (time - change.at) / (end - change.at))
        state = after
    return state


def _stack(states: np.ndarray, settings: Settings) -> Ellipsoids:
    values = (settings.scale or 1.0) * states[:, 7]
    return Ellipsoids(states[:, 2::-1], states[:, 5:2:-1], states[:, 6], values)
