"""The Tam-Danielsson window and the filtering lines of a helix, on the ideal detector.

Seen from a source, the window lies between the turn above and the turn below. Each voxel is inside
it for just the half turn, more or less, that determines it. As everywhere on the ideal detector,
`up` and `right` are tangents: the paper's w / D and u / D.
"""

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from gbc_cli.backends.base import Array


@dataclass(frozen=True)
class TamWindow:
    """The window of one helix, out to a fan angle."""

    slope: float  # the helix's rise for each radian over its radius; negative if left-handed
    fan: float  # half the angle that the reconstructed cylinder fills, in radians
    row_pitch: float  # of the images that it masks, and of the filtering lines
    soft: float  # the width of each edge
    stray: float = 0.0  # the most that a view's own edges are from those of the perfect helix

    @property
    def margin(self) -> float:
        """How far outside the perfect helix's window a ray may still count."""
        return self.soft / 2 + self.stray

    @property
    def top(self) -> float:
        """The tangent of its highest corner. The lowest is as far down."""
        return abs(self.slope) * float(corner_height(self.fan)) + self.margin

    @property
    def steepest(self) -> float:
        """A bound on the tangent of the elevation of any ray that counts."""
        corner = abs(self.slope) * float(corner_height(self.fan)) * math.cos(self.fan)
        return corner + self.margin + self.row_pitch

    @property
    def area(self) -> float:
        """Its area on the ideal detector."""
        side = math.tan(self.fan)
        return math.tau * abs(self.slope) * (side + side**3 / 3)

    @property
    def reach(self) -> float:
        """The most that a voxel in the window is above or below the source, in helix radii."""
        angles = np.linspace(-self.fan, self.fan, 257)
        half_chords = np.sqrt(np.maximum(math.sin(self.fan) ** 2 - np.sin(angles) ** 2, 0))
        depths = np.cos(angles) * (np.cos(angles) + half_chords)
        return float(np.max(depths * (abs(self.slope) * corner_height(angles) + self.margin)))

    def edges(self, right: np.ndarray) -> np.ndarray:
        """[2, column]: the tangents of its two edges, the lower first."""
        heights = (np.array([[-0.5], [0.5]]) * math.pi - np.arctan(right)) * (1 + right**2)
        return np.sort(self.slope * heights, axis=0)

    def mask(self, up: Array, edges: Array, xp: ModuleType = np) -> Array:
        """The weight of each ray: 1 between the edges, ½ on them and 0 outside."""
        half = self.soft / 2
        # Backprojection interpolates between rows, a blur whose variance is a row squared over 6.
        variance = -((self.row_pitch / half) ** 2) / 6
        lower, upper = (_soft_step((up - edge) / half, variance, xp) for edge in edges)
        return lower - upper

    def choose_lines(self) -> np.ndarray:
        """Choose the ψ of lines that cover the window, and are at most a row apart in it."""
        last = min(math.pi / 2 + self.fan + self.margin / abs(self.slope), 0.9 * math.pi)
        psi, side = np.linspace(0, last, 1024), math.tan(self.fan)
        # Lines diverge towards one side of the detector, so they are spaced evenly there.
        spread = abs(self.slope) * (psi + side * (1 - _times_cotangent(psi)))
        steps = np.linspace(0, spread[-1], math.ceil(spread[-1] / self.row_pitch) + 1)
        upper = np.interp(steps, spread, psi)
        return np.concatenate([-upper[:0:-1], upper])

    def line_heights(self, psi: np.ndarray, right: np.ndarray) -> np.ndarray:
        """[line, column]: the tangent at which each filtering line crosses each column."""
        psi = psi[:, None]
        return abs(self.slope) * psi + self.slope * _times_cotangent(psi) * right

    def find_lines(self, psi: np.ndarray, up: np.ndarray, right: np.ndarray) -> np.ndarray:
        """[row, column]: which line passes through each pixel, as a fractional index into `psi`.

        Where lines cross, it is the one with the smallest |ψ|.
        """
        heights, middle = self.line_heights(psi, right), len(psi) // 2
        for outwards, farthest in (
            (heights[middle:], np.maximum),
            (heights[middle::-1], np.minimum),
        ):
            farthest.accumulate(outwards, out=outwards)
        numbers = np.arange(len(psi))
        return np.stack([np.interp(up.ravel(), column, numbers) for column in heights.T], axis=1)


def corner_height(fan: float | np.ndarray) -> np.ndarray:
    """The tangent of the window's higher edge at a fan angle, for a helix of slope 1."""
    return np.asarray((math.pi / 2 + fan) / np.cos(fan) ** 2)


def _soft_step(t: Array, variance: float, xp: ModuleType) -> Array:
    """A smooth rise from 0 at t = −1 to 1 at t = 1, whose slope has this second moment.

    Any blur of the window shades the tomogram in a spiral, in proportion to its variance. A step
    that overshoots a little has none, or can even cancel another blur's.
    """
    second = (np.pi**2 * (1 / 3 - variance) - 2) / 1.5
    angle = np.pi * t.clip(-1, 1)
    waves = (1 + second) * xp.sin(angle) + second * xp.sin(2 * angle) / 2
    return 0.5 + (angle + waves) / math.tau


def _times_cotangent(psi: np.ndarray) -> np.ndarray:
    """ψ / tan ψ, which is 1 at 0."""
    return np.asarray(np.cos(psi) / np.sinc(psi / np.pi))
