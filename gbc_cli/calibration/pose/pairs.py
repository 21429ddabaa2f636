"""Pairs of views that face each other: each measures the line through both sources."""

from dataclasses import astuple, dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.geometry.scanner import Misalignment
from gbc_cli.geometry.views import Views

# A pose is an array: the fields of a Misalignment, then the relative error of the source's
# distance from the axis. That is fitted because a few per cent of it would hide the roll. The
# detector's distance is not, as the images hardly tell the two apart.
HORIZONTAL, VERTICAL, ROLL, PITCH, YAW, TO_AXIS = range(6)

_VIEWS_AT_ONCE = 128
_NUDGE = 1e-6  # mm, rad or relative


def pose_of(misalignment: Misalignment) -> np.ndarray:
    return np.array([*astuple(misalignment), 0], float)


@dataclass(frozen=True, eq=False)
class Mounting:
    """Where the stored pixels are, for any pose."""

    straight: Views  # as the geometry describes them: not misaligned, flipped or cropped
    storage: np.ndarray  # (3, 3), from a stored (row, column, 1) to a described one
    shape: tuple[int, int]  # of a stored image

    @classmethod
    def of(cls, straight: Views, pose: np.ndarray, stored: Views) -> Self:
        """`stored` are the same views in that pose, however they were flipped and cropped."""
        storage = np.linalg.solve(_rays(_posed(straight[:1], pose)), _rays(stored[:1]))[0]
        return cls(straight, storage, stored.shape)

    @property
    def across(self) -> int:
        """The offset that crosses the rotation axis: the vertical one, on a sideways detector."""
        straight = self.straight
        climbs = np.abs([straight.v[:, 2], straight.u[:, 2]]).mean(axis=1) / straight.pitch
        return HORIZONTAL if climbs[0] >= climbs[1] else VERTICAL

    def facing(self, pose: np.ndarray) -> np.ndarray:
        """(pairs, 2): the views that have each other's source on their detector."""
        cameras, sources = self._cameras(pose)
        sees = np.empty((len(sources), len(sources)), bool)
        for start in range(0, len(sources), _VIEWS_AT_ONCE):
            part = slice(start, start + _VIEWS_AT_ONCE)
            seen = cameras[part] @ (sources.T - sources[part, :, None])
            pixel, depth = seen[:, :2], seen[:, 2:]
            sees[part] = np.all((pixel > 0) & (pixel < depth * np.c_[list(self.shape)]), axis=1)
        return np.argwhere(np.triu(sees & sees.T, 1))

    def positions(self, pose: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """(pairs, 2, 2): in each of the two views, the row and column of their common line."""
        cameras, sources = self._cameras(pose)
        ends = sources[pairs]
        seen = np.einsum("psij,psj->psi", cameras[pairs], ends[:, ::-1] - ends)
        return seen[..., :2] / seen[..., 2:]

    def motion(self, pose: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """(pairs, 2, 2, parameters): the derivatives of the positions by the pose."""
        nudged = [self.positions(pose + nudge, pairs) for nudge in _NUDGE * np.eye(len(pose))]
        return (np.stack(nudged, axis=-1) - self.positions(pose, pairs)[..., None]) / _NUDGE

    def _cameras(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrices from a ray to a stored pixel, and the sources."""
        views = _posed(self.straight, pose)
        return np.linalg.inv(_rays(views) @ self.storage), views.source


def binned_positions(positions: np.ndarray, binning: np.ndarray) -> np.ndarray:
    return (positions + 0.5) / binning - 0.5


def pixels_a_unit(motion: np.ndarray) -> np.ndarray:
    """How far a unit of each parameter moves the positions, r.m.s."""
    return np.sqrt(2 * np.mean(motion**2, axis=(0, 1, 2)))


def _posed(views: Views, pose: np.ndarray) -> Views:
    outwards = pose[TO_AXIS] * views.source * [1, 1, 0]
    moved = replace(views, source=views.source + outwards, centre=views.centre + outwards)
    return Misalignment(*pose[:TO_AXIS]).applied_to(moved)


def _rays(views: Views) -> np.ndarray:
    """(views, 3, 3), from a (row, column, 1) to the ray that reaches it."""
    return np.stack([views.v, views.u, views.position(0, 0) - views.source], axis=2)
