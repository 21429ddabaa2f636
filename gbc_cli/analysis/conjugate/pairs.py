"""Pairs of views with conjugate rays: each view measures the line through both sources."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gbc_cli.geometry.views import Views

_CANDIDATES_AT_ONCE = 50_000
_MOST_PARTNERS_TRIED = 1500  # for each view, so that the work is linear in the views


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of views, each of which stands for the two conjugate rays between its sources."""

    views: np.ndarray  # (pairs, 2)
    # (pairs,): the slope at which both rays leave the line through the sources, to cross above
    # its middle. Only a circle has any: it measures one plane twice, and those near it nearly so.
    elevation: np.ndarray

    @classmethod
    def of(cls, views: np.ndarray) -> Self:
        return cls(views, np.zeros(len(views)))

    def __len__(self) -> int:
        return len(self.views)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.views[which], self.elevation[which])

    @property
    def bands(self) -> np.ndarray:
        """The band of each pair, numbered from 0. Pairs of one elevation share a band."""
        return np.unique(self.elevation, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Cameras:
    """The projection of each view, which takes a ray to the pixel of the stored image."""

    sources: np.ndarray  # (views, 3), in mm
    matrices: np.ndarray  # (views, 3, 3), from a ray to a multiple of its (row, column, 1)
    shape: tuple[int, int]

    @classmethod
    def of(cls, views: Views) -> Self:
        return cls(views.source, np.linalg.inv(ray_matrices(views)), views.shape)

    def project(self, pairs: Pairs) -> np.ndarray:
        """Project each ray to a multiple of its (row, column, 1), as (pairs, 2 views, 3)."""
        chords = self.sources[pairs.views[:, 1]] - self.sources[pairs.views[:, 0]]
        both = np.stack([chords, -chords], axis=1)
        if pairs.elevation.any():
            both[..., 2] += (pairs.elevation * np.linalg.norm(chords, axis=1))[:, None]
        return np.einsum("psij,psj->psi", self.matrices[pairs.views], both)

    def positions(self, pairs: Pairs) -> np.ndarray:
        """The row and column of each ray in its own view, as (pairs, 2 views, 2)."""
        seen = self.project(pairs)
        return seen[..., :2] / seen[..., 2:]

    def sees(self, views: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each of the views has the other's source on its detector. They broadcast."""
        chords = self.sources[others] - self.sources[views]
        row, column, depth = np.einsum("...ij,...j->i...", self.matrices[views], chords)
        rows, columns = self.shape
        return (row > 0) & (row < depth * rows) & (column > 0) & (column < depth * columns)

    def find_pairs(self, wanted: int) -> Pairs:
        """Find about `wanted` pairs, or all if there are fewer, at random."""
        random, order = np.random.default_rng(0), np.argsort(self.sources[:, 2], kind="stable")
        heights, places = self.sources[order, 2], np.arange(len(order))[:, None]
        reached = np.searchsorted(heights, heights + self.highest_rise(), side="right")
        span = max(int(np.max(reached - places[:, 0])) - 1, 1)
        # Each view tries those above it in an order of its own, or a helix would repeat one pair.
        steps = random.permutation(span)[:_MOST_PARTNERS_TRIED]
        starts, found = random.integers(span, size=places.shape), []
        for some in np.array_split(steps, min(len(steps), self._count_rounds(len(steps)))):
            above = places + 1 + (starts + some) % span
            first, second = order[:, None], order[np.minimum(above, len(order) - 1)]
            near = (above < len(order)) & self.sees(first, second)
            views = np.stack([order[np.nonzero(near)[0]], second[near]], axis=1)
            found.append(views[self.sees(views[:, 1], views[:, 0])])
            if sum(map(len, found)) >= wanted:
                break
        return Pairs.of(random.permutation(np.concatenate(found)))

    def _count_rounds(self, partners: int) -> int:
        return 1 + partners * len(self.sources) // _CANDIDATES_AT_ONCE

    def highest_rise(self) -> float:
        """The greatest height, in mm, at which a source can see another above itself."""
        corners = np.array([[0, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]]) * [*self.shape, 1]
        x, y, z = np.linalg.solve(self.matrices, corners.T).swapaxes(0, 1)
        # The middle of an edge is nearer than its corners, and so steeper.
        nearest = np.hypot(x.mean(axis=1), y.mean(axis=1))
        slope = np.max(np.abs(z).max(axis=1) / np.maximum(nearest, 1e-9))
        return float(slope * 2 * np.hypot(*self.sources[:, :2].T).max())


def ray_matrices(views: Views) -> np.ndarray:
    """The matrices, (views, 3, 3), from a pixel's (row, column, 1) to its ray."""
    return np.stack([views.v, views.u, views.position(0, 0) - views.source], axis=2)


def bin_positions(positions: np.ndarray, binning: np.ndarray) -> np.ndarray:
    """Convert rows and columns of the stored images to those of the binned images."""
    return (positions + 0.5) / binning - 0.5


def clear_of_edges(positions: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Whether both rays of each pair are far enough inside images of that shape to be blurred."""
    margin = np.minimum(2, (shape - 1) / 3)
    return np.all((positions > margin) & (positions < shape - 1 - margin), axis=(1, 2))
