"""What the geometry says of how the frames should look."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import fit_circle
from gbc_cli.geometry.classification import TrajectoryKind, find_circles
from gbc_cli.geometry.redundancy import CENTRED, share_lines
from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round
from gbc_cli.geometry.views import Views

# The detector's short side over its long one, below which a filled cylinder is a half-fan scan.
# A lesser offset is taken for a misalignment, and what only the long side sees is left out.
HALF_FAN_BELOW = 0.5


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
    stacked: bool = False  # the sources lie on a few circles

    @classmethod
    def of(cls, views: Views, trajectory: TrajectoryKind) -> Self:
        u, v = (np.abs(step[:, 2]) / np.linalg.norm(step, axis=1) for step in (views.u, views.v))
        sideways, heights = bool(u.mean() > v.mean()), views.source[:, 2]

        centre, _, scatter = fit_round(views.source[:, :2])
        if not scatter < LARGEST_SCATTER:  # there is no axis
            return cls(heights, sideways)

        outward = views.source[:, :2] - centre
        upright = views.transposed() if sideways else views
        rows, columns = upright.shape
        across = outward[:, ::-1] * [1, -1]

        def rays(*pixels: tuple[float, float]) -> np.ndarray:
            return np.stack([(upright.position(*at) - views.source)[:, :2] for at in pixels])

        ends = rays(((rows - 1) / 2, -0.5), ((rows - 1) / 2, columns - 0.5))
        passing = np.vecdot(ends, across) / np.linalg.norm(ends, axis=-1)
        reach = np.median(passing * np.sign(passing[1] - passing[0]), axis=1) * [-1, 1]
        axis = -np.vecdot(rays((0, 0), (rows - 1, 0)), across) / np.vecdot(upright.u[:, :2], across)

        inner_side = int(reach.argmin()) if _has_inner_side(views, trajectory) else None
        return cls(
            heights,
            sideways,
            circle=trajectory == TrajectoryKind.CIRCLE,
            reach=reach,
            inner_side=inner_side,
            axis=np.median(axis, axis=1),
            stacked=trajectory == TrajectoryKind.STACKED_CIRCLES,
        )

    @property
    def outer_sides(self) -> np.ndarray:
        """(2,), bool: those past which nothing is measured."""
        return np.arange(2) != self.inner_side

    def air_sides(self, sample_diameter: float | None) -> np.ndarray:
        """(2,), bool: those that the sample's shadow should not reach."""
        if self.reach is None or sample_diameter is None:
            return self.outer_sides
        return self.outer_sides & (self.reach >= sample_diameter / 2)


def is_half_fan(views: Views) -> bool:
    """Whether the detector of sources on a cylinder is offset enough for a half-fan scan."""
    with suppress(InputError):  # which the method reports
        seen = fit_circle(views)
        return seen.short_side < HALF_FAN_BELOW * seen.long_side
    return False


def _has_inner_side(views: Views, trajectory: TrajectoryKind) -> bool:
    """Whether the method for this trajectory measures beyond one side, from the opposite views."""
    if trajectory == TrajectoryKind.CYLINDER:
        return is_half_fan(views)
    if trajectory == TrajectoryKind.STACKED_CIRCLES:
        circles = find_circles(views)
        return bool(circles) and all(_is_offset(views[numbers]) for numbers in circles)
    return trajectory == TrajectoryKind.CIRCLE and _is_offset(views)


def _is_offset(views: Views) -> bool:
    """Whether FDK takes what one side of the detector misses from the opposite views."""
    with suppress(InputError):  # which the method reports
        circle = fit_circle(views)
        holes = share_lines(circle, np.ones(len(views), bool)).holes
        return not len(holes) and circle.short_side < CENTRED * circle.long_side
    return False
