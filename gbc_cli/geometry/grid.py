"""Boxes of voxels."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

Shape = tuple[int, int, int]
Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Grid:
    """A box of voxels. Every triple is in the order z, y, x, as volumes are indexed."""

    shape: Shape
    spacing: Triple
    origin: Triple  # the centre of voxel [0, 0, 0]

    @classmethod
    def from_corner(cls, shape: ArrayLike, spacing: ArrayLike, corner: ArrayLike) -> Self:
        steps = np.broadcast_to(np.asarray(spacing, float), 3)
        nz, ny, nx = np.asarray(shape, int).tolist()
        dz, dy, dx = steps.tolist()
        z, y, x = (np.asarray(corner) + steps / 2).tolist()
        return cls((nz, ny, nx), (dz, dy, dx), (z, y, x))

    @classmethod
    def centred(cls, shape: ArrayLike, spacing: ArrayLike, centre: ArrayLike = (0, 0, 0)) -> Self:
        return cls.from_corner(shape, spacing, np.asarray(centre) - np.multiply(shape, spacing) / 2)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lower(self) -> np.ndarray:
        """The outer corner of the first voxel."""
        return np.subtract(self.origin, np.divide(self.spacing, 2))

    @property
    def upper(self) -> np.ndarray:
        return self.lower + np.multiply(self.shape, self.spacing)

    @property
    def centre(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    def axis(self, index: int) -> np.ndarray:
        """The coordinates of the voxel centres along one axis."""
        return self.origin[index] + self.spacing[index] * np.arange(self.shape[index])

    def mesh(self) -> tuple[np.ndarray, ...]:
        """z, y and x of the voxel centres, shaped to broadcast against a volume."""
        return np.ix_(self.axis(0), self.axis(1), self.axis(2))

    def padded(self, before: ArrayLike, after: ArrayLike) -> Self:
        """The same box with more voxels (or, if negative, fewer) at each end of each axis."""
        shape = np.add(self.shape, before) + np.asarray(after)
        return self.from_corner(shape, self.spacing, self.lower - np.multiply(before, self.spacing))

    def slab(self, start: int, stop: int) -> Self:
        return self.padded((-start, 0, 0), (stop - self.shape[0], 0, 0))

    def coarsened(self, factor: ArrayLike) -> Self:
        """The same box, rounded up to whole voxels that are `factor` times larger."""
        shape = -(-np.array(self.shape) // np.asarray(factor))
        return self.from_corner(shape, np.multiply(self.spacing, factor), self.lower)

    def slices_of(self, part: "Grid") -> tuple[slice, ...]:
        """The voxels that fill the box of `part`, whose faces must lie between voxels."""
        starts, stops = (
            np.rint((corner - self.lower) / self.spacing).astype(int).tolist()
            for corner in (part.lower, part.upper)
        )
        return tuple(map(slice, starts, stops))
