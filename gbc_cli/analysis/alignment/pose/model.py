"""A pose of the detector, and where it puts the lines that are measured twice."""

from dataclasses import astuple, dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.analysis.conjugate.pairs import Cameras, Pairs, rays
from gbc_cli.config.geometry import Geometry
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.scanner import Misalignment
from gbc_cli.geometry.views import Views
from gbc_cli.scan.views import reversed_views

# A pose is an array: the fields of a Misalignment, then the relative error of the source's
# distance from the axis. The detector's distance is not fitted, as the images hardly tell the two
# apart.
HORIZONTAL, VERTICAL, ROLL, PITCH, YAW, TO_AXIS = range(6)

_NUDGE = 1e-6  # mm, rad or relative
# A circle's rays are compared in this many rows, within this share of the detector's height.
_LIFTS, _BAND = 21, 0.8


def pose_of(misalignment: Misalignment) -> np.ndarray:
    return np.array([*astuple(misalignment), 0], float)


@dataclass(frozen=True, eq=False)
class DetectorPoseModel:
    """Where the stored pixels are, for any pose."""

    straight: Views  # as the geometry describes them: not misaligned, flipped or cropped
    storage: np.ndarray  # (3, 3), from a stored (row, column, 1) to a described one
    shape: tuple[int, int]  # of a stored image
    trajectory: TrajectoryKind

    @classmethod
    def of(
        cls, straight: Views, pose: np.ndarray, stored: Views, trajectory: TrajectoryKind
    ) -> Self:
        """`stored` are the same views in that pose, however they were flipped and cropped."""
        storage = np.linalg.solve(rays(posed(straight[:1], pose)), rays(stored[:1]))[0]
        return cls(straight, storage, stored.shape, trajectory)

    def reversed(self, rotation: bool, travel: bool) -> Self:
        senses = Geometry(reverse_rotation=rotation, reverse_travel=travel)
        return replace(self, straight=reversed_views(senses, self.straight))

    def __getitem__(self, views: np.ndarray) -> Self:
        return replace(self, straight=self.straight[views])

    @property
    def is_circle(self) -> bool:
        return self.trajectory == TrajectoryKind.CIRCLE

    @property
    def across(self) -> int:
        """The offset that crosses the rotation axis: the vertical one, on a sideways detector."""
        straight = self.straight
        climbs = np.abs([straight.v[:, 2], straight.u[:, 2]]).mean(axis=1) / straight.pitch
        return HORIZONTAL if climbs[0] >= climbs[1] else VERTICAL

    @property
    def stored_across(self) -> int:
        """The axis of a stored image that crosses the rotation axis."""
        return int(np.abs(self.storage[1 if self.across == HORIZONTAL else 0, :2]).argmax())

    @property
    def free(self) -> list[int]:
        """What the scan can determine. A circle's rays stay in pairs whatever the others are."""
        return [self.across, ROLL] if self.is_circle else list(range(TO_AXIS + 1))

    def cameras(self, pose: np.ndarray) -> Cameras:
        views = posed(self.straight, pose)
        return Cameras(views.source, np.linalg.inv(rays(views) @ self.storage), self.shape)

    def axis(self, pose: np.ndarray) -> float:
        """The stored column, or row, that the rotation axis falls on."""
        cameras = self.cameras(pose)
        seen = np.matvec(cameras.matrices, cameras.sources * [-1, -1, 0])
        return float(np.median(seen[:, self.stored_across] / seen[:, 2]))

    def facing(self, pose: np.ndarray, wanted: int) -> Pairs:
        """About that many pairs or else all, in random order."""
        if not self.is_circle:
            return self.cameras(pose).facing(wanted)
        cameras, along = self.cameras(pose), 1 - self.stored_across
        level = cameras.facing(wanted).views
        distance = np.linalg.norm(self.straight.centre[0] - self.straight.source[0])
        pitch = np.linalg.norm(np.linalg.inv(cameras.matrices[0])[:, along]) / distance
        lifts = (
            np.sinh(np.linspace(-2, 2, _LIFTS)) / np.sinh(2) / 2 * _BAND * self.shape[along] * pitch
        )
        every = len(level) * _LIFTS
        pair, lift = divmod(np.random.default_rng(0).permutation(every)[:wanted], _LIFTS)
        return Pairs(level[pair], lifts[lift])

    def positions(self, pose: np.ndarray, pairs: Pairs) -> np.ndarray:
        return self.cameras(pose).positions(pairs)

    def derivatives(self, pose: np.ndarray, pairs: Pairs, by: list[int]) -> np.ndarray:
        """(pairs, 2, 2, parameters): those of the positions, by some parameters of the pose."""
        start, slopes = (
            self.positions(pose, pairs),
            np.empty((len(pairs), 2, 2, len(by)), np.float32),
        )
        for column, nudge in enumerate(_NUDGE * np.eye(len(pose))[by]):
            slopes[..., column] = (self.positions(pose + nudge, pairs) - start) / _NUDGE
        return slopes


def pixels_a_unit(derivatives: np.ndarray) -> np.ndarray:
    """How far a unit of each parameter moves the positions, r.m.s."""
    return np.sqrt(2 * np.mean(derivatives**2, axis=(0, 1, 2))) + 1e-9


def posed(views: Views, pose: np.ndarray) -> Views:
    return Misalignment(*pose[:TO_AXIS]).applied_to(farther(views, pose[TO_AXIS]))


def farther(views: Views, share: float) -> Views:
    """With each source that much farther from the axis, and its detector following it."""
    outwards = share * views.source * [1, 1, 0]
    return replace(views, source=views.source + outwards, centre=views.centre + outwards)
