"""Katsevich's method: filter the change from view to view, and backproject it with 1 / depth."""

import copy
import math
from dataclasses import replace
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes
from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import Circle, fit_circle
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.helix import FEWEST_A_TURN, Helix, find_helix
from gbc_cli.geometry.ideal import IdealViews, VoxelWeight
from gbc_cli.geometry.rectification import pixel_pitch
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import SlabTask
from gbc_cli.methods.direct import Backprojection, DirectMethod
from gbc_cli.methods.katsevich.filtering import make_filters
from gbc_cli.methods.katsevich.path import SourcePath
from gbc_cli.methods.katsevich.report import make_report
from gbc_cli.methods.katsevich.window import TamWindow, corner_height
from gbc_cli.methods.memory import MemoryEstimate, SlabMemory
from gbc_cli.methods.request import Request
from gbc_cli.methods.sampling import Sampling

_RIM = 2  # voxels beyond the field of view that still get a value
_LEAST_FAN = 0.95  # the share of the detector's fan angle over which it must cover the window
# The window's edges are this many rows wide, or as wide as the source rises in this many steps.
_SOFT_ROWS, _SOFT_STEPS = 5, 6
_FEWEST_ROWS = 18  # across the window; a lower one gets finer rows than the detector's
_HARMLESS_STRAY = 2e-4  # of the sources from the helix, as a share of the window's height
_SPARE_ROWS = 3  # beyond the window, for the derivative and the cubic


class Katsevich(DirectMethod[None]):
    """Katsevich's exact method for a helix. A slab needs no halo, and the sample may be endless."""

    def __init__(self, request: Request) -> None:
        """Raises InputError unless the sources follow a helix whose window the detector covers."""
        views, usable = request.views, request.usable_mask
        helix, seen = _require_helix(request), fit_circle(views)
        pixel = np.multiply(pixel_pitch(views, seen.bases), helix.radius)
        binning = request.choose_binning(pixel)
        upward = int(abs(views.u[0, 2]) / pixel[1] > abs(views.v[0, 2]) / pixel[0])
        row_pitch = float(pixel[upward] * binning[upward]) / helix.radius
        fan = _find_covered_fan(helix, seen, request.measured_radius)

        self.path = path = SourcePath(helix, views.source, usable)
        planned = replace(path, usable=np.ones(len(views), bool))
        # A job keeps its grid when frames prove unusable.
        whole = _find_support(planned, _fit_window(planned, fan, row_pitch))
        self.grid = request.make_grid(whole, pixel)
        window = _fit_window(path, fan, row_pitch)
        self.support = _find_support(path, window)
        rim = min(_RIM * self.grid.spacing[0], (helix.radius - self.support.radius) / 2)
        radius = self.support.radius + rim
        self.computed = Support(self.support.centre, radius, math.inf)
        self.window = replace(window, fan=math.asin(radius / helix.radius))

        top = self.window.top + _SPARE_ROWS * row_pitch
        used = replace(seen, bottom=max(seen.bottom, -top), top=min(seen.top, top))
        detector, rectification = used.rectify(views, (int(binning[0]), int(binning[1])))
        self.sampling = Sampling(
            views=IdealViews(
                views.source, seen.bases, seen.radii, usable.astype(float), True, VoxelWeight.NONE
            ),
            detector=detector,
            rectification=rectification,
            weights=np.ones(detector.shape, np.float32),
            filters=make_filters(detector, path, self.window, request.settings.filter),
            neighbours=path.following,
        )
        self.memory = KatsevichMemory(self.grid, self.sampling)
        self.report = make_report(path, window, seen, self.support, self.grid, request.settings)

    def reconstruct_slab(self, task: SlabTask[None]) -> Array:
        backend, computed = task.backend, self.computed
        box = self.grid.slab(task.slices.start, task.slices.stop)
        total = self.start_probe(backend, box)
        every_row = np.tile([0, self.sampling.detector.shape[0]], (len(self.path.midway), 1))
        task.accumulate(total, self._find_views(box), every_row)
        volume = total.volume
        volume *= backend.upload(computed.distance(box) <= computed.radius)
        return volume

    def start_probe(self, backend: Backend, grid: Grid) -> Backprojection:
        detector, volume = self.sampling.filtered_detector, backend.allocate_volume(grid.shape)
        return Backprojection(backend, self.path.midway, detector, volume, grid, self.computed)

    def on_grid(self, grid: Grid) -> Self:
        moved = copy.copy(self)
        moved.grid, moved.memory = grid, KatsevichMemory(grid, self.sampling)
        return moved

    def _find_views(self, box: Grid) -> np.ndarray:
        """The views that have some of a box in their window, in their order along the helix."""
        views, midway = self.path.order[:-1], self.path.midway
        reach = (self.window.reach + 2 * self.window.row_pitch) * midway.radius.max()
        heights = midway.source[views, 2]
        near = np.flatnonzero((box.lower[0] - reach < heights) & (heights < box.upper[0] + reach))
        if not len(near):
            return near
        views = views[near[0] : near[-1] + 1]
        return views if views[0] < views[-1] else views[::-1]  # files are read fastest forwards


