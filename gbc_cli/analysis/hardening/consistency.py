"""The beam-hardening polynomial under which the views agree best with each other.

Line integrals through one object agree with each other, so a tomogram can explain them all.
Hardened ones do not. Reconstructing and projecting are linear, so what a coarse tomogram leaves
unexplained of p, p² and p³ gives that of any polynomial, and the best one leaves the least.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gbc_cli.analysis.hardening.polynomials import (
    LEAST_CHANGE,
    LEAST_EXPLAINED,
    CannotFitError,
    Coefficients,
    monomial,
    round_coefficients,
    search_polynomials,
)
from gbc_cli.analysis.previews import HeldImages, PreviewReconstructor
from gbc_cli.analysis.subsets import thin_views
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.methods.base import Method
from gbc_cli.methods.reprojection import Reprojection
from gbc_cli.methods.stages import Batch, Pipeline

log = logging.getLogger(__name__)

_ACROSS = 28  # voxels of the coarse tomogram
_SURPLUS = 3  # times the sufficient views
_ROUNDS = 3  # the later ones take up the blur and the offset of the first, which would bias the fit
_BLUR = 2.5  # voxels
_MOST_COMPARED, _GROUP = 128, 8  # groups, and the views in each
_BATCH = 64

_LARGEST_DOUBT = 0.1  # the change of shape that would disagree as much as what is left
_LARGEST_DISAGREEMENT = 0.01  # of a sound scan
_LEAST_ON_CIRCLE = 0.015  # a weaker response is only FDK's own error


@dataclass(frozen=True)
class _Fit:
    """The best polynomial. Its measures are root mean squares, over that of the line integrals."""

    coefficients: np.ndarray  # of p, p² and p³
    before: float  # the disagreement
    after: float
    response: float  # the disagreement that a change of shape causes, over that change


def fit_consistent(previews: PreviewReconstructor, views: np.ndarray) -> Coefficients:
    """Fit the polynomial to a coarse tomogram of all that these views see."""
    method = previews.build_overview(2 * previews.sample.radius / _ACROSS, views, _SURPLUS)
    results = [_measure_residuals(previews, method, power) for power in (1, 2, 3)]
    powers, residuals = np.array(results, float).swapaxes(0, 1)
    if not powers[0].sum() > np.abs(powers[0]).sum() / 2:
        raise CannotFitError("the rays within the field of view meet little but air")
    return _judge(_fit(powers, residuals), is_circle=method.report.name == "fdk")


def _measure_residuals(
    previews: PreviewReconstructor, method: Method, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """Measure a power of the line integrals on some rays, and what no tomogram explains of it."""
    backend, sampling, views = previews.backend, method.sampling, method.sampling.usable
    held = backend.allocate_images(len(views), sampling.detector)
    label = f"fitting beam hardening, {power} of 3"
    for batch in previews.read_unfiltered(method, label, views, monomial(power)):
        held[np.searchsorted(views, batch.numbers)] = batch.images

    compared = _ComparedRays(method, previews)
    measured = compared.take(held)
    for _ in range(_ROUNDS):
        tomogram = reconstruct_small(method, HeldImages(backend, sampling, held, _BATCH))
        model = Reprojection.of_tomogram(sampling, backend, tomogram, method.grid, previews.sample)
        subtraction = Pipeline(backend, [model])
        for start in range(0, len(views), _BATCH):
            part = slice(start, start + _BATCH)
            subtraction.apply(Batch.of_whole_images(views[part], held[part]))
    return measured, compared.take_smoothed(held)


class _ComparedRays:
    """The measured rays that stay within the field of view, in some views all through the scan."""

    def __init__(self, method: Method, previews: PreviewReconstructor) -> None:
        sampling, ideal = method.sampling, method.sampling.views[method.sampling.usable]
        self._rows = previews.find_enclosed_rows(sampling, sampling.usable)[:, :, None]
        self._columns = sampling.measured_columns
        self._blur = _BLUR * method.grid.spacing[0] / ideal.radius.mean()
        self._blur /= np.array(sampling.detector.pitch)
        views = thin_views(
            ideal.source, np.flatnonzero(self._rows.any(axis=(1, 2))), _MOST_COMPARED
        )
        self._groups = KDTree(ideal.source).query(ideal.source[views], _GROUP)[1]

    def take(self, images: np.ndarray) -> np.ndarray:
        """Take those rays from the images of all the views, as one flat array."""
        return self._rays(images, self._groups[:, 0])[:, ::2, ::2].ravel()

    def take_smoothed(self, images: np.ndarray) -> np.ndarray:
        """Take them averaged over pixels and close views, which removes noise but not hardening."""
        means = sum(self._rays(images, views) for views in self._groups.T) / _GROUP
        down, across = map(_blur_matrix, np.shape(means)[1:], self._blur)
        return np.ravel(down[::2] @ means @ across[::2].T)

    def _rays(self, images: np.ndarray, views: np.ndarray) -> np.ndarray:
        return np.asarray(images[views, :, self._columns] * self._rows[views])


def _blur_matrix(pixels: int, deviation: float) -> np.ndarray:
    """The matrix of a Gaussian blur, (pixels, pixels)."""
    apart = np.subtract.outer(range(pixels), range(pixels)) / deviation
    return np.asarray(np.exp(-(apart**2) / 2) / (deviation * math.sqrt(math.tau)), np.float32)


def _fit(powers: np.ndarray, residuals: np.ndarray) -> _Fit:
    """Fit to the three powers of the line integrals and their residuals, each (3, rays)."""
    totals, size = powers.sum(axis=1), np.linalg.norm(powers[0])
    coefficients, left = search_polynomials(totals, residuals)
    bend = np.array([-1, totals[0] / totals[1], 0])
    return _Fit(
        coefficients,
        before=float(np.linalg.norm(residuals[0]) / size),
        after=float(left / size),
        response=float(np.linalg.norm(bend @ residuals) / np.linalg.norm(bend @ powers)),
    )


def _judge(fit: _Fit, *, is_circle: bool) -> Coefficients:
    """Accept a fit, or find that there is no hardening, or that the scan cannot tell."""
    log.debug("beam hardening: %s", fit)
    explained = math.sqrt(max(fit.before**2 - fit.after**2, 0)) if fit.coefficients[1] > 0 else 0
    left = fit.after if explained else fit.before
    cause = "this scan can hardly tell it from a denser rim"
    if is_circle:
        cause += "; a circle needs a sample that is far from round"
    if is_circle and fit.response < _LEAST_ON_CIRCLE:
        raise CannotFitError(cause)
    if left > _LARGEST_DISAGREEMENT:
        cause = (
            f"the views disagree by {100 * left:.2g} % in a way that it does not explain; "
            "run gbc align, and check the flats and corrections.drift"
        )
    in_doubt = left > _LARGEST_DOUBT * fit.response
    least = left if in_doubt else LEAST_EXPLAINED * left
    if explained < max(least, LEAST_CHANGE * fit.response):
        if in_doubt:
            raise CannotFitError(cause)
        return ()
    if in_doubt:
        log.warning("the fitted beam hardening is uncertain, because %s", cause)
    return round_coefficients(fit.coefficients)
