"""FDK: weight each view, ramp-filter its rows, and backproject it with 1 / depth²."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.geometry.circle import fit_circle
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.rectification import pixel_pitch
from gbc_cli.geometry.redundancy import share_lines
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import SlabTask
from gbc_cli.methods.direct import Backprojection, DirectMethod
from gbc_cli.methods.fdk.report import make_report
from gbc_cli.methods.fdk.sampling import find_computed_part, make_sampling
from gbc_cli.methods.fdk.stacked import StackedFdk
from gbc_cli.methods.memory import SlabMemory
from gbc_cli.methods.request import Request


def set_up_fdk(request: Request) -> DirectMethod:
    """FDK for one circle, or for stacked ones."""
    return Fdk(request) if request.trajectory == TrajectoryKind.CIRCLE else StackedFdk(request)


class Fdk(DirectMethod[None]):
    """FDK for a full turn, a short scan or an offset detector. A slab needs no halo."""

    def __init__(self, request: Request) -> None:
        """Set FDK up. Raises InputError for a scan that misses lines of its mid-plane."""
        views, circle = request.views, fit_circle(request.views)
        planned = share_lines(circle, np.ones(len(views), bool))
        redundancy = planned if request.usable is None else share_lines(circle, request.usable)
        pixel = np.multiply(pixel_pitch(views, circle.bases), circle.radius)
        self.support = circle.support(redundancy.side)
        # A job keeps its grid when frames prove unusable.
        self.grid = _make_grid(request, circle.support(planned.side), circle.centre[0], pixel)
        self.computed = find_computed_part(self.support, self.grid, circle.radius, request.settings)
        self.sampling = make_sampling(request, [redundancy], pixel, self.computed)
        self.memory = SlabMemory(self.grid)
        self.report = make_report(redundancy, self.support, self.grid, request.settings)

    def reconstruct_slab(self, task: SlabTask[None]) -> Array:
        backend, sampling, computed = task.backend, self.sampling, self.computed
        box = self.grid.slab(task.slices.start, task.slices.stop)
        volume, rows = backend.allocate_volume(box.shape), sampling.rows_reaching(box)
        total = Backprojection(
            backend, sampling.views, sampling.filtered_detector, volume, box, computed
        )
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
    has_depth = request.volume.shape and request.volume.shape[0]
    lift = 0 if has_depth else round((support.centre[0] - mid_plane) / voxel) * voxel
    centre = (mid_plane + lift, *support.centre[1:])
    return request.make_grid(replace(support, centre=centre), pixel)