class KatsevichMemory(SlabMemory):
    """The memory of one volume, with the filters' tables and each thread's work on one image."""

    def __init__(self, grid: Grid, sampling: Sampling) -> None:
        super().__init__(grid)
        self.image = max(image_bytes(stage.detector) for stage in sampling.filters)
        # Unless views are stored in order, a pass in the order of the file needs two for each.
        steps = np.diff(np.asarray(sampling.neighbours)[sampling.usable])
        self.doubled = 0 if np.count_nonzero(steps < 0) <= 1 else 7 * self.image

    def estimate(self, slices: int, threads: int) -> MemoryEstimate:
        volume, tables = super().estimate(slices, threads), 4 * self.image
        work = max(6 * threads + 4, 14) * self.image
        return replace(
            volume,
            accumulating=volume.accumulating + tables + work,
            finishing=volume.finishing + tables,
            finishing_on_host=volume.finishing_on_host + tables,  # where a GPU's are made
            per_view=self.doubled,
        )


def _require_helix(request: Request) -> Helix:
    helix = find_helix(request.views.source)
    if helix is None:
        raise InputError(
            "reconstruction.method is katsevich, but the sources do not follow a helix of one "
            f"pitch with {FEWEST_A_TURN} or more views a turn; set it to auto"
        )
    if request.usable_mask.sum() < FEWEST_A_TURN:
        raise InputError(f"only {request.usable_mask.sum()} views are usable, which is too few")
    return helix


def _find_covered_fan(helix: Helix, seen: Circle, measured_radius: float | None) -> float:
    """The half fan angle within which the detector holds the window. Refuses too large a pitch."""
    widest, height = math.atan(seen.short_side), min(-seen.bottom, seen.top)
    if height <= 0:
        raise InputError(
            "the detector lies wholly above or below its source, so it covers no pitch of a "
            "helix. Check geometry.detector.offset.vertical and the distances."
        )
    needed = math.asin(measured_radius / helix.radius) if measured_radius else widest
    largest = math.tau * helix.radius * height / float(corner_height(_LEAST_FAN * needed))
    if helix.pitch > largest:
        unit = 10 ** (math.floor(math.log10(largest)) - 3)
        raise InputError(
            f"the helix has a pitch of {helix.pitch:.4g} mm, and the largest that this detector "
            f"covers is {largest // unit * unit:.4g} mm. Scan again with that or less. If the "
            "sample is narrower than the field of view, crop the air with "
            "projections.crop.columns; otherwise set reconstruction.method: iterative. If a "
            "table's angles are radians, set geometry.table.angle_unit."
        )
    fans = np.linspace(0, widest, 256)
    return float(np.interp(height * helix.radius / abs(helix.rise), corner_height(fans), fans))


def _fit_window(path: SourcePath, fan: float, row_pitch: float) -> TamWindow:
    """The window, with edges so soft that neither the rows nor the steps show as bands."""
    slope = path.helix.rise / path.helix.radius
    height = math.pi * abs(slope)
    row_pitch = min(row_pitch, height / _FEWEST_ROWS)
    soft = max(_SOFT_ROWS * row_pitch, _SOFT_STEPS * abs(slope) * path.typical_step)
    outside, above = np.abs(path.strays[path.order]).max(axis=0) / path.helix.radius
    stray = float(above + height * outside) / math.cos(fan) ** 2
    if stray < _HARMLESS_STRAY * height:
        stray = 0.0
    return TamWindow(slope, fan, row_pitch, min(soft, height), stray)


def _find_support(path: SourcePath, window: TamWindow) -> Support:
    """The cylinder whose voxels both enter and leave the window during the scan."""
    helix, (low, high) = path.helix, path.ends
    lost = 2 * window.reach * helix.radius
    if high - low <= lost:
        raise InputError(
            f"the helix makes {(high - low) / helix.pitch:.2f} turns, and needs over "
            f"{lost / helix.pitch:.2f} to determine any slice. Scan further, or set "
            "reconstruction.method: iterative. If a table's angles are radians, set "
            "geometry.table.angle_unit."
        )
    centre = (round((low + high) / 2, 9), *helix.centre[1:])
    return Support(centre, helix.radius * math.sin(window.fan), high - low - lost)
