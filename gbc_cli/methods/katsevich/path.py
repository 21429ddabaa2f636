"""The views of a helix in their order along it, and the steps from each to the next."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbc_cli.geometry.helix import Helix
from gbc_cli.geometry.ideal import IdealViews, VoxelWeight
from gbc_cli.geometry.round import upright_bases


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

    def midway_views(self) -> IdealViews:
        """The views halfway along each step, from which the filtered images are backprojected."""
        _, y, x = self.helix.centre
        radii = np.hypot(self.sources[:, 0] - x, self.sources[:, 1] - y)
        radii, heights = ((each + each[self.following]) / 2 for each in (radii, self.sources[:, 2]))
        angles = self.helix.angles + self.steps / 2
        sources = np.column_stack([x + radii * np.sin(angles), y - radii * np.cos(angles), heights])
        bases, _ = upright_bases(sources, x, y)
        # The images are changes over a whole step, so the step is not a factor again.
        areas = np.full(len(sources), 1 / math.tau)
        return IdealViews(sources, bases, radii, areas, True, VoxelWeight.INVERSE_DEPTH)
