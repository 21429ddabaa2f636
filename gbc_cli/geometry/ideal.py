"""The one simple case that the fast kernels know: a flat detector square to its central ray."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import Self

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.overlap import Overlap
from gbc_cli.geometry.views import Views

# A line that only its near end measures has a weight that grows without bound towards the source.
# So `VoxelWeight.HALF_FAN` stops growing at this distance, over the source's radius.
HALF_FAN_NEAREST = 0.05


@dataclass(frozen=True)
class IdealDetector:
    """Pixels on the plane at unit distance from the source, so lengths are tangents of angles.

    Pairs are in the order rows, columns. Rows run up and columns run right.
    """

    shape: tuple[int, int]
    pitch: tuple[float, float]
    principal: tuple[float, float]  # the row and column that the central ray meets
    steepest: float = math.inf  # images are zero wherever the tangent of the elevation is larger

    def tangents(self) -> tuple[np.ndarray, ...]:
        """Up and right of each pixel, shaped to broadcast against an image."""
        rows, columns = (
            (np.arange(self.shape[axis]) - self.principal[axis]) * self.pitch[axis]
            for axis in (0, 1)
        )
        return np.ix_(rows, columns)

    def binned(self, by: int) -> Self:
        (rows, columns), (row, column) = self.shape, self.principal
        return type(self)(
            shape=(-(-rows // by), -(-columns // by)),
            pitch=(self.pitch[0] * by, self.pitch[1] * by),
            principal=((row + 0.5) / by - 0.5, (column + 0.5) / by - 0.5),
            steepest=self.steepest,
        )


class VoxelWeight(Enum):
    """The factor by which backprojection multiplies a view's sample, beside the view's area.

    Depth is measured along the central ray. θ and ρ are the voxel's angle from that ray and its
    distance from the axis: in the horizontal plane for upright views, and otherwise in space.
    Likewise ℓ and ℓ′ are its distances from the source and from the line's other end on the locus,
    and c and c′ are the claims of the rays from those ends. With equal claims, HALF_FAN is GBC.
    """

    GBC = "1 / (R² cos 2θ + ρ²)"
    HALF_FAN = "2 c / (c ℓ² + c′ ℓ′²)"
    INVERSE_DEPTH = "1 / |depth|"
    INVERSE_DEPTH_SQUARED = "1 / depth²"
    NONE = "1"


@dataclass(frozen=True, eq=False)
class IdealViews:
    """Views whose central rays point at the axis of a cylinder or at the centre of a sphere."""

    source: np.ndarray  # (views, 3), as x, y, z
    basis: np.ndarray  # (views, 3, 3): the unit vectors right, up and forward, as rows
    radius: np.ndarray  # from the source to that axis or centre
    area: np.ndarray  # the view's share of the source locus, the paper's 1/μ
    upright: bool  # on a cylinder, so that up is +z in every view
    weight: VoxelWeight
    overlap: Overlap | None = None  # gives HALF_FAN its claims, which are otherwise all 1

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        names = ("source", "basis", "radius", "area")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def as_vectors(self, detector: IdealDetector) -> Views:
        """The same rays, for a projector that takes any detector."""
        up, right = detector.tangents()
        rightward, upward, forward = self.basis.transpose(1, 0, 2)
        centre = self.source + forward + up.mean() * upward + right.mean() * rightward
        u, v = rightward * detector.pitch[1], upward * detector.pitch[0]
        return Views(self.source, centre, u, v, detector.shape)

    def rows_reaching(self, grid: Grid, detector: IdealDetector) -> np.ndarray:
        """(views, 2): the first row that a box needs and one past the last, equal if none."""
        rows = detector.shape[0]
        if not self.upright:
            return np.tile([0, rows], (len(self), 1))
        lower, upper = (corner[::-1] - self.source for corner in (grid.lower, grid.upper))
        ends = np.stack([lower, upper]) * self.basis[:, 2]
        nearest, farthest = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        heights = np.stack([lower[:, 2], upper[:, 2]])

        first, stop = np.full(len(self), rows), np.zeros(len(self), int)
        # Lines run both ways, so the part of the box behind the source counts as well.
        for side, depths in ((1, [nearest, farthest]), (-1, [-farthest, -nearest])):
            slopes = side * heights[:, None] / np.maximum(depths, 1e-9 * self.radius)
            seen = slopes.reshape(4, -1) / detector.pitch[0] + detector.principal[0]
            low = np.clip(np.floor(seen.min(axis=0)), 0, rows).astype(int)
            high = np.clip(np.floor(seen.max(axis=0)) + 2, 0, rows).astype(int)
            hit = (depths[1] > 0) & (low < high)
            first = np.where(hit, np.minimum(first, low), first)
            stop = np.where(hit, np.maximum(stop, high), stop)
        return np.stack([np.minimum(first, stop), stop], axis=1)
