"""What a method asks of a back end."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol, TypeVar

import numpy as np

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views

# A float32 array of the back end's `xp`. Volumes are indexed [z, y, x] and images
# [view, row, column], in whatever memory order suits the back end that allocated them.
Array = Any
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Preparation:
    """The way from stored frames to weighted images on the ideal detector."""

    correction: Correction
    rectification: Rectification  # of every view in the scan
    weights: np.ndarray  # float32, for each ideal pixel


class Backend(Protocol):
    """Calls take effect in order, and come from one thread at a time."""

    @property
    def name(self) -> str:
        """For people to read."""

    @property
    def xp(self) -> ModuleType:
        """NumPy or its equivalent, for the maths that all back ends share."""

    def activate(self) -> AbstractContextManager[None]:
        """Encloses a thread's work with this back end and its arrays. It may be nested.

        A failure to allocate on the device leaves it as OutOfDeviceMemory.
        """

    def free_memory(self) -> int | None:
        """The device's bytes for volumes and images, or None if they are kept in host memory.

        Room for the back end's own work areas, those of the FFT included, is already set aside.
        """

    def upload(self, array: np.ndarray) -> Array: ...

    def download(self, array: Array) -> np.ndarray:
        """A C-contiguous host array, which may share memory with `array`."""

    def for_each(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call `function` on independent items, at the same time if that is faster."""

    def allocate_volume(self, shape: Shape) -> Array:
        """Zeros that can be backprojected into."""

    def allocate_bordered_volume(self, shape: Shape) -> Array:
        """Zeros that can be projected from, but not backprojected into."""

    def allocate_images(self, count: int, detector: IdealDetector) -> Array:
        """Zeros that can be backprojected from, as can any range of their views."""

    def allocate_frames(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        """Host memory to read frames into."""

    def prepare(
        self, frames: np.ndarray, views: np.ndarray, preparation: Preparation, images: Array
    ) -> Array:
        """Correct, bin, rectify and weight uint16 or float32 frames, those of the given views.

        The frames may be overwritten once this returns. The result counts the pixels repaired:
        an integer, or a 0-d array so that a device need not be waited for.
        """

    def bin_images(self, images: Array, by: int, shrunk: Array) -> None:
        """Average squares of pixels, counting those past the last row or column as zero."""

    def convolve_rows(
        self, images: Array, weights: np.ndarray, taps: np.ndarray, rows: np.ndarray, out: Array
    ) -> None:
        """Multiply the images by `weights` [view, column], and convolve each row with `taps`.

        Only sums that take a whole row are kept, so `out` has len(taps) − columns + 1 columns.
        `rows` is (views, 2), as start and stop; others may be left with any finite value.
        """

    def backproject(
        self,
        images: Array,
        detector: IdealDetector,
        views: IdealViews,
        volume: Array,
        grid: Grid,
        needed: Support | None = None,
    ) -> None:
        """Add image · area / (R² cos 2θ + ρ²) to each voxel, whichever side of the source it is.

        For views that are `by_depth` the divisor is depth². Images are interpolated bilinearly and
        are zero beyond their pixels. A single image serves every view. Voxels whose centres lie
        outside `needed` may be left with any finite value, so that work may be skipped.
        """

    def project(self, rays: Rays, volume: Array, images: Array) -> None:
        """Overwrite images [view, row, column] with line integrals, by Joseph's method.

        The volume is [z, y, x] on the rays' grid, in 1/mm. Methods call this through `Projector`.
        """

    def project_transposed(self, rays: Rays, images: Array, volume: Array) -> None:
        """Add the exact transpose of `project`, applied to the images, to the volume."""

    def project_ellipsoids(self, ellipsoids: np.ndarray, views: Views, rays: int) -> np.ndarray:
        """Compute exact line integrals, as host images [view, row, column].

        `ellipsoids` is (count, 13), from `Ellipsoids.as_rows`. A pixel is the mean of rays × rays
        evenly spaced rays.
        """

    def cosine_transform(self, volume: Array, *, inverse: bool = False) -> None:
        """Replace a volume by its orthonormal three-dimensional DCT-II, or by the inverse."""
