"""How far each view is from the projection of a tomogram that the other views agree on."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.analysis.conjugate.images import binned
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.methods.base import Method
from gbc_cli.methods.reprojection import Reprojection
from gbc_cli.methods.stages import Pipeline

_BIN = 2  # pixels a side, of about a voxel each
_PEERS = 33  # views of about the same height
_STANDS_OUT = 1.5  # times the mismatch of the worse views, those at this quantile
_WORSE = 0.75
_NEIGHBOURS = 5  # on each side


def measure_mismatch(
    previews: PreviewReconstructor, method: Method, model: Reprojection
) -> np.ndarray:
    """Measure the r.m.s. line integral that the model leaves in each view, dropped or not.

    Beyond the ends of the field of view no tomogram is complete, so rows whose rays go there are
    ill explained in all the views of one height. They are scaled down to the level of the others.
    """
    backend, sampling = previews.backend, method.sampling
    views, columns = np.arange(len(sampling.views)), sampling.measured_columns
    rows = max(sampling.detector.shape[0] // _BIN, 1)
    squares, signal = np.zeros((2, len(views), rows), np.float32)
    subtraction = Pipeline(backend, [model])
    for batch in previews.read_unfiltered(method, "comparing the views", views):
        signal[batch.numbers] = _row_squares(backend.download(batch.images[:, :, columns]))
        subtraction.apply(batch)
        squares[batch.numbers] = _row_squares(backend.download(batch.images[:, :, columns]))

    usual = _usual_squares(squares, sampling.views.source[:, 2], previews.views)
    enclosed = previews.find_enclosed_rows(sampling, views)[:, : _BIN * rows : _BIN]
    weights = (signal * enclosed)[previews.views]
    level = np.average(usual[previews.views], weights=weights if weights.any() else None)
    squares *= np.divide(level, usual, out=np.ones_like(usual), where=(usual > level) & ~enclosed)
    if previews.scan.trajectory == TrajectoryKind.HELIX:  # it rises too fast for a usual level
        np.minimum(squares, level, out=squares, where=~enclosed)
    whole = _row_squares(sampling.weights[None, :, columns]).sum()
    return np.asarray(np.sqrt(squares.sum(axis=1, dtype=float) / whole))


def find_outliers(mismatch: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Find those of the views whose mismatch stands out, the worst first."""
    worst = views[np.argsort(-mismatch[views], kind="stable")]
    return worst[mismatch[worst] > _STANDS_OUT * np.quantile(mismatch[views], _WORSE)]


def is_local_peak(mismatch: np.ndarray) -> np.ndarray:
    """Whether each view stands out from its neighbours, and not just on a slope."""
    around = sliding_window_view(np.pad(mismatch, _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1)
    return np.asarray(mismatch > _STANDS_OUT * np.median(around, axis=1))


def _row_squares(images: np.ndarray) -> np.ndarray:
    """The sum of squares along each row of the binned images, as [view, row]."""
    return np.asarray(np.square(binned(images, np.minimum(images.shape[1:], _BIN))).sum(axis=2))


def _usual_squares(squares: np.ndarray, heights: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each view and row, the median among the usable views of about its height."""
    groups = np.array_split(usable[np.argsort(heights[usable])], max(len(usable) // _PEERS, 1))
    levels = [np.median(heights[group]) for group in groups]
    medians = np.array([np.median(squares[group], axis=0) for group in groups])
    if len(groups) > 1:  # the trend goes on for half a group at each end
        first, last = medians[[0, -1]] ** 1.5 / np.sqrt(medians[[1, -2]] + 1e-30)
        levels = [heights[usable].min(), *levels, heights[usable].max()]
        medians = np.vstack([first, medians, last])
    return np.stack([np.interp(heights, levels, row) for row in medians.T], axis=1)
