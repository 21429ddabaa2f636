"""The rays that a back end follows through a grid of voxels."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.views import Views

# A plane of voxels is sampled only if it is this many voxels ahead of the source, so that rounding
# does not decide what becomes of a source that lies in one. project.cu has the same number.
NEAREST_PLANE = 1e-4


@dataclass(frozen=True, eq=False)
class Rays:
    """A ray from the source through each pixel of some views, and the grid that the rays cross.

    A ray runs on past its pixel, so the detector may be a virtual one. By Joseph's method, it is
    sampled bilinearly in each plane of voxels across the axis along which it moves fastest.
    """

    views: Views
    grid: Grid
    # (columns, 2): the first row and one past the last whose rays count. The others give zero.
    window: np.ndarray
    # Whether every detector column is vertical, and every ray is sampled in vertical planes.
    upright: bool
    # The x, y and radius, in mm, of a vertical cylinder outside which projected volumes are zero.
    cylinder: tuple[float, float, float] = (0.0, 0.0, math.inf)

    @classmethod
    def of_views(cls, views: Views, grid: Grid) -> Self:
        """The rays of every pixel, for any views."""
        rows, columns = views.shape
        upright = _is_upright(views) and _climb(grid, _steepest_slope(views)) <= 1
        return cls(views, grid, np.tile([0, rows], (columns, 1)), upright)

    @classmethod
    def of_ideal_views(
        cls, views: IdealViews, detector: IdealDetector, grid: Grid, radius: float = math.inf
    ) -> Self:
        """The rays within the detector's `steepest`.

        Volumes must be zero further than `radius`, in mm, from the views' axis or centre.
        """
        up, right = (tangents.ravel() for tangents in detector.tangents())
        reach = detector.steepest * np.hypot(1, right)
        window = np.column_stack([np.searchsorted(up, -reach), np.searchsorted(up, reach, "right")])
        # Up to two slices a plane no voxel is missed, and wide cones keep the faster kernels.
        upright = views.upright and _climb(grid, min(detector.steepest, np.abs(up).max())) <= 2
        x, y, _ = (views.source[0] + views.radius[0] * views.basis[0, 2]).tolist()
        return cls(views.as_vectors(detector), grid, window, bool(upright), (x, y, radius))

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return replace(self, views=self.views[which])

    @property
    def axis_bias(self) -> tuple[float, float, float]:
        """The factors on a ray's speeds along x, y and z, before the fastest is chosen.

        They settle ties, as at 45°, in the same way on every back end.
        """
        return 1.0, 1 + 1e-9, 0.0 if self.upright else 1 - 1e-9

    def in_voxels(self) -> np.ndarray:
        """The views in voxels, as (views, 4, 3) with components x, y, z.

        The four vectors are the source from the centre of the first voxel, the way from the source
        to the middle of the detector, and the steps to the next column and to the next row.
        """
        views, grid = self.views, self.grid
        vectors = [views.source - grid.origin[::-1], views.centre - views.source, views.u, views.v]
        fans = np.stack(vectors, axis=1) / grid.spacing[::-1]
        if self.upright:
            fans[:, 2, 2] = fans[:, 3, :2] = 0
        return fans


def _is_upright(views: Views) -> bool:
    """Whether columns are vertical and rows level, to a millionth of a pixel over the detector."""
    lean = np.hypot(views.v[:, 0], views.v[:, 1]) + np.abs(views.u[:, 2])
    return bool(lean.max() * max(views.shape) < 1e-6 * min(views.pitch))


def _steepest_slope(views: Views) -> float:
    """A bound on the tangent of any ray's elevation, for upright detectors."""
    central = views.centre - views.source
    rise = np.abs(central[:, 2]) + np.abs(views.v[:, 2]) * (views.shape[0] - 1) / 2
    distance = np.abs(np.cross(central, views.u)[:, 2]) / np.linalg.norm(views.u, axis=1)
    return float((rise / distance).max())


def _climb(grid: Grid, slope: float) -> float:
    """The most slices that a ray of this slope climbs from one vertical plane to the next."""
    return slope * math.hypot(*grid.spacing[1:]) / grid.spacing[0]


def window_reach(detector: IdealDetector) -> tuple[float, float]:
    """The detector's `steepest`, made finite, and how far resampling carries an image past it.

    Both are tangents of angles.
    """
    steepest = min(detector.steepest, 1e6)
    return steepest, 1.5 * (detector.pitch[0] + steepest * detector.pitch[1])
