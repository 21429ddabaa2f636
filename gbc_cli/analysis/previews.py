"""Small reconstructions of a scan, made in memory, and what they leave unexplained."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np

from gbc_cli.analysis.subsets import thin_views
from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes
from gbc_cli.calibration.calibrate import Calibration, calibrate_detector
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.reconstruction import Reconstruction, Refine, Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.views import Views
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.jobs.memory import MemoryModel, Overheads
from gbc_cli.methods.base import Method
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.reprojection import find_enclosed_rows
from gbc_cli.methods.request import Request, volume_of
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.stages import Batch, Pipeline, Stage
from gbc_cli.scan.arrays import wrap_arrays
from gbc_cli.scan.base import Scan
from gbc_cli.scan.stream import Batches, Stream

_BATCH_PIXELS, _LARGEST_BATCH = 1 << 21, 32
_RIM = 2  # voxels of an overview beyond the field of view


class PreviewReconstructor:
    """The maker of small reconstructions of one scan.

    They are direct ones, whatever `settings.refine` says, unless the method is the iterative one.
    """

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
        self.iterates, self.binning = settings.method == "iterative", binning
        self.settings = (
            settings if self.iterates else settings.model_copy(update={"refine": Refine()})
        )
        self.views, self.diameter = np.flatnonzero(calibration.usable), diameter
        self.batch = min(max(_BATCH_PIXELS // math.prod(scan.views.shape), 2), _LARGEST_BATCH)
        self.whole = self._build(Volume(), self.views, self.settings)
        self.field_of_view = field = self.whole.report.field_of_view
        # The field of view, widened to a core that does not fit in it.
        self.sample = replace(field, radius=max(field.radius, (diameter or 0) / 2))

    @classmethod
    def of_images(
        cls,
        images: np.ndarray,
        views: Views,
        trajectory: TrajectoryKind,
        settings: Reconstruction,
        backend: Backend,
    ) -> Self:
        """The maker for [view, row, column] line integrals that are in memory."""
        scan = replace(wrap_arrays(images, views.as_rows()), trajectory=trajectory)
        return cls(scan, calibrate_detector(scan, Corrections()), settings, backend)

    def build_method(self, grid: Grid, views: np.ndarray) -> Method:
        """The method for one box, from the views with these numbers."""
        return self._build(volume_of(grid), views, self.settings)

    def build_thinned(self, grid: Grid, surplus: float = 2) -> Method:
        """The method for one box, from up to `surplus` times the views that its voxels need."""
        needed = self.whole.report.sufficient_views * self.whole.grid.spacing[0] / grid.spacing[0]
        return self._build_from_fewer(volume_of(grid), self.views, self.settings, surplus * needed)

    def build_overview(self, voxel: float, views: np.ndarray, surplus: float) -> Method:
        """The method for all that those views see, from up to `surplus` times the sufficient views.

        It is as plain as the scan allows, so that its projections are the scan's own.
        """
        sample, sampling = self.sample, self.whole.sampling
        heights, all_heights = (sampling.views.source[each, 2] for each in (views, self.views))
        extent, centre = sample.extent, np.array(sample.centre)
        if not sample.is_ball:
            depth = sampling.views.radius.max() + sample.radius
            reach = 2 * depth * np.abs(sampling.detector.tangents()[0]).max()
            extent[0], centre[0] = max(np.ptp(heights), reach), (heights.min() + heights.max()) / 2
            if self.scan.trajectory == TrajectoryKind.STACKED_CIRCLES:  # the end ones see further
                extent[0] = np.ptp(heights) + reach
        volume = volume_of(Grid.centred(np.ceil(extent / voxel) + 2 * _RIM, voxel, centre))

        needed = self.whole.report.sufficient_views * self.whole.grid.spacing[0] / voxel
        needed *= sample.radius / self.field_of_view.radius
        if len(views) < len(self.views):
            needed *= np.ptp(heights) / np.ptp(all_heights)
        plain = Reconstruction(method=self.settings.method, window=self.settings.window)
        return self._build_from_fewer(volume, views, plain, surplus * needed)

    def reconstruct(self, method: Method, first: Stage | None = None) -> np.ndarray:
        """Run a method on the scan, with one more stage before its filters if that is given."""
        sampling = method.sampling
        if first:
            sampling = replace(sampling, filters=(first, *sampling.filters))
        stream = Stream(self.scan.frames, self.correction, sampling, self.backend, self.batch)
        return reconstruct_small(method, stream)

    def read_unfiltered(
        self,
        method: Method,
        label: str,
        views: np.ndarray,
        hardening: tuple[float, ...] | None = None,
    ) -> Batches:
        """Yield a method's weighted images, with the scan's own polynomial unless one is given."""
        correction = self.correction
        if hardening is not None:
            correction = replace(correction, hardening=hardening)
        sampling = replace(method.sampling, filters=(), neighbours=None)
        stream = Stream(self.scan.frames, correction, sampling, self.backend, self.batch)
        return stream.read_batches(label, views)

    def find_enclosed_rows(self, sampling: Sampling, views: np.ndarray) -> np.ndarray:
        """[view, row], bool: whether its rays cross the sample without leaving through an end."""
        middle, half = self.sample.centre[0], self.sample.height / 2
        return find_enclosed_rows(sampling, self.sample, middle - half, middle + half, views)

    def estimate_stream_memory(self) -> int:
        """The bytes that a stream of the finest images takes, with one more stage."""
        spare_image = image_bytes(self.whole.sampling.detector)
        return sum(self._model(self.whole).stream_usage(self.batch, spare_image))

    def estimate_memory(self, method: Method) -> int:
        """The bytes that `reconstruct` takes for a method, with its result."""
        return self._model(method).total_in_memory(self.batch)

    def _model(self, method: Method) -> MemoryModel:
        overheads = Overheads(self.scan.views.shape, 4, threads=2, readers=2, correction_images=3)
        return MemoryModel(method, overheads)

    def _build_from_fewer(
        self, volume: Volume, views: np.ndarray, settings: Reconstruction, most: float
    ) -> Method:
        with suppress(InputError):  # fewer views may fall short of an arc that is barely enough
            fewer = thin_views(self.scan.views.source, views, math.ceil(most))
            return self._build(volume, fewer, settings)
        return self._build(volume, views, settings)

    def _build(self, volume: Volume, views: np.ndarray, settings: Reconstruction) -> Method:
        scan, usable = self.scan, np.zeros(len(self.scan.views), bool)
        usable[views] = True
        return build_method(
            Request(
                scan.views,
                scan.trajectory,
                volume,
                settings,
                self.binning,
                usable,
                self.diameter,
                centred_window=scan.centred_window,
            )
        )


class HeldImages:
    """An `ImageSource` of weighted images that are in memory, one for each usable view."""

    def __init__(self, backend: Backend, sampling: Sampling, images: Array, batch: int) -> None:
        self.backend, self.sampling, self.images, self.batch = backend, sampling, images, batch
        self.repaired = 0

    def read_batches(
        self, label: str, views: np.ndarray, rows: np.ndarray | None = None
    ) -> Batches:
        sampling, detector = self.sampling, self.sampling.detector
        filters = Pipeline(self.backend, sampling.filters)
        for numbers, neighbours in sampling.split(views, self.batch):
            copies = self.backend.allocate_images(len(numbers), detector)  # may be overwritten
            copies[...] = self.images[np.searchsorted(sampling.usable, numbers)]
            yield filters.apply(Batch.of_whole_images(numbers, copies, neighbours))
