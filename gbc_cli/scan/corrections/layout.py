"""What the geometry says of how the frames should look."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gbc_cli.geometry.views import Views

# On a full circle, a side that reaches less far than this share of the other is seen from opposite.
_OFFSET = 0.9
_WIDEST_STEP = np.radians(30)  # of a full circle


@dataclass(frozen=True, eq=False)
class Layout:
    """The *sides* of an image are parallel to the rotation axis. That of pixel 0 comes first."""

    heights: np.ndarray  # of the sources
    sideways: bool = False  # the axis runs along the rows
    circle: bool = False
    # (2,): how far from the axis the rays of each side pass, in mm. Unknown without a geometry.
    reach: np.ndarray | None = None
    inner_side: int | None = None  # that of an offset detector, which is meant to be in shadow
    # (2,): the pixel on the axis in the first and in the last line across it, if that is known.
    axis: np.ndarray | None = None

    @classmethod
    def of(cls, views: Views) -> Self:
        u, v = (np.abs(step[:, 2]) / np.linalg.norm(step, axis=1) for step in (views.u, views.v))
        sideways, heights = bool(u.mean() > v.mean()), views.source[:, 2]
        circle = bool(np.ptp(heights) <= 0.01 * np.ptp(views.source, axis=0).max())

        outward = views.source[:, :2] - _axis(views.source[:, :2])
        upright = views.transposed() if sideways else views
        rows, columns = upright.shape
        across = outward[:, ::-1] * [1, -1]

        def rays(*pixels: tuple[float, float]) -> np.ndarray:
            return np.stack([(upright.position(*at) - views.source)[:, :2] for at in pixels])

        ends = rays(((rows - 1) / 2, -0.5), ((rows - 1) / 2, columns - 0.5))
        passing = np.vecdot(ends, across) / np.linalg.norm(ends, axis=-1)
        reach = np.median(passing * np.sign(passing[1] - passing[0]), axis=1) * [-1, 1]
        axis = -np.vecdot(rays((0, 0), (rows - 1, 0)), across) / np.vecdot(upright.u[:, :2], across)

        angles = np.sort(np.arctan2(*outward.T))
        full = circle and np.diff(angles, append=angles[0] + 2 * np.pi).max() < _WIDEST_STEP
        offset = full and reach.min() < _OFFSET * reach.max()
        inner_side = int(reach.argmin()) if offset else None
        return cls(heights, sideways, circle, reach, inner_side, np.median(axis, axis=1))

    @property
    def outer_sides(self) -> np.ndarray:
        """(2,), bool: those past which nothing is measured."""
        return np.arange(2) != self.inner_side

    def air_sides(self, sample_diameter: float | None) -> np.ndarray:
        """(2,), bool: those that the sample's shadow should not reach."""
        if self.reach is None or sample_diameter is None:
            return self.outer_sides
        return self.outer_sides & (self.reach >= sample_diameter / 2)


def _axis(sources: np.ndarray) -> np.ndarray:
    """The centre of the circle that fits them best."""
    design = np.column_stack([2 * sources, np.ones(len(sources))])
    return np.linalg.lstsq(design, np.vecdot(sources, sources))[0][:2]
