"""The views of a helix in their order along it, and the steps from each to the next."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbc_cli.geometry.helix import Helix
from gbc_cli.geometry.ideal import IdealViews, VoxelWeight
from gbc_cli.geometry.round import upright_bases

_SHAKING = math.radians(6)  # straying that lasts for less of a turn than this is not followed


@dataclass(frozen=True, eq=False)
class SourcePath:
    """The usable views of a helix. A lost frame just makes one step longer."""

    helix: Helix
    sources: np.ndarray  # (views, 3), as x, y, z in mm
    usable: np.ndarray  # (views,), bool

    @cached_property
    def order(self) -> np.ndarray:
        """The numbers of the usable views, by rising angle."""
        numbers = np.flatnonzero(self.usable)
        return numbers[np.argsort(self.helix.angles[numbers], kind="stable")]

    @cached_property
    def following(self) -> np.ndarray:
        """(views,): the number of each view's next. The last and the unusable have their own."""
        following = np.arange(len(self.sources))
        following[self.order[:-1]] = self.order[1:]
        return following

    @cached_property
    def steps(self) -> np.ndarray:
        """(views,): the angle from each view to its next, in radians."""
        return np.asarray(self.helix.angles[self.following] - self.helix.angles)

    @property
    def typical_step(self) -> float:
        """The median step in radians, apart from those between repeats of one view."""
        steps = self.steps[self.order[:-1]]
        return float(np.median(steps[steps >= steps.mean() / 10]))

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest height of the helix, in mm."""
        angles = self.helix.angles[self.order[[0, -1]]]
        low, high = sorted(self.helix.centre[0] + self.helix.rise * angles)
        return float(low), float(high)

    @cached_property
    def strays(self) -> np.ndarray:
        """(views, 2): how far each source is outside the helix and above it, in mm."""
        helix, (z, y, x) = self.helix, self.helix.centre
        outside = np.hypot(self.sources[:, 0] - x, self.sources[:, 1] - y) - helix.radius
        return np.column_stack([outside, self.sources[:, 2] - z - helix.rise * helix.angles])

    @cached_property
    def midway(self) -> IdealViews:
        """The views halfway along each step, from which the filtered images are backprojected."""
        strays = (self.strays + self.strays[self.following]) / 2
        sources = self._place(self.helix.angles + self.steps / 2, strays)
        bases, radii = upright_bases(sources, self.helix.centre[2], self.helix.centre[1])
        # The images are changes over a whole step, so the step is not a factor again.
        areas = np.full(len(sources), 1 / math.tau)
        return IdealViews(sources, bases, radii, areas, True, VoxelWeight.INVERSE_DEPTH)

    def find_edges(self, view: int, right: np.ndarray) -> np.ndarray:
        """[2, column]: the lower and upper edge of a midway view's own window, as tangents.

        They are the chords to the turns below and above. A view that is shaken off the smooth
        path sees them at their middles, where the sample is.
        """
        angle, edges = self.helix.angles[view] + self.steps[view] / 2, []
        for half_turn in np.sign(self.helix.rise) * np.array([-math.pi, math.pi]):
            far = self._follow_smoothly(angle + half_turn - 2 * np.arctan(right))
            middles = (self._follow_smoothly(np.array([angle])) + far) / 2
            across, up, depth = self.midway.basis[view] @ (middles - self.midway.source[view]).T
            edges.append(np.interp(right, across / depth, up / depth))
        return np.stack(edges)

    def _follow_smoothly(self, angles: np.ndarray) -> np.ndarray:
        """(angles, 3): points of the path, which wanders as the sources do but does not shake."""
        known = self._smooth_strays
        strays = [np.interp(angles, known[0], stray) for stray in known[1:]]
        return self._place(angles, np.column_stack(strays))

    @cached_property
    def _smooth_strays(self) -> np.ndarray:
        """(3, usable views): the angles in order, and both strays averaged along the helix."""
        from scipy.ndimage import gaussian_filter1d

        strays = gaussian_filter1d(self.strays[self.order].T, _SHAKING / self.typical_step)
        return np.vstack([self.helix.angles[self.order], strays])

    def _place(self, angles: np.ndarray, strays: np.ndarray) -> np.ndarray:
        """(angles, 3): the points that stray by this much from the helix at these angles."""
        helix, (z, y, x) = self.helix, self.helix.centre
        radii, heights = helix.radius + strays[:, 0], z + helix.rise * angles + strays[:, 1]
        return np.column_stack([x + radii * np.sin(angles), y - radii * np.cos(angles), heights])
