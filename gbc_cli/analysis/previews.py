"""Small reconstructions of a scan, made in memory, and what they leave unexplained."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gbc_cli.analysis.subsets import thin_views
from gbc_cli.backends.base import Backend
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.config.reconstruction import Reconstruction, Refine, Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import Method
from gbc_cli.methods.sampling import Sampling
from gbc_cli.scan.base import Scan
from gbc_cli.scan.stream import Batches, Stream
from gbc_cli.scan.truncation import ContinuedSampling, continued_method

_BATCH_PIXELS, _LARGEST_BATCH = 1 << 21, 32
_RIM = 2  # voxels of an overview beyond the support


class PreviewReconstructor:
    """They are direct reconstructions, whatever `settings.refine` says."""

    def __init__(
        self,
        scan: Scan,
        calibration: Calibration,
        settings: Reconstruction,
        backend: Backend,
        diameter: float | None = None,
        binning: int = 1,
    ) -> None:
        self.scan, self.correction, self.backend = scan, calibration.correction, backend
        self.settings, self.binning = settings.model_copy(update={"refine": Refine()}), binning
        self.views, self.diameter = np.flatnonzero(calibration.usable), diameter
        self.batch = min(max(_BATCH_PIXELS // math.prod(scan.views.shape), 2), _LARGEST_BATCH)
        self.whole = self._method(Volume(), self.views, self.settings)
        support = self.whole.support
        # The support, widened to a core that does not fit in it.
        self.sample = replace(support, radius=max(support.radius, (diameter or 0) / 2))

    def method(self, grid: Grid, views: np.ndarray) -> Method:
        return self._method(_volume(grid), views, self.settings)

    def overview(self, voxel: float, views: np.ndarray, surplus: float) -> Method:
        """Of all that those views see, from up to `surplus` times as many as are sufficient.

        It is as plain as the scan allows, so that its projections are the scan's own.
        """
        support, sampling = self.sample, self.whole.sampling
        heights, all_heights = (sampling.views.source[each, 2] for each in (views, self.views))
        extent, centre = support.extent, np.array(support.centre)
        if not support.is_ball:
            depth = sampling.views.radius.max() + support.radius
            reach = 2 * depth * np.abs(sampling.detector.tangents()[0]).max()
            extent[0], centre[0] = max(np.ptp(heights), reach), (heights.min() + heights.max()) / 2
        volume = _volume(Grid.centred(np.ceil(extent / voxel) + 2 * _RIM, voxel, centre))
        needed = self.whole.sufficient_views * self.whole.grid.spacing[0] / voxel
        needed *= support.radius / self.whole.support.radius
        if len(views) < len(self.views):
            needed *= np.ptp(heights) / np.ptp(all_heights)
        plain = Reconstruction(method=self.settings.method, window=self.settings.window)
        with suppress(InputError):  # fewer views may fall short of an arc that is barely enough
            fewer = thin_views(sampling.views.source, views, math.ceil(surplus * needed))
            return self._method(volume, fewer, plain)
        return self._method(volume, views, plain)

    def stream(self, method: Method, hardening: tuple[float, ...] | None = None) -> Stream:
        """With the scan's own polynomial, unless another is given."""
        correction = self.correction
        if hardening is not None:
            correction = replace(correction, hardening=hardening)
        return Stream(self.scan.frames, correction, method.sampling, self.backend, self.batch)

    def _method(self, volume: Volume, views: np.ndarray, settings: Reconstruction) -> Method:
        usable = np.zeros(len(self.scan.views), bool)
        usable[views] = True
        return continued_method(
            self.scan.views, volume, settings, self.diameter, binning=self.binning, usable=usable
        )


class Substitute(Stream):
    """Gives a method other images than the scan's own."""

    def __init__(self, backend: Backend, batches: Callable[[str, np.ndarray], Batches]) -> None:
        self.backend, self._source, self.repaired = backend, batches, 0

    def __call__(self, label: str, views: np.ndarray, rows: np.ndarray | None = None) -> Batches:
        return self._source(label, views)


def enclosed_rows(sampling: Sampling, support: Support, views: np.ndarray) -> np.ndarray:
    """[view, row]: whether its rays cross the support without leaving through an end."""
    ideal, up = sampling.views[views], sampling.detector.tangents()[0].ravel()
    if support.is_ball:
        return np.ones((len(views), len(up)), bool)
    middle = ideal.source[:, 2:] + ideal.radius[:, None] * up - support.centre[0]
    return np.asarray(np.abs(middle) + support.radius * np.abs(up) <= support.height / 2)


def measured_columns(sampling: Sampling) -> slice:
    return sampling.columns if isinstance(sampling, ContinuedSampling) else slice(None)


def _volume(grid: Grid) -> Volume:
    return Volume(shape=grid.shape, voxel_size=grid.spacing[0], centre=tuple(grid.centre.tolist()))
