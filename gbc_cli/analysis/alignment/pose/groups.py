"""What the pairs have in common: the errors of a view, of a part of the detector, of the beam."""

import numpy as np
from scipy.sparse import csr_array

from gbc_cli.analysis.conjugate.pairs import Pairs

_SPELLS = 40  # runs of consecutive views, in each of which the beam is taken to be steady
_CLOSEST = 0.2  # of the mean of all pairs, so that a row of air does not outweigh the rest


class Groups:
    """Every method takes (pairs, n) terms."""

    def __init__(self, pairs: Pairs, regions: np.ndarray) -> None:
        views, self._lifts = pairs.views, pairs.levels
        self._views = _members(views[:, 0], views) + _members(views[:, 1], views)
        self._regions = _members(regions, regions)
        spells = views * _SPELLS // (views.max() + 1)
        self._spells = _members(spells[:, 0], spells) - _members(spells[:, 1], spells)
        laplacian = (self._spells @ self._spells.T).toarray().astype(float)
        self._levels = np.linalg.pinv(laplacian, 1e-9, hermitian=True).astype(np.float32)

    def without_drift(self, differences: np.ndarray) -> np.ndarray:
        """Less what a drifting beam could explain. Along a helix it would pass for a pitch."""
        levels = self._levels @ (self._spells @ differences)
        return differences - self._spells.T @ levels

    def typical(self, terms: np.ndarray) -> np.ndarray:
        """For each pair, the mean of those of its lift: the greater that, the less rays agree."""
        means = np.bincount(self._lifts, terms[:, 0]) / np.bincount(self._lifts)
        return np.maximum(means, _CLOSEST * terms.mean())[self._lifts, None].astype(np.float32)

    def noise(self, terms: np.ndarray) -> np.ndarray:
        """The standard error of each sum over the pairs, from the scatter between views."""
        return np.linalg.norm(self._views @ (terms - terms.mean(axis=0)), axis=0) / 2**0.5

    def covariance(self, terms: np.ndarray) -> np.ndarray:
        """Of those sums, also from the scatter between regions, which a faulty model causes."""
        terms = terms - terms.mean(axis=0)
        sums = np.vstack([self._views @ terms / 2**0.5, self._regions @ terms], dtype=float)
        return sums.T @ sums


def _members(labels: np.ndarray, among: np.ndarray) -> csr_array:
    """(groups, pairs): 1 where a pair has that label."""
    ones, shape = np.ones(len(labels), np.float32), (among.max() + 1, len(labels))
    return csr_array((ones, (labels, np.arange(len(labels)))), shape)
