"""A pose of the detector, and where it puts the conjugate rays."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gbc_cli.analysis.conjugate.pairs import Cameras, Pairs, ray_matrices
from gbc_cli.config.geometry import Geometry
from gbc_cli.geometry.classification import TrajectoryKind, find_circles
from gbc_cli.geometry.scanner import Misalignment
from gbc_cli.geometry.views import Views
from gbc_cli.scan.views import reverse_views

# A pose is an array: the fields of a Misalignment, then the relative error of the source's
# distance from the axis. The detector's distance is not fitted, as the images hardly tell the two
# apart.
HORIZONTAL, VERTICAL, ROLL, PITCH, YAW, TO_AXIS = range(6)

_LARGEST_STEP = 15.0  # degrees, across which images can be interpolated
_NUDGE = 1e-6  # mm, rad or relative
# A circle's rays are compared in this many rows, within this share of the detector's height.
_ELEVATIONS, _BAND = 21, 0.8


def pose_of(misalignment: Misalignment) -> np.ndarray:
    return np.array([*astuple(misalignment), 0], float)


@dataclass(frozen=True, eq=False)
class DetectorPoseModel:
    """The places of a scan's stored pixels, as a function of the detector's pose."""

    straight: Views  # as the geometry describes them: not misaligned, flipped or cropped
    storage: np.ndarray  # (3, 3), from a stored (row, column, 1) to a described one
    shape: tuple[int, int]  # of a stored image
    trajectory: TrajectoryKind

    @classmethod
    def of(
        cls, straight: Views, pose: np.ndarray, stored: Views, trajectory: TrajectoryKind
    ) -> Self:
        """Build the model from the `straight` views and the same views as `stored`, in `pose`."""
        storage = np.linalg.solve(
            ray_matrices(apply_pose(straight[:1], pose)), ray_matrices(stored[:1])
        )[0]
        return cls(straight, storage, stored.shape, trajectory)

    @classmethod
    def as_stored(cls, stored: Views, trajectory: TrajectoryKind) -> Self:
        """The model in which a pose of zeros gives these views."""
        return cls(stored, np.eye(3), stored.shape, trajectory)

    def scale_step(self, factor: float) -> Self:
        """The same scan with each view `factor` times as far round from the first."""
        if factor == 1:
            return self
        vectors = self.straight.as_rows().reshape(-1, 4, 3)
        turn = np.exp(1j * (factor - 1) * self.turned[:, None])
        level = (vectors[..., 0] + 1j * vectors[..., 1]) * turn
        vectors[..., 0], vectors[..., 1] = level.real, level.imag
        return replace(self, straight=Views.from_rows(vectors.reshape(-1, 12), self.straight.shape))

    def reversed(self, rotation: bool, travel: bool) -> Self:
        """The same scan with its direction of rotation, of travel, or both reversed."""
        directions = Geometry(reverse_rotation=rotation, reverse_travel=travel)
        return replace(self, straight=reverse_views(directions, self.straight))

    def __getitem__(self, views: np.ndarray) -> Self:
        return replace(self, straight=self.straight[views])

    @property
    def is_circle(self) -> bool:
        return self.trajectory == TrajectoryKind.CIRCLE

    @property
    def is_stack(self) -> bool:
        return self.trajectory == TrajectoryKind.STACKED_CIRCLES

    @cached_property
    def circles(self) -> list[np.ndarray]:
        """The numbers of each circle's views, if the scan is a stack, and else of all as one."""
        return find_circles(self.straight) if self.is_stack else [np.arange(len(self.straight))]

    @property
    def pose_views(self) -> np.ndarray:
        """The numbers of the views that the pose is fitted to: of a stack, its middle circle."""
        return self.circles[len(self.circles) // 2]

    def pose_part(self, views: np.ndarray | None = None) -> Self:
        """The model of the `pose_views`, or of some of them."""
        part = self[self.pose_views if views is None else views]
        return replace(part, trajectory=TrajectoryKind.CIRCLE) if self.is_stack else part

    @property
    def turned(self) -> np.ndarray:
        """(views,): the angle in radians through which each source's circle has turned so far."""
        angles = np.arctan2(self.straight.source[:, 0], -self.straight.source[:, 1])
        for views in self.circles:
            angles[views] = np.unwrap(angles[views]) - angles[views[0]]
        return np.asarray(angles)

    @property
    def angle_step(self) -> float:
        """The usual angle from one view to the next, in degrees, with its sign."""
        return float(np.degrees(np.median(np.diff(self.turned))))

    @property
    def turns_steadily(self) -> bool:
        """Whether the views follow each other round in small steps, so that they have a step."""
        steps = np.diff(self.turned)
        is_monotonic = len(steps) > 0 and (np.all(steps > 0) or np.all(steps < 0))
        return bool(is_monotonic and abs(self.angle_step) < _LARGEST_STEP)

    @property
    def across(self) -> int:
        """The index in a pose of the offset that crosses the rotation axis."""
        straight = self.straight
        climbs = np.abs([straight.v[:, 2], straight.u[:, 2]]).mean(axis=1) / straight.pitch
        return HORIZONTAL if climbs[0] >= climbs[1] else VERTICAL

    @property
    def stored_across(self) -> int:
        """The axis of a stored image that crosses the rotation axis."""
        return int(np.abs(self.storage[1 if self.across == HORIZONTAL else 0, :2]).argmax())

    @property
    def free(self) -> list[int]:
        """The parameters that the scan can determine. A circle's rays determine only two."""
        return [self.across, ROLL] if self.is_circle else list(range(TO_AXIS + 1))

    def stored_views(self, pose: np.ndarray) -> Views:
        """The views of the stored images, in that pose."""
        views = apply_pose(self.straight, pose)
        rays = ray_matrices(views) @ self.storage
        middle = rays @ [(self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2, 1]
        return Views(views.source, views.source + middle, rays[..., 1], rays[..., 0], self.shape)

    def cameras(self, pose: np.ndarray) -> Cameras:
        views = apply_pose(self.straight, pose)
        return Cameras(views.source, np.linalg.inv(ray_matrices(views) @ self.storage), self.shape)

    def axis(self, pose: np.ndarray) -> float:
        """The stored column, or row, that the rotation axis falls on."""
        cameras = self.cameras(pose)
        seen = np.matvec(cameras.matrices, cameras.sources * [-1, -1, 0])
        return float(np.median(seen[:, self.stored_across] / seen[:, 2]))

    def find_pairs(self, pose: np.ndarray, wanted: int) -> Pairs:
        """Find about `wanted` pairs of conjugate rays, or all there are, in random order."""
        if not self.is_circle:
            return self.cameras(pose).find_pairs(wanted)
        cameras, along = self.cameras(pose), 1 - self.stored_across
        level = cameras.find_pairs(wanted).views
        distance = np.linalg.norm(self.straight.centre[0] - self.straight.source[0])
        pitch = np.linalg.norm(np.linalg.inv(cameras.matrices[0])[:, along]) / distance
        steepest = _BAND * self.shape[along] * pitch / 2
        # They lie closest near the mid-plane, where the rays coincide best.
        elevations = steepest * np.sinh(np.linspace(-2, 2, _ELEVATIONS)) / np.sinh(2)
        every = len(level) * _ELEVATIONS
        pair, elevation = divmod(np.random.default_rng(0).permutation(every)[:wanted], _ELEVATIONS)
        return Pairs(level[pair], elevations[elevation])

    def positions(self, pose: np.ndarray, pairs: Pairs) -> np.ndarray:
        return self.cameras(pose).positions(pairs)

    def derivatives(self, pose: np.ndarray, pairs: Pairs, by: list[int]) -> np.ndarray:
        """The derivatives of the positions by some parameters: (pairs, 2, 2, parameters)."""
        start = self.positions(pose, pairs)
        slopes = np.empty((len(pairs), 2, 2, len(by)), np.float32)
        for column, nudge in enumerate(_NUDGE * np.eye(len(pose))[by]):
            slopes[..., column] = (self.positions(pose + nudge, pairs) - start) / _NUDGE
        return slopes


def pixels_per_unit(derivatives: np.ndarray) -> np.ndarray:
    """The r.m.s. distance, in pixels, by which a unit of each parameter moves the rays."""
    return np.sqrt(2 * np.mean(derivatives**2, axis=(0, 1, 2))) + 1e-9


def apply_pose(views: Views, pose: np.ndarray) -> Views:
    return Misalignment(*pose[:TO_AXIS]).applied_to(scale_source_distance(views, pose[TO_AXIS]))


def scale_source_distance(views: Views, share: float) -> Views:
    """Move each source `share` of its distance away from the axis, with its detector."""
    outwards = share * views.source * [1, 1, 0]
    return replace(views, source=views.source + outwards, centre=views.centre + outwards)
