"""FDK: weight each view, ramp-filter its rows, and backproject it with 1 / depth²."""

import copy
import math
from dataclasses import replace
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.geometry.circle import fit_circle
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealViews, VoxelWeight
from gbc_cli.geometry.rectification import pixel_pitch
from gbc_cli.geometry.redundancy import share_lines
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import SlabTask
from gbc_cli.methods.direct import Backprojection, DirectMethod
from gbc_cli.methods.fdk.ramp import RampFilter
from gbc_cli.methods.fdk.report import make_report
from gbc_cli.methods.memory import SlabMemory
from gbc_cli.methods.request import Request
from gbc_cli.methods.sampling import Sampling

_RIM = 2  # voxels beyond the support that still get a value
_NEAREST = 0.9  # of the way to the sources; any nearer, a voxel would need endless rows


class Fdk(DirectMethod[None]):
    """FDK for a full turn, a short scan or an offset detector. A slab needs no halo."""

    def __init__(self, request: Request) -> None:
        """Raises InputError for a scan that misses lines of its mid-plane."""
        views, circle = request.views, fit_circle(request.views)
        planned = share_lines(circle, np.ones(len(views), bool))
        redundancy = planned if request.usable is None else share_lines(circle, request.usable)
        pixel = np.multiply(pixel_pitch(views, circle.bases), circle.radius)
        self.support = circle.support(redundancy.side)
        # A job keeps its grid when frames prove unusable.
        self.grid = _make_grid(request, circle.support(planned.side), circle.centre[0], pixel)
        self.computed = _find_computed_part(
            self.support, self.grid, circle.radius, request.settings
        )

        # The ramp amplifies the aliasing of bins, so it does the last of the averaging itself.
        binning = request.choose_binning(pixel)
        along_rows = int(abs(views.u[0, 2]) / pixel[1] < abs(views.v[0, 2]) / pixel[0])
        averaged = binning[along_rows]
        binning[along_rows] = max(request.binning, averaged // 2)
        detector, rectification = circle.rectify(views, (int(binning[0]), int(binning[1])))
        reach = math.tan(math.asin(self.computed.radius / circle.radius))
        self.ramp = RampFilter(
            detector, redundancy, reach, request.settings.filter, averaged / binning[along_rows]
        )

        up, right = detector.tangents()
        arcs, weight = circle.radii * redundancy.intervals, VoxelWeight.INVERSE_DEPTH_SQUARED
        self.sampling = Sampling(
            views=IdealViews(views.source, circle.bases, circle.radii, arcs, True, weight),
            detector=detector,
            rectification=rectification,
            weights=(1 / np.sqrt(1 + up**2 + right**2)).astype(np.float32),
            filters=(self.ramp,),
        )
        self.memory = SlabMemory(self.grid)
        self.report = make_report(redundancy, self.support, self.grid, request.settings)

    def reconstruct_slab(self, task: SlabTask[None]) -> Array:
        backend, sampling, computed = task.backend, self.sampling, self.computed
        box = self.grid.slab(task.slices.start, task.slices.stop)
        volume, rows = backend.allocate_volume(box.shape), sampling.rows_reaching(box)
        total = Backprojection(backend, sampling.views, self.ramp.detector, volume, box, computed)
        task.accumulate(total, sampling.views_with(rows), rows)
        volume *= backend.upload(computed.distance(box) <= computed.radius)
        return volume

    def on_grid(self, grid: Grid) -> Self:
        moved = copy.copy(self)
        moved.grid, moved.memory = grid, SlabMemory(grid)
        return moved


def _make_grid(request: Request, support: Support, mid_plane: float, pixel: np.ndarray) -> Grid:
    """The output's grid: centred on the mid-plane or, by default, whole voxels away from it."""
    voxel = request.voxel_size(pixel)
    lift = 0 if request.volume.shape else round((support.centre[0] - mid_plane) / voxel) * voxel
    centre = (mid_plane + lift, *support.centre[1:])
    return request.make_grid(replace(support, centre=centre), pixel)


def _find_computed_part(
    support: Support, grid: Grid, source_radius: float, settings: Reconstruction
) -> Support:
    """The cylinder whose voxels get a value. The others are zero."""
    radius = support.radius + _RIM * grid.spacing[0]
    if not settings.low_pad.coarse_corners:
        radius = max(radius, float(support.distance(grid).max()))
    radius = min(radius, max(support.radius, _NEAREST * source_radius))
    return Support(support.centre, radius, math.inf)
