"""A coarse tomogram of the views so far, and its picture."""

import logging
from contextlib import suppress

import numpy as np

from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.slices import MidPlanes, draw_preview
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.outputs import OutputFile
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.live.sums import with_neighbours
from gbc_cli.scan.stream import Batches, Stream
from gbc_cli.system.warning_log import silence_log

log = logging.getLogger(__name__)

_VOXELS = 72**3
_SURPLUS = 1.0  # of views, over those that suffice for such voxels
_LONGEST_SIDE = 256  # voxels


class LivePreview:
    """The maker of coarse tomograms of one volume, from any part of a scan."""

    def __init__(self, maker: PreviewReconstructor, volume: Grid, voxels: int = _VOXELS) -> None:
        """Each tomogram covers the `volume` with about so many voxels, or with its own."""
        extent = volume.upper - volume.lower
        sizes = volume.spacing[0], np.cbrt(extent.prod() / voxels), extent.max() / _LONGEST_SIDE
        self.grid = Grid.centred(np.ceil(extent / max(sizes) - 1e-6), max(sizes), volume.centre)
        self.maker, self._planned = maker, maker.build_thinned(self.grid, _SURPLUS)

    def estimate_memory(self) -> int:
        """The bytes that one tomogram takes."""
        return self.maker.estimate_memory(self._planned)

    def reconstruct(self, ready: np.ndarray) -> np.ndarray:
        """Reconstruct [z, y, x] from the views that the mask `ready` marks.

        If they make a scan by themselves, as any run of a low-discrepancy sequence does, this is
        its exact tomogram. Otherwise it is their share of the whole scan's sum.
        """
        maker, method = self.maker, self._planned
        maker.views = np.flatnonzero(ready)
        with silence_log():
            with suppress(InputError):
                method = maker.build_thinned(self.grid, _SURPLUS)
            frames, sampling = maker.scan.frames, method.sampling
            stream = _PartialStream(frames, maker.correction, sampling, maker.backend, maker.batch)
            stream.ready = with_neighbours(sampling, ready)
            return reconstruct_small(method, stream)

    def write(self, ready: np.ndarray, file: OutputFile) -> None:
        """Replace the picture, in one step, with three slices from the `ready` views."""
        volume, planes = self.reconstruct(ready), MidPlanes(self.grid.shape)
        for index, image in enumerate(volume):
            planes.add(index, image)
        planes.images[0] = volume[planes.move_level_to_sample()]
        title = f"preview from {np.count_nonzero(ready)} of {len(ready)} views"
        try:
            with file.write() as new:
                draw_preview(planes, self.grid, title).save(new, compress_level=1)
        except GbcError as error:
            log.info("the preview was not replaced: %s", str(error))


class _PartialStream(Stream):
    """A stream that passes over the views that are not `ready`."""

    ready: np.ndarray

    def read_batches(
        self, label: str, views: np.ndarray, rows: np.ndarray | None = None
    ) -> Batches:
        return super().read_batches(label, views[self.ready[views]], rows)
