"""The Tam-Danielsson window and the filtering lines of a helix, on the ideal detector.

Seen from a source, the window lies between the turn above and the turn below. Each voxel is inside
it for just the half turn, more or less, that determines it. As everywhere on the ideal detector,
`up` and `right` are tangents: the paper's w / D and u / D.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TamWindow:
    """The window of one helix, out to a fan angle."""

    slope: float  # the helix's rise for each radian over its radius; negative if left-handed
    fan: float  # half the angle that the reconstructed cylinder fills, in radians
    soft: float = 0.0  # the width of each edge, as a tangent

    @property
    def top(self) -> float:
        """The tangent of its highest corner. The lowest is as far down."""
        return abs(self.slope) * float(corner_height(self.fan)) + self.soft / 2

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
        return float(np.max(depths * (abs(self.slope) * corner_height(angles) + self.soft / 2)))

    def mask(self, up: np.ndarray, right: np.ndarray, row_pitch: float) -> np.ndarray:
        """The weight of each ray: 1 inside, 0 outside, and ½ on an edge."""
        scale, half_soft = self.slope * (1 + right**2), self.soft / 2
        middle, half_height = -scale * np.arctan(right), np.abs(scale) * math.pi / 2
        # Backprojection interpolates between rows, a blur whose variance is a row squared over 6.
        variance = -(min(row_pitch / half_soft, 0.5) ** 2) / 6
        above_bottom, above_top = (
            _soft_step((up - edge) / half_soft, variance)
            for edge in (middle - half_height, middle + half_height)
        )
        return np.asarray(above_bottom - above_top)

    def choose_lines(self, spacing: float) -> np.ndarray:
        """Choose the ψ of lines that cover the window, and are at most `spacing` apart in it."""
        last = min(math.pi / 2 + self.fan + self.soft / 2 / abs(self.slope), 0.9 * math.pi)
        psi, side = np.linspace(0, last, 1024), math.tan(self.fan)
        # Lines diverge towards one side of the detector, so they are spaced evenly there.
        spread = abs(self.slope) * (psi + side * (1 - _times_cotangent(psi)))
        steps = np.linspace(0, spread[-1], math.ceil(spread[-1] / spacing) + 1)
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


def _soft_step(t: np.ndarray, variance: float) -> np.ndarray:
    """A smooth rise from 0 at t = −1 to 1 at t = 1, whose slope has this second moment.

    Any blur of the window shades the tomogram in a spiral, in proportion to its variance. A step
    that overshoots a little has none, or can even cancel another blur's.
    """
    second = (np.pi**2 * (1 / 3 - variance) - 2) / 1.5
    angle = np.pi * np.clip(t, -1, 1)
    waves = (1 + second) * np.sin(angle) + second * np.sin(2 * angle) / 2
    return np.asarray(0.5 + (angle + waves) / math.tau)


def _times_cotangent(psi: np.ndarray) -> np.ndarray:
    """ψ / tan ψ, which is 1 at 0."""
    return np.asarray(np.cos(psi) / np.sinc(psi / np.pi))
