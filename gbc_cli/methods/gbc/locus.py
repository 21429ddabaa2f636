"""What the method needs to know about the surface that the sources fill."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views


@dataclass(frozen=True, eq=False)
class Coverage:
    """How well the sources fill their locus."""

    areas: np.ndarray  # of each view's Voronoi cell; repeated positions share one
    gap: float  # the diameter of the largest disc with no source in it
    gap_centre: str  # in words
    spacing: float  # between neighbours, were the same sources evenly spread
    length: float  # of a typical cell
    elongation: float  # a typical cell's length over its width: large if the sources trace a curve
    warning: str | None = None


class Locus(Hashable, Protocol):
    """The surface that the sources fill, with the window of rays that each contributes.

    The weight of a ray is w = ray_weight · area / (R² cos 2θ + ρ²), softening included.

    The first factor depends on the pixel alone and the back ends supply the rest. On a cylinder
    θ and ρ are measured in the horizontal plane, and on a sphere in space.
    """

    @property
    def radius(self) -> float:
        """R, in mm."""

    @property
    def area(self) -> float:
        """The area of the surface, in mm²."""

    @property
    def upright(self) -> bool:
        """Whether every ideal detector has +z as its up."""

    @property
    def support(self) -> Support:
        """The region whose every line is measured."""

    @property
    def extent(self) -> tuple[float, float]:
        """How far the window reaches up and to the right, as tangents."""

    @property
    def edge(self) -> float:
        """The width in radians of the soft edge that rays through the support can meet."""

    @property
    def bounding_edge(self) -> float:
        """The width in radians of the soft edge that bounds the support."""

    def bases(self, views: Views) -> tuple[np.ndarray, np.ndarray]:
        """Each view's basis, (views, 3, 3), and its source's distance from the middle, in mm."""

    def ray_weight(self, up: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The factor of the weight that depends on the ray alone, given its tangents."""

    def expected_weight(self, grid: Grid) -> np.ndarray:
        """S_E: the weight that each voxel would receive from a continuum of sources."""

    def funk_transform(self, sine: np.ndarray) -> np.ndarray:
        """G, the Funk transform of the rays' directions, given the sine of ξ's polar angle."""

    def views_needed(self, voxel_size: float) -> int:
        """A rough count of the views that determine voxels of this size."""

    def measure_coverage(self, sources: np.ndarray) -> Coverage:
        """Measure how well these sources, (views, 3) as x, y, z in mm, fill the locus."""

    def judge(self, coverage: Coverage) -> str | None:
        """Raise InputError if the sources do not fill the locus, or describe a harmful gap."""

    def summary(self) -> list[tuple[str, str]]:
        """Lines that describe it to the user."""
