"""The domain of a slab: the voxels that are iterated for it, and the rays that are used.

A ray measures all that it crosses, so the domain holds the whole of each ray's way through the
sample, however small the volume that is asked for.
"""

import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.iterative.field import Field

MARGIN = 6  # slices at each end of a slab, whose rays are used too
SLICES_AT_A_TIME = 16  # in taking the output from the domain
_SLOWING_AT_RIM = 0.95
_COARSEST_PIXEL = 1.75  # in voxels; the rays of coarser ones would miss some voxels


@dataclass(frozen=True, eq=False)
class Domain:
    """The unknowns and the equations of one slab."""

    grid: Grid
    sample: Support  # voxels beyond its radius stay zero
    rows: np.ndarray  # (views, 2): the first row that is used, and one past the last
    is_limited: bool  # as in `Field`

    def find_pace(self, grid: Grid) -> np.ndarray:
        """The share of each update that the voxels of a part take, shaped to broadcast.

        With a limited angle the rays hardly say how far along them the matter lies, and it would
        spread to the rim. A slower pace there settles that in favour of the middle.
        """
        outward = np.minimum(self.sample.distance(grid) / self.sample.radius, 1)
        return (1 - _SLOWING_AT_RIM * outward**6).astype(np.float32)


class Domains:
    """The maker of the domain of any slab of one output."""

    def __init__(
        self, views: Views, field: Field, output: Grid, diameter: float | None, *, is_round: bool
    ) -> None:
        """The rows of upright `views` are level. `is_round` masks to the sample's radius."""
        self.views, self.field, self.output = views, field, output
        self.lattice = _choose_lattice(field, output)
        centre, spacing = np.array(field.centre), np.array(self.lattice.spacing)

        reach = np.maximum(field.reach, field.extent / 2)
        if diameter:
            reach[1:] = np.maximum(reach[1:], diameter / 2)
        if not field.is_upright:  # from the edges of the outermost pixels to their centres
            reach = np.maximum(reach - field.pixel.min() * 0.75, 0)
        self.lower, self.upper = centre - reach, centre + reach
        radius = math.inf
        if is_round and field.is_upright:
            radius = reach[1] + spacing[1] / 2
        else:
            grown = np.s_[1:] if field.is_upright else field.extent > 2 * spacing
            self.lower[grown] = np.minimum(self.lower, output.lower + spacing / 2)[grown]
            self.upper[grown] = np.maximum(self.upper, output.upper - spacing / 2)[grown]
        self.sample = Support(field.centre, radius, math.inf)
        if field.is_upright:
            corner = np.maximum(self.upper - centre, centre - self.lower)[1:]
            self._shares = _find_shares(views, field, min(radius, math.hypot(*corner)))

    def for_slab(self, slices: range) -> Domain:
        """The domain from which these slices of the output are taken."""
        lower, upper, lattice = self.lower.copy(), self.upper.copy(), self.lattice
        rows = np.tile([0, self.views.shape[0]], (len(self.views), 1))
        if self.field.is_upright:
            slab, margin = self.output.slab(slices.start, slices.stop), MARGIN * lattice.spacing[0]
            rows = self._find_rows(slab.lower[0] - margin, slab.upper[0] + margin)
            lower[0], upper[0] = self._find_heights(rows) or (slab.centre[0], slab.centre[0])
        first = np.floor((lower - lattice.origin) / lattice.spacing + 1e-3).astype(int)
        last = np.ceil((upper - lattice.origin) / lattice.spacing - 1e-3).astype(int)
        return Domain(
            lattice.padded(-first, last + 1 - lattice.shape),
            self.sample,
            rows,
            self.field.is_limited,
        )

    def _find_rows(self, bottom: float, top: float) -> np.ndarray:
        """(views, 2): the rows whose rays cross the sample between two heights."""
        views, count = self.views, self.views.shape[0]
        low, high = ((height - views.source[:, 2]) / self._shares for height in (bottom, top))
        rises = np.stack([low.min(axis=0) - self._lean, high.max(axis=0) + self._lean])
        rows = (rises - (views.centre - views.source)[:, 2]) / views.v[:, 2] + (count - 1) / 2
        start, stop = np.ceil(rows.min(axis=0)), np.floor(rows.max(axis=0)) + 1
        return np.stack([start, stop], axis=1).clip(0, count).astype(int)

    def _find_heights(self, rows: np.ndarray) -> tuple[float, float] | None:
        """The lowest and highest z of those rows' rays within the sample, if there are any."""
        views, is_used = self.views, rows[:, 0] < rows[:, 1]
        if not is_used.any():
            return None
        from_middle = (rows - [0, 1]).T - (views.shape[0] - 1) / 2
        rises = (views.centre - views.source)[:, 2] + from_middle * views.v[:, 2]
        rises = np.stack([rises.min(axis=0) - self._lean, rises.max(axis=0) + self._lean])
        heights = (views.source[:, 2] + rises[:, None] * self._shares)[..., is_used]
        return float(heights.min()), float(heights.max())

    @property
    def _lean(self) -> np.ndarray:
        """(views,): how far the ends of a row are above or below its middle."""
        return np.abs(self.views.u[:, 2]) * (self.views.shape[1] - 1) / 2


