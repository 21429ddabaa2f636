"""Pairs that share an error: that of a view, of a part of the detector, or of the beam."""

import numpy as np
from scipy.sparse import csr_array

from gbc_cli.analysis.conjugate.pairs import Pairs

_PERIODS = 40  # runs of consecutive views, in each of which the beam is taken to be steady
_CLOSEST = 0.2  # of the mean of all pairs, so that a row of air does not outweigh the rest


class PairGroups:
    """Statistics of pairs whose errors are correlated. Every method takes (pairs, n) terms."""

    def __init__(self, pairs: Pairs, regions: np.ndarray) -> None:
        views, self._bands = pairs.views, pairs.bands
        self._views = _membership(views[:, 0], views) + _membership(views[:, 1], views)
        self._regions = _membership(regions, regions)
        periods = views * _PERIODS // (views.max() + 1)
        self._periods = _membership(periods[:, 0], periods) - _membership(periods[:, 1], periods)
        laplacian = (self._periods @ self._periods.T).toarray().astype(float)
        self._levels = np.linalg.pinv(laplacian, 1e-9, hermitian=True).astype(np.float32)

    def remove_drift(self, differences: np.ndarray) -> np.ndarray:
        """Subtract what a drifting beam could explain, which on a helix looks like a pitch."""
        levels = self._levels @ (self._periods @ differences)
        return differences - self._periods.T @ levels

    def typical(self, terms: np.ndarray) -> np.ndarray:
        """The mean term in each pair's band. The steeper a band, the less its rays agree."""
        means = np.bincount(self._bands, terms[:, 0]) / np.bincount(self._bands)
        return np.maximum(means, _CLOSEST * terms.mean())[self._bands, None].astype(np.float32)

    def noise(self, terms: np.ndarray) -> np.ndarray:
        """The standard error of each sum over the pairs, from the scatter between views."""
        return np.linalg.norm(self._views @ (terms - terms.mean(axis=0)), axis=0) / 2**0.5

    def covariance(self, terms: np.ndarray) -> np.ndarray:
        """The covariance of the sums, which also counts the scatter between regions."""
        terms = terms - terms.mean(axis=0)
        sums = np.vstack([self._views @ terms / 2**0.5, self._regions @ terms], dtype=float)
        return sums.T @ sums


def _membership(labels: np.ndarray, among: np.ndarray) -> csr_array:
    """A (groups, pairs) matrix that is 1 where a pair has the group's label."""
    ones, shape = np.ones(len(labels), np.float32), (among.max() + 1, len(labels))
    return csr_array((ones, (labels, np.arange(len(labels)))), shape)
