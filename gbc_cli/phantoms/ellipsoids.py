"""Sums of uniform ellipsoids, whose line integrals are known exactly."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gbc_cli.geometry.grid import Grid

_SAMPLES = 3  # along each side of a voxel

# Kak and Slaney's, with their errata: centre, semi-axes, degrees about z, value.
_SHEPP_LOGAN = np.array(
    [
        [0, 0, 0, 0.69, 0.92, 0.9, 0, 2.0],
        [0, 0, 0, 0.6624, 0.874, 0.88, 0, -0.98],
        [-0.22, 0, -0.25, 0.41, 0.16, 0.21, 108, -0.02],
        [0.22, 0, -0.25, 0.31, 0.11, 0.22, 72, -0.02],
        [0, 0.35, -0.25, 0.21, 0.25, 0.5, 0, 0.02],
        [0, 0.1, -0.25, 0.046, 0.046, 0.046, 0, 0.02],
        [-0.08, -0.65, -0.25, 0.046, 0.023, 0.02, 0, 0.01],
        [0.06, -0.65, -0.25, 0.046, 0.023, 0.02, 90, 0.01],
        [0.06, -0.105, 0.625, 0.056, 0.04, 0.1, 90, 0.02],
        [0, 0.1, 0.625, 0.056, 0.056, 0.1, 0, -0.02],
    ]
)
# Its radius and its greatest line integral, for a unit length of 1.
SHEPP_LOGAN_RADIUS = 0.92
SHEPP_LOGAN_LARGEST_INTEGRAL = 1.98


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """A phantom of ellipsoids. Each array has a row for each, in mm and in the order x, y, z."""

    centres: np.ndarray
    semi_axes: np.ndarray
    angles: np.ndarray  # about z: the first semi-axis lies along (cos a, sin a, 0)
    values: np.ndarray  # in 1/mm; they add where ellipsoids overlap

    @classmethod
    def shepp_logan(
        cls, unit_length: float, centre: ArrayLike = (0, 0, 0), scale: float = 1.0
    ) -> Self:
        """The 3D Shepp-Logan head, 1.84 unit lengths wide, with its `centre` at x, y, z."""
        lengths, (degrees, values) = unit_length * _SHEPP_LOGAN[:, :6], _SHEPP_LOGAN[:, 6:].T
        centres = lengths[:, :3] + np.asarray(centre)
        return cls(centres, lengths[:, 3:], np.radians(degrees), scale * values)

    @property
    def radius(self) -> float:
        """The greatest distance from the z axis."""
        around = np.linspace(0, 2 * np.pi, 720, endpoint=False)[:, None]
        outline = self.semi_axes[:, 0] * np.cos(around) + 1j * self.semi_axes[:, 1] * np.sin(around)
        middle = self.centres[:, 0] + 1j * self.centres[:, 1]
        return float(np.abs(middle + outline * np.exp(1j * self.angles)).max())

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and highest z."""
        z, half = self.centres[:, 2], self.semi_axes[:, 2]
        return float(np.min(z - half)), float(np.max(z + half))

    @property
    def height(self) -> float:
        return self.ends[1] - self.ends[0]

    def as_rows(self) -> np.ndarray:
        """The kernels' table (k, 13): the centre, a 3 × 3 map on to the unit ball, the value."""
        cos, sin, zero = np.cos(self.angles), np.sin(self.angles), np.zeros(len(self.angles))
        turns = np.stack([cos, sin, zero, -sin, cos, zero, zero, zero, zero + 1], axis=1)
        return np.column_stack([self.centres, turns / self.semi_axes.repeat(3, 1), self.values])

    def voxelised(self, grid: Grid) -> np.ndarray:
        """The phantom on a grid [z, y, x], as the mean of 3³ samples in each voxel."""
        volume = np.zeros(grid.shape, np.float32)
        fine = Grid.from_corner(
            np.multiply(grid.shape, _SAMPLES), np.divide(grid.spacing, _SAMPLES), grid.lower
        )
        heights = fine.axis(0).reshape(-1, _SAMPLES)
        for row, half_height in zip(self.as_rows(), self.semi_axes[:, 2], strict=True):
            for k in np.flatnonzero(np.abs(heights - row[2]).min(axis=1) < half_height):
                _add_slice(volume[k], row, heights[k], fine)
        return volume


def _add_slice(plane: np.ndarray, ellipsoid: np.ndarray, heights: np.ndarray, fine: Grid) -> None:
    """Add an ellipsoid to a slice, from where each line of samples along x enters and leaves it."""
    centre, matrix, value = ellipsoid[:3], ellipsoid[3:12].reshape(3, 3), ellipsoid[12]
    form = matrix.T @ matrix
    z, y = heights[:, None] - centre[2], fine.axis(1) - centre[1]
    slant = form[0, 1] / form[0, 0]
    squares = (1 - form[2, 2] * z**2 - form[1, 1] * y**2) / form[0, 0] + (slant * y) ** 2
    level, line = np.nonzero(squares > 0)
    if not len(line):
        return
    crossings = centre[0] - slant * y[line] + [[-1], [1]] * np.sqrt(squares[level, line])
    samples = np.ceil((crossings - fine.origin[2]) / fine.spacing[2]).clip(0, fine.shape[2])
    column, part = np.divmod(samples.astype(int), _SAMPLES)
    row = line // _SAMPLES

    top, left = row.min(), column.min()
    steps = np.zeros((row.max() + 1 - top, column.max() + 2 - left), np.float32)
    for side, sign in enumerate((1, -1)):
        np.add.at(steps, (row - top, column[side] - left), sign * (_SAMPLES - part[side]))
        np.add.at(steps, (row - top, column[side] - left + 1), sign * part[side])
    box = plane[top : top + steps.shape[0], left : left + steps.shape[1]]
    box += steps.cumsum(axis=1)[:, : box.shape[1]] / _SAMPLES**3 * np.float32(value)
