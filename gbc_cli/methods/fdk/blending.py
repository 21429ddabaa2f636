"""How stacked circles share each slice, and the field of view that they have together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.redundancy import Redundancy
from gbc_cli.geometry.support import Support

_LEAST_OVERLAP = 0.05  # of the distance between two circles, over which one fades into the next
_NARROWEST = 0.3  # of a circle's field of view, to which a small overlap may narrow the whole one


@dataclass(frozen=True, eq=False)
class Blend:
    """The heights of stacked circles, in mm and in rising order."""

    heights: np.ndarray  # of the sources
    bottoms: np.ndarray  # of what each circle sees whole, across the field of view
    tops: np.ndarray
    support: Support  # as wide as one circle's
    field_of_view: Support  # narrower, if the circles overlap only near the axis

    @classmethod
    def of(cls, turns: Sequence[Redundancy]) -> Self:
        """Blend these circles. Raises InputError if none of them sees some slices between them."""
        circle, side = turns[0].circle, min(turn.side for turn in turns)
        heights = np.array([circle.sources[turn.intervals > 0, 2].mean() for turn in turns])
        steps, opening = np.diff(heights), circle.top - circle.bottom
        widest = circle.radius * side / math.hypot(1, side)
        # At a distance r from the axis, every view of a circle sees a height of (R − r) · opening.
        radius = min(widest, circle.radius - (1 + _LEAST_OVERLAP) * steps.max(initial=0) / opening)
        if radius < _NARROWEST * widest:
            low = int(steps.argmax())
            most = (circle.radius - widest) * opening / (1 + _LEAST_OVERLAP)
            raise InputError(
                f"the circles at z {heights[low]:.5g} and {heights[low + 1]:.5g} mm are "
                f"{steps[low]:.4g} mm apart, so some slices between them are seen by neither; this "
                f"detector joins circles up to {most:.4g} mm apart. Check the heights and their "
                "unit, or take one part of the scan with projections.views"
            )

        depths = np.array([circle.radius - radius, circle.radius + radius])
        bottoms = heights + np.max(circle.bottom * depths)
        tops = heights + np.min(circle.top * depths)
        if np.any(tops[:-1] <= bottoms[1:]) or tops[0] <= bottoms[0]:
            raise InputError(
                "some slices are seen whole from no circle, since the detector lies too far above "
                "or below the plane of each. Check geometry.detector.offset.vertical."
            )
        centre = (float(bottoms[0] + tops[-1]) / 2, *circle.centre[1:])
        support = Support(centre, widest, float(tops[-1] - bottoms[0]))
        return cls(heights, bottoms, tops, support, replace(support, radius=radius))

    def shares(self, z: np.ndarray) -> np.ndarray:
        """[circle, slice]: each circle's part of the slices at these heights. They sum to 1.

        A circle's claim is (1 − |z − its height| / its reach)². Beyond the field of view, the
        circle at that end has it all.
        """
        bottoms, tops = self.bottoms[:, None], self.tops[:, None]
        margin = 0.1 * (tops - bottoms)  # a detector may lie wholly above or below its source
        peaks = np.clip(self.heights[:, None], bottoms + margin, tops - margin)
        rising, falling = (z - bottoms) / (peaks - bottoms), (tops - z) / (tops - peaks)
        claims = np.maximum(np.minimum(rising, falling), 0) ** 2
        claims[0, z <= self.bottoms[0]] = 1
        claims[-1, z >= self.tops[-1]] = 1
        return np.asarray(claims / claims.sum(axis=0))
