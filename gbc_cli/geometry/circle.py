"""The circle of sources, and the upright rectangle that the detector covers in every view."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.edges import find_edge_normals
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.rectification import Rectification, rectify
from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round, upright_bases
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views


@dataclass(frozen=True, eq=False)
class Circle:
    """A circle of sources, and the upright rectangle that the detector covers in every view."""

    centre: tuple[float, float, float]  # z, y, x
    radius: float
    sources: np.ndarray
    bases: np.ndarray  # as in IdealViews
    radii: np.ndarray
    # The rectangle's sides, as tangents from the level ray through the axis.
    bottom: float
    top: float
    left: float
    right: float

    @property
    def angles(self) -> np.ndarray:
        """The sources' angles, in radians. They rise towards each view's right."""
        return np.arctan2(self.bases[:, 0, 1], self.bases[:, 0, 0])

    @property
    def short_side(self) -> float:
        return min(-self.left, self.right)

    @property
    def long_side(self) -> float:
        return max(-self.left, self.right)

    @property
    def cone_angles(self) -> tuple[float, float]:
        """The horizontal and the vertical angle that the rectangle spans, in degrees."""
        horizontal = math.atan(self.right) - math.atan(self.left)
        vertical = math.atan(self.top) - math.atan(self.bottom)
        return math.degrees(horizontal), math.degrees(vertical)

    def support(self, side: float) -> Support:
        """The cylinder that fills this tangent and is between top and bottom in every view."""
        radius = self.radius * side / math.hypot(1, side)
        depths, heights = self.radii + np.array([[-radius], [radius]]), self.sources[:, 2]
        low, high = np.max(heights + self.bottom * depths), np.min(heights + self.top * depths)
        if high <= low:
            raise InputError(
                "no slice is seen whole from every source, since the detector lies too far above "
                "or below the plane of their circle. Check geometry.detector.offset.vertical."
            )
        return Support((float(low + high) / 2, *self.centre[1:]), radius, float(high - low))

    def rectify(
        self, views: Views, binning: tuple[int, int]
    ) -> tuple[IdealDetector, Rectification]:
        """The ideal pixels within the rectangle, cut from a detector that is centred."""
        extent = max(-self.bottom, self.top), self.long_side
        centred, how = rectify(views, self.bases, extent, binning)
        up, right = (tangents.ravel() for tangents in centred.tangents())
        row, stop_row = np.searchsorted(up, [self.bottom, self.top]).tolist()
        column, stop_column = np.searchsorted(right, [self.left, self.right]).tolist()
        detector = replace(
            centred,
            shape=(stop_row - row, stop_column - column),
            principal=(centred.principal[0] - row, centred.principal[1] - column),
        )
        if not min(detector.shape):
            raise _rolled_too_far()
        return detector, replace(
            how,
            homography=how.homography @ [[1, 0, column], [0, 1, row], [0, 0, 1]],
            ideal_rows=np.tile([0, detector.shape[0]], (len(views), 1)),
        )


def fit_circle(views: Views) -> Circle:
    """Fit the circle that the sources lie on, seen from above. Raises InputError if none does."""
    (x, y), radius, scatter = fit_round(views.source[:, :2])
    if not scatter < LARGEST_SCATTER:
        raise InputError(
            "the sources keep to one height, but do not go round the z axis on a circle. "
            "Check the geometry: z must be the rotation axis, and the sample must turn."
        )
    bases, radii = upright_bases(views.source, x, y)
    centre = (float(np.mean(views.source[:, 2]).round(9)), y, x)
    circle = Circle(centre, radius, views.source, bases, radii, *_fit_rectangle(views, bases))
    if circle.short_side <= 0:
        raise InputError(
            "the rotation axis is not seen on the detector, so the middle of the sample is never "
            "measured. Check geometry.detector.offset.horizontal and the distances."
        )
    return circle


def _fit_rectangle(views: Views, bases: np.ndarray) -> tuple[float, float, float, float]:
    """Fit the bottom, top, left and right, each as far out as the others allow."""
    normals = find_edge_normals(views, bases).reshape(-1, 3)
    is_side = np.abs(normals[:, 0]) > np.abs(normals[:, 1])

    def between(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
        along, aside, constant = edges.T
        limits = -(constant + np.minimum(aside * others[0], aside * others[1])) / along
        return np.array([limits[along > 0].max(initial=-1e6), limits[along < 0].min(initial=1e6)])

    sides, ends = normals[is_side], normals[~is_side][:, [1, 0, 2]]
    heights = np.zeros(2)
    for _ in range(100):
        earlier, widths = heights, between(sides, heights)
        heights = between(ends, widths)
        if np.abs(heights - earlier).max() < 1e-12:
            break
    if not all(0 < high - low < 1e5 for low, high in (heights, widths)):
        raise _rolled_too_far()
    return heights[0].item(), heights[1].item(), widths[0].item(), widths[1].item()


def _rolled_too_far() -> InputError:
    return InputError("the detector is rolled too far to hold an upright window")
