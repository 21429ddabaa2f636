"""The beam-hardening polynomial, from the scan alone.

Line integrals through one object agree with each other, so a tomogram can explain them all.
Hardened ones do not. Reconstructing and projecting are linear, so what a coarse tomogram leaves
unexplained of p, p² and p³ gives that of any polynomial, and the best one leaves the least.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gbc_cli.analysis.previews import HeldImages, PreviewReconstructor
from gbc_cli.analysis.subsets import thin_views
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.config.reconstruction import Compute, Reconstruction
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.methods.base import Method
from gbc_cli.methods.reprojection import Reprojection
from gbc_cli.methods.stages import Batch, Pipeline
from gbc_cli.scan.base import Scan
from gbc_cli.system import machine

log = logging.getLogger(__name__)

_ACROSS = 28  # voxels of the coarse tomogram
_SURPLUS = 3  # times the sufficient views
_LONGEST = 4  # of a long scan, the middle is used: this many times its width
_ROUNDS = 3  # the later ones take up the blur and the offset of the first, which would bias the fit
_BLUR = 2.5  # voxels
_MOST_COMPARED, _GROUP = 128, 8  # groups, and the views in each
_BATCH = 64
_HANDICAP = 0.2  # of a polynomial with no cubic term

_LEAST_CHANGE = 0.01  # of shape, which is worth correcting
_LEAST_EXPLAINED = 0.4  # against the disagreement that is left
_LARGEST_DOUBT = 0.1  # the change of shape that would disagree as much as what is left
_LARGEST_DISAGREEMENT = 0.01  # of a sound scan
_LEAST_ON_CIRCLE = 0.015  # a weaker response is only FDK's own error


@dataclass(frozen=True)
class _Fit:
    """Sizes are root mean squares, relative to that of the line integrals."""

    coefficients: np.ndarray  # of p, p² and p³
    before: float  # the disagreement
    after: float
    response: float  # the disagreement that a change of shape causes, over that change


def fit_hardening(
    scan: Scan,
    calibration: Calibration,
    settings: Reconstruction,
    computing: Compute,
    diameter: float | None = None,
) -> tuple[float, ...]:
    """Coefficients for `Correction.hardening`. With none, a warning says why unless none is due."""
    if calibration.truncated:
        return _unfitted(
            "the sample reaches past the side of the detector, which would be mistaken for "
            "hardening; give a core's width as corrections.sample_diameter"
        )
    # Always on the CPU, so that a job resumed on another machine gets the same polynomial.
    backend = select_backend(computing.model_copy(update={"device": "cpu"}))
    previews = PreviewReconstructor(scan, calibration, settings, backend, diameter)
    method = previews.build_overview(
        2 * previews.sample.radius / _ACROSS, _middle(previews), _SURPLUS
    )
    powers, left = zip(*(_unexplained(previews, method, power) for power in (1, 2, 3)), strict=True)
    machine.release_freed_memory()
    if not powers[0].sum() > np.abs(powers[0]).sum() / 2:
        return _unfitted("the rays within the field of view meet little but air")
    return _judged(
        _fit(np.array(powers, float), np.array(left, float)), is_circle=method.report.name == "fdk"
    )


def _middle(previews: PreviewReconstructor) -> np.ndarray:
    support, heights = previews.sample, previews.scan.views.source[previews.views, 2]
    spare = max(support.height / 2 - _LONGEST * support.radius, 0)
    return previews.views[(heights >= heights.min() + spare) & (heights <= heights.max() - spare)]


def _unexplained(
    previews: PreviewReconstructor, method: Method, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """That power of the line integrals on some rays, and what no tomogram explains of it."""
    backend, sampling, views = previews.backend, method.sampling, method.sampling.usable
    held = backend.allocate_images(len(views), sampling.detector)
    label, monomial = f"fitting beam hardening, {power} of 3", (0.0,) * (power - 1) + (1.0,)
    for batch in previews.read_unfiltered(method, label, views, monomial):
        held[np.searchsorted(views, batch.numbers)] = batch.images

    compared = _Compared(method, previews)
    measured = compared.as_they_are(held)
    for _ in range(_ROUNDS):
        tomogram = reconstruct_small(method, HeldImages(backend, sampling, held, _BATCH))
        model = Reprojection.of_tomogram(sampling, backend, tomogram, method.grid, previews.sample)
        subtraction = Pipeline(backend, [model])
        for start in range(0, len(views), _BATCH):
            part = slice(start, start + _BATCH)
            subtraction.apply(Batch.of_whole_images(views[part], held[part]))
    return measured, compared.smoothed(held)


class _Compared:
    """The measured rays that stay within the support, in some views all through the scan."""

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

    def as_they_are(self, images: np.ndarray) -> np.ndarray:
        return self._rays(images, self._groups[:, 0])[:, ::2, ::2].ravel()

    def smoothed(self, images: np.ndarray) -> np.ndarray:
        """Over pixels and over neighbouring views: hardening outlasts that, and noise does not."""
        means = sum(self._rays(images, views) for views in self._groups.T) / _GROUP
        down, across = map(_blurring, np.shape(means)[1:], self._blur)
        return np.ravel(down[::2] @ means @ across[::2].T)

    def _rays(self, images: np.ndarray, views: np.ndarray) -> np.ndarray:
        return np.asarray(images[views, :, self._columns] * self._rows[views])


def _blurring(pixels: int, deviation: float) -> np.ndarray:
    apart = np.subtract.outer(range(pixels), range(pixels)) / deviation
    return np.asarray(np.exp(-(apart**2) / 2) / (deviation * math.sqrt(math.tau)), np.float32)


def _fit(powers: np.ndarray, left: np.ndarray) -> _Fit:
    """The mean is held, or else the least disagreement would be that of no values at all."""
    sums, sizes, products = powers.sum(axis=1), powers @ powers.T, left @ left.T

    def norm(coefficients: np.ndarray, gram: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(np.vecdot(coefficients @ gram, coefficients) / sizes[0, 0]))

    # c2 is tried in units of the typical line integral. Spectra give a c3 from 0 to 2 c2², the last
    # if their attenuations are spread evenly. A scan hardly tells which, so that one is preferred.
    bends = np.sinh(np.linspace(-0.5, 3, 3501))[:, None] * sums[0] / sums[1]
    ratios = np.linspace(0, 2, 9)
    tried = np.stack(np.broadcast_arrays(1, bends, ratios * np.maximum(bends, 0) ** 2), axis=-1)
    disagreements = norm(tried * (sums[0] / (tried @ sums))[..., None], products)
    handicapped = disagreements * (1 + _HANDICAP * (1 - ratios / 2))
    best = np.unravel_index(handicapped.argmin(), handicapped.shape)
    bend = np.array([-1, sums[0] / sums[1], 0])
    return _Fit(
        tried[best],
        before=float(norm(np.eye(3)[0], products)),
        after=float(disagreements[best]),
        response=float(norm(bend, products) / norm(bend, sizes)),
    )


def _judged(fit: _Fit, *, is_circle: bool) -> tuple[float, ...]:
    log.debug("beam hardening: %s", fit)
    explained = math.sqrt(max(fit.before**2 - fit.after**2, 0)) * (fit.coefficients[1] > 0)
    left = fit.after if explained else fit.before
    cause = "this scan can hardly tell it from a denser rim"
    cause += "; a circle needs a sample that is far from round" * is_circle
    if is_circle and fit.response < _LEAST_ON_CIRCLE:
        return _unfitted(cause)
    if left > _LARGEST_DISAGREEMENT:
        cause = (
            f"the views disagree by {100 * left:.2g} % in a way that it does not explain; "
            "run gbc align, and check the flats and corrections.drift"
        )
    in_doubt = left > _LARGEST_DOUBT * fit.response
    least = left if in_doubt else _LEAST_EXPLAINED * left
    if explained < max(least, _LEAST_CHANGE * fit.response):
        return _unfitted(cause) if in_doubt else ()
    if in_doubt:
        log.warning("the fitted beam hardening is uncertain, because %s", cause)
    return tuple(float(f"{c:.3g}") for c in fit.coefficients if c)


def _unfitted(reason: str) -> tuple[()]:
    log.warning(
        "beam hardening cannot be fitted and is left uncorrected, because %s. "
        "corrections.beam_hardening also takes coefficients",
        reason,
    )
    return ()
