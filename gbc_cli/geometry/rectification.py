"""How each stored image maps onto the ideal detector."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.views import Views

# An image whose pixels are all this close to ideal ones is copied, not resampled.
ALIGNED_WITHIN_PIXELS = 0.01
# Cubic interpolation reaches two pixels, and the repair of a bad pixel two more.
_MARGIN_PIXELS = 4


@dataclass(frozen=True, eq=False)
class Rectification:
    """An image is binned, transposed if it is `sideways`, and then sampled through `homography`.

    Only the `stored_rows` of a frame are read, and they are treated as the whole image: the
    homography counts from the first of them, and samples beyond an edge repeat the edge.

    Sampling is by Keys' cubic in two passes. The first runs along each row of the image, to where
    it crosses each ideal column. The second runs along those columns. Where a view is `aligned`
    the homography is a flip and a whole shift, and sampling is a copy.
    """

    binning: tuple[int, int]
    homography: np.ndarray  # (views, 3, 3), from ideal (column, row, 1) to image (column, row, 1)
    sideways: np.ndarray
    aligned: np.ndarray
    stored_rows: np.ndarray  # (views, 2), as start and stop
    ideal_rows: np.ndarray  # (views, 2): only these rows of the result are needed

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        names = ("homography", "sideways", "aligned", "stored_rows", "ideal_rows")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def restricted(self, ideal_rows: np.ndarray, columns: int) -> Self:
        """The same mapping, for only the stored rows that the given ideal rows draw on."""
        corners = _mapped(self.homography, ideal_rows - [0, 1], columns)
        reached = np.where(self.sideways[:, None], corners[:, 0], corners[:, 1])
        by, rows = self.binning[0], self.stored_rows[:, 1]
        first = np.clip(np.floor(reached.min(axis=1)) - _MARGIN_PIXELS, 0, (rows - 1) // by)
        stop = np.clip(np.ceil(reached.max(axis=1)) + _MARGIN_PIXELS + 1, first + 1, None)

        homography = self.homography.copy()
        homography[np.arange(len(first)), 1 - self.sideways] -= first[:, None] * homography[:, 2]
        stored = np.stack([first * by, np.minimum(stop * by, rows)], axis=1).astype(int)
        return replace(self, homography=homography, stored_rows=stored, ideal_rows=ideal_rows)


def pixel_pitch(views: Views, bases: np.ndarray) -> tuple[float, float]:
    """The typical distance between stored rows and between columns, as tangents."""
    normal = np.cross(views.u, views.v)
    distance = np.vecdot(views.centre - views.source, normal) / np.vecdot(bases[:, 2], normal)
    row, column = np.divide(views.pitch, np.median(distance)).tolist()
    return row, column


def rectify(
    views: Views,
    bases: np.ndarray,
    extent: tuple[float, float],
    binning: tuple[int, int],
    inner_edge: float | None = None,
) -> tuple[IdealDetector, Rectification]:
    """An ideal detector reaching `extent` up and right, on the real one's lattice if it can be.

    It is centred, unless one side stops at `inner_edge`, a tangent that is positive to the right.
    """
    limits = [(-reach, reach) for reach in extent]
    if inner_edge is not None:
        limits[1] = (inner_edge, extent[1]) if inner_edge < 0 else (-extent[1], inner_edge)
    binned = views.binned(binning)
    to_rays = np.stack([binned.u, binned.v, binned.position(0, 0) - binned.source], axis=2)
    from_tangents = np.linalg.solve(to_rays, bases.transpose(0, 2, 1))
    from_tangents /= from_tangents[:, 2:, 2:]
    along = np.abs(np.matvec(bases, binned.u))
    sideways = along[:, 1] > along[:, 0]
    from_tangents[sideways] = from_tangents[sideways][:, [1, 0, 2]]

    pitch = pixel_pitch(binned, bases)[:: -1 if sideways[0] else 1]
    shape, principal = [], []
    for axis, tangent_axis in enumerate((1, 0)):
        direction = np.sign(from_tangents[0, tangent_axis, tangent_axis])
        phase = float(direction * from_tangents[0, tangent_axis, 2])
        low, high = (phase + limit / pitch[axis] for limit in limits[axis])
        first, last = math.ceil(low), math.floor(high)
        shape.append(last - first + 1)
        principal.append(phase - first)
    detector = IdealDetector(
        (shape[0], shape[1]), (pitch[0], pitch[1]), (principal[0], principal[1])
    )

    to_tangents = np.diag([pitch[1], pitch[0], 1.0])
    to_tangents[:2, 2] = -principal[1] * pitch[1], -principal[0] * pitch[0]
    homography = from_tangents @ to_tangents
    every_row = np.tile([0, shape[0]], (len(views), 1))
    whole = np.rint(homography)
    is_shift = np.all(np.abs(whole[:, :, :2]) == np.eye(3, 2), axis=(1, 2)) & (whole[:, 2, 2] == 1)
    whole[~is_shift] = np.eye(3)
    drift = _mapped(homography, every_row, shape[1]) - _mapped(whole, every_row, shape[1])
    aligned = is_shift & (np.abs(drift).max(axis=(1, 2)) < ALIGNED_WITHIN_PIXELS)
    homography[aligned] = whole[aligned]
    stored_rows = np.tile([0, views.shape[0]], (len(views), 1))
    return detector, Rectification(binning, homography, sideways, aligned, stored_rows, every_row)


def _mapped(homography: np.ndarray, rows: np.ndarray, columns: int) -> np.ndarray:
    """(views, 2, 4): the image column and row of the corners of a band of ideal rows."""
    corners = np.ones((len(rows), 3, 4))
    corners[:, 0] = [0, 0, columns - 1, columns - 1]
    corners[:, 1] = np.tile(rows, 2)
    mapped = homography @ corners
    return mapped[:, :2] / mapped[:, 2:]