def take_output(backend: Backend, volume: Array, grid: Grid, output: Grid) -> Array:
    """Interpolate a volume linearly on to the output's voxels. Those beyond it are zero."""
    result = backend.allocate_volume(output.shape)
    for start in range(0, output.shape[0], SLICES_AT_A_TIME):
        part = output.slab(start, min(start + SLICES_AT_A_TIME, output.shape[0]))
        values = volume
        for axis in range(3):
            places = ((part.axis(axis) - grid.origin[axis]) / grid.spacing[axis]).round(4)
            values = _interpolate(backend, values, places, axis)
        result[start : start + part.shape[0]] = values
    return result


def _interpolate(backend: Backend, values: Array, places: np.ndarray, axis: int) -> Array:
    """Sample along one axis, at places that are counted in voxels."""
    last = values.shape[axis] - 1
    is_inside, places = (places >= -0.5) & (places <= last + 0.5), places.clip(0, last)
    shape = [-1 if each == axis else 1 for each in range(3)]

    def take(indices: np.ndarray, weights: np.ndarray) -> Array:
        taken = values[(*[slice(None)] * axis, backend.upload(indices.astype(int)))]
        taken *= backend.upload((weights * is_inside).astype(np.float32).reshape(shape))
        return taken

    result = take(np.floor(places), 1 - places % 1)
    if (places % 1).any():
        result += take(np.ceil(places), places % 1)
    return result


def _choose_lattice(field: Field, output: Grid) -> Grid:
    """The output's own voxels or, if they are much finer than the pixels, coarser ones."""
    pixel = np.full(3, field.pixel.min())
    if field.is_upright:
        pixel = field.pixel[[0, 1, 1]]
    factor = np.maximum(np.floor(pixel / output.spacing + 2 - _COARSEST_PIXEL), 1)
    return Grid.centred(np.ceil(output.shape / factor), factor * output.spacing, output.centre)


def _find_shares(views: Views, field: Field, radius: float) -> np.ndarray:
    """(2, views): the least and most of its way to the detector at which a ray is in the sample."""
    rows, columns = views.shape
    places = [(row, at) for row in (0, rows - 1) for at in np.linspace(0, columns - 1, 9)]
    level = np.stack([np.hypot(*(views.position(*at) - views.source)[:, :2].T) for at in places])
    distance = np.hypot(*(views.source[:, 1::-1] - field.centre[1:]).T)
    nearest = np.maximum(distance - radius, 1e-3 * distance)
    return np.stack([nearest / level.max(axis=0), (distance + radius) / level.min(axis=0)])
