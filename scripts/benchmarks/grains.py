"""A core of packed balls, projected by their exact chords. It shares no code with gbc."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

VALUE = 0.12  # 1/mm


@dataclass(frozen=True)
class Core:
    centres: np.ndarray  # x, y, z
    radii: np.ndarray

    def projected(self, vectors: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Line integrals, for ASTRA's cone_vec rows."""
        source, middle, u, v = np.hsplit(vectors, 4)
        first = middle - source - (shape[0] - 1) / 2 * v - (shape[1] - 1) / 2 * u
        to_ray = np.stack([v, u, first], axis=2)
        to_pixel, metric = np.linalg.inv(to_ray), (to_ray.mT @ to_ray).astype(np.float32)
        images = np.zeros((len(vectors), *shape), np.float32)
        for centre, radius in zip(self.centres, self.radii, strict=True):
            seen = np.matvec(to_pixel, centre - source)
            at = seen[:, :2] / seen[:, 2:]
            slopes = (to_pixel[:, :2] - at[..., None] * to_pixel[:, 2:]) / seen[:, 2:, None]
            reach = 1.1 * radius * np.linalg.norm(slopes, axis=2) + 1
            views = np.flatnonzero(np.all((at > -reach) & (at < np.add(shape, reach)), axis=1))
            sides = np.minimum(2 * reach[views].max(axis=0, initial=0).astype(int) + 2, shape)
            corner = np.clip(at[views].astype(int) - sides // 2 + 1, 0, shape - sides)
            rows, columns = (corner[:, k, None] + np.arange(sides[k]) for k in (0, 1))
            r, c = rows[:, :, None].astype(np.float32), columns[:, None].astype(np.float32)
            # Each ray's square, and that of its cross product with the way to the ball's centre.
            crossed = np.cross(to_ray[views], (centre - source[views])[..., None], axis=1)
            ray = _square(metric[views], r, c)
            miss = sum(_linear(each, r, c) ** 2 for each in crossed.swapaxes(0, 1).astype("f4"))
            chords = 2 * np.sqrt(np.maximum(np.float32(radius**2) - miss / ray, 0))
            images[views[:, None, None], rows[:, :, None], columns[:, None]] += VALUE * chords
        return images

    def voxelised(self, shape: tuple[int, int, int], voxel: float) -> np.ndarray:
        """About the origin, from 3³ samples a voxel."""
        fine = np.zeros(np.multiply(shape, 3), bool)
        axes = [(np.arange(side) - (side - 1) / 2) * voxel / 3 for side in fine.shape]
        for centre, radius in zip(self.centres[:, ::-1], self.radii, strict=True):
            offsets = [axis - middle for axis, middle in zip(axes, centre, strict=True)]
            box = tuple(slice(*np.searchsorted(each, [-radius, radius])) for each in offsets)
            z, y, x = np.ix_(*(each[part] for each, part in zip(offsets, box, strict=True)))
            fine[box] |= z**2 + y**2 + x**2 < radius**2
        return VALUE * fine.reshape(shape[0], 3, shape[1], 3, shape[2], 3).mean(axis=(1, 3, 5))


def packed(radius: float, height: float, grains: tuple[float, float], tries: int) -> Core:
    """Balls between the two radii of `grains`, the largest first, wherever they do not overlap."""
    random, centres, radii = np.random.default_rng(0), np.empty((0, 3)), np.empty(0)
    for size in np.linspace(grains[1], grains[0], tries):
        centre = random.uniform(-1, 1, 3) * [radius, radius, height / 2 - size]
        clear = np.all(np.linalg.norm(centres - centre, axis=1) > radii + size)
        if clear and np.hypot(*centre[:2]) + size < radius:
            centres, radii = np.vstack([centres, centre]), np.append(radii, size)
    return Core(centres, radii)


def cone_vectors(
    angles: np.ndarray, heights: np.ndarray, to_axis: float, to_detector: float, pixel: float
) -> np.ndarray:
    """As docs/conventions.md has them for a table."""
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    outward, lift = np.c_[sin, -cos, zero], np.c_[zero, zero, heights]
    source, middle = lift + to_axis * outward, lift + (to_axis - to_detector) * outward
    return np.c_[source, middle, pixel * np.c_[cos, sin, zero], zero, zero, zero - pixel]


def _linear(factors: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    by_row, by_column, constant = factors.T[..., None, None]
    return np.asarray(by_row * rows + constant + by_column * columns)


def _square(metric: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    (rr, rc, r), (_, cc, c), (*_, one) = metric.transpose(1, 2, 0)[..., None, None]
    return np.asarray(
        (rr * rows + 2 * r) * rows + one + (cc * columns + 2 * c + 2 * rc * rows) * columns
    )


def moved(vectors: np.ndarray, shifts: np.ndarray, *, spot: bool = False) -> np.ndarray:
    """By (views, 3) shifts in the scanner: sideways, up and along the beam.

    They are the focal spot's, or else the opposite of the sample's.
    """
    across = vectors[:, 6:9] / np.linalg.norm(vectors[:, 6:9], axis=1, keepdims=True)
    axes = np.stack([across, np.broadcast_to([0, 0, 1], across.shape), np.cross([0, 0, 1], across)])
    shifts = np.einsum("vk,kvj->vj", shifts, axes)
    shifts -= shifts.mean(axis=0)  # which would only move the tomogram
    return vectors + np.c_[shifts, shifts * (not spot), np.zeros((len(shifts), 6))]


def wandering(random: np.random.Generator, count: int) -> np.ndarray:
    """(count, 3) of unit standard deviation, that change over a twentieth of the scan."""
    steps = gaussian_filter1d(random.normal(size=(count, 3)), count / 40, axis=0)
    return np.asarray((steps - steps.mean(axis=0)) / steps.std(axis=0))
