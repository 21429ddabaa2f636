"""The overlap of an offset detector: the columns whose lines are measured from both ends."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Overlap:
    """How the two rays that measure one line share it.

    Each ray has a *claim* c, which rises smoothly from 0 at the detector's inner edge to 1. The ray
    at fan angle γ shares its line with one at −γ. Both fields are tangents of fan angles, and are
    positive to the right.
    """

    edge: float  # where the claim is 0
    full: float  # where it reaches 1

    @classmethod
    def between(cls, edge: float, outer: float) -> Self:
        """The overlap of a detector with this inner edge, whose other side reaches `outer`.

        The claim rises across a narrow overlap as a whole. In the middle of a wide one the two rays
        have equal claims, which gives the least noise.
        """
        width = 2 * min(abs(edge), abs(outer) - abs(edge))
        return cls(edge, edge - math.copysign(width, edge))

    def within(self, columns: np.ndarray) -> Self:
        """The overlap that ends on the last of these tangents, past which an image fades to 0."""
        share = max(float(np.max(columns / self.edge)), 0.5)
        return type(self)(share * self.edge, share * self.full)

    @property
    def width(self) -> float:
        """The angle over which the claim rises, in radians."""
        return abs(math.atan(self.full) - math.atan(self.edge))

    def claim(self, right: np.ndarray) -> np.ndarray:
        """c, for rays at these tangents."""
        x = np.clip((right - self.edge) / (self.full - self.edge), 0, 1)
        return x * x * (3 - 2 * x)
