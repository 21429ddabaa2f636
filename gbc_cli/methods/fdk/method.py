"""FDK as the engine sees it: nothing is shared, and a piece needs no halo."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes, volume_bytes
from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.circle import fit_circle
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.rectification import pixel_pitch
from gbc_cli.geometry.redundancy import CENTRED, share_lines
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Needs, Rows, State
from gbc_cli.methods.fdk.ramp import ramp_taps
from gbc_cli.methods.sampling import Sampling, averaging, output_grid

# The others are GBC's.
_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("method", "filter", "average_pixels", "refine"), True),
    "low_pad": {"coarse_corners"},
}
_RIM = 2  # voxels beyond the support that still get a value
_NEAREST = 0.9  # of the way to the sources; any nearer, a voxel would need endless rows


class Fdk:
    name, halo, indivisible = "fdk", 0, None

    def __init__(
        self,
        views: Views,
        volume: Volume,
        settings: Reconstruction,
        *,
        binning: int = 1,
        usable: np.ndarray | None = None,
    ) -> None:
        """Raises InputError for a scan that misses lines of its mid-plane."""
        self.settings, circle = settings, fit_circle(views)
        self.circle, self.angles = circle, circle.angles
        planned = self.redundancy = share_lines(circle, np.ones(len(views), bool))
        if usable is not None:
            self.redundancy = share_lines(circle, usable)
        self.support = circle.support(self.redundancy.side)

        pixel = np.multiply(pixel_pitch(views, circle.bases), circle.radius)
        # A job keeps its grid when frames prove unusable.
        whole = circle.support(planned.side)
        self.grid = _grid(volume, whole, circle.centre[0], binning * float(pixel.min()))
        self.boxes, voxel = (self.grid,), self.grid.spacing[0]
        turn = math.pi * self.support.radius / voxel
        self.sufficient_views = math.ceil(turn * self.redundancy.arc / math.tau - 1e-6)

        by = np.full(2, binning)
        if settings.average_pixels:
            by = np.maximum(by, averaging(voxel, pixel, views.shape))
        # The ramp amplifies the aliasing of bins, so it does the last of the averaging itself.
        along_rows = int(abs(views.u[0, 2]) / pixel[1] < abs(views.v[0, 2]) / pixel[0])
        averaged, by[along_rows] = by[along_rows], max(binning, by[along_rows] // 2)
        detector, rectification = circle.rectified(views, (int(by[0]), int(by[1])))
        lengths = circle.radii * self.redundancy.intervals
        ideal = IdealViews(
            views.source,
            circle.bases,
            circle.radii,
            lengths,
            True,
            weight=VoxelWeight.INVERSE_DEPTH_SQUARED,
        )
        up, right = detector.tangents()
        cosines = (1 / np.sqrt(1 + up**2 + right**2)).astype(np.float32)
        self.sampling = Sampling(ideal, detector, rectification, cosines)

        radius = self.support.radius + _RIM * voxel
        if not settings.low_pad.coarse_corners:
            radius = max(radius, float(self.support.distance(self.grid).max()))
        radius = min(radius, max(self.support.radius, _NEAREST * circle.radius))
        self.computed = Support(self.support.centre, radius, math.inf)
        self.filtered, offsets = _centred(detector, math.tan(math.asin(radius / circle.radius)))
        self.taps = ramp_taps(
            offsets, detector.pitch[1], settings.filter, averaged / by[along_rows]
        )

    def shared(self, backend: Backend) -> None:
        return None

    def surroundings(self, backend: Backend, sums: list[np.ndarray]) -> None:
        return None

    def piece(self, backend: Backend, slices: range, state: State) -> "FilteredBackprojection":
        return FilteredBackprojection(self, backend, slices)

    def needs(self, slices: int, threads: int) -> Needs:
        volume, plane = volume_bytes(self.grid.slab(0, slices)), math.prod(self.grid.shape[1:])
        return Needs(
            piece=volume,
            advancing=volume + 4 * plane,
            advancing_host=20 * plane,
            a_view=image_bytes(self.filtered) + 64 * self.filtered.shape[1],
        )

    def summary(self) -> Rows:
        circle, support, figures = self.circle, self.support, self.figures()
        cone = "{horizontal_cone_angle:.2f}° horizontal, {vertical_cone_angle:.2f}° vertical"
        steepest = math.degrees(math.atan(max(-circle.bottom, circle.top)))
        return [
            ("source circle", f"radius {circle.radius:.5g} mm, at z {circle.centre[0] + 0:.5g} mm"),
            ("scan", self._kind()),
            ("cone angles", cone.format(**figures)),
            ("support", f"radius {support.radius:.5g} mm, height {support.height:.5g} mm"),
            (
                "accuracy",
                f"values away from the mid-plane are approximate; rays leave it by {steepest:.1f}°",
            ),
        ]

    def figures(self) -> dict[str, float]:
        circle = self.circle
        return {
            "source_radius": circle.radius,
            "horizontal_cone_angle": math.degrees(math.atan(circle.right) - math.atan(circle.left)),
            "vertical_cone_angle": math.degrees(math.atan(circle.top) - math.atan(circle.bottom)),
            "arc": math.degrees(self.redundancy.arc),
            "mid_plane": circle.centre[0],
        }

    def cautions(self) -> list[str]:
        cautions = []
        chosen = self.settings.model_dump(exclude=_SETTINGS, exclude_defaults=True)
        if ignored := [key for key, value in chosen.items() if value != {}]:
            keys = " and ".join(f"reconstruction.{key}" for key in ignored)
            cautions.append(f"this circle is reconstructed by FDK, which takes no notice of {keys}")
        if self.redundancy.bridged:
            middle, width = np.degrees(self.redundancy.bridged)
            cautions.append(
                f"the sources leave a gap of {width:.3g}° about source angle {middle % 360:.0f}°, "
                "which the opposite rays do not make up for; expect streaks in that direction"
            )
        if 2 * (views := len(self.sampling.usable)) < self.sufficient_views:
            cautions.append(
                f"{views} views are under half of the {self.sufficient_views} estimated to be "
                f"sufficient for voxels of {self.grid.spacing[0]:.4g} mm; expect streaks"
            )
        return cautions

    def outcome(self, states: Sequence[State]) -> Rows:
        return []

    def _kind(self) -> str:
        circle, arc = self.circle, math.degrees(self.redundancy.arc)
        if len(self.redundancy.holes):
            return f"a short scan of {arc:.4g}°" if arc < 340 else f"{arc:.4g}° of a full turn"
        overlap = 2 * circle.short_side / (circle.right - circle.left)
        offset = f" with an offset detector, of which {overlap:.0%} overlaps"
        return "a full turn" + offset * (circle.short_side < CENTRED * circle.long_side)


class FilteredBackprojection:
    def __init__(self, method: Fdk, backend: Backend, slices: range) -> None:
        self.method, self.backend = method, backend
        self.box = method.grid.slab(slices.start, slices.stop)
        self.volumes = [backend.allocate_volume(self.box.shape)]
        self.rows = method.sampling.rows_reaching(self.box)
        self.state: State = {}
        self._filtered: Array = ()

    def add(self, numbers: np.ndarray, images: Array) -> None:
        method, backend, detector = self.method, self.backend, self.method.sampling.detector
        if len(self._filtered) < len(numbers):
            self._filtered = ()  # frees its memory first
            self._filtered = backend.allocate_images(len(numbers), method.filtered)
        filtered, right = self._filtered[: len(numbers)], detector.tangents()[1].ravel()
        weights = method.redundancy.weights(method.angles[numbers], right, detector.pitch[1])
        backend.convolve_rows(images, weights, method.taps, self.rows[numbers], filtered)
        views, volume = method.sampling.views[numbers], self.volumes[0]
        backend.backproject(filtered, method.filtered, views, volume, self.box, method.computed)

    def advance(self, surroundings: None) -> Array:
        self._filtered = ()
        computed, volume = self.method.computed, self.volumes[0]
        volume *= self.backend.upload(computed.distance(self.box) <= computed.radius)
        return volume


def _grid(volume: Volume, support: Support, mid_plane: float, pixel_on_axis: float) -> Grid:
    """A stated shape is centred on the mid-plane, and the whole support whole voxels from it."""
    voxel = volume.voxel_size or pixel_on_axis
    lift = 0 if volume.shape else round((support.centre[0] - mid_plane) / voxel) * voxel
    centre = (mid_plane + lift, *support.centre[1:])
    return output_grid(volume, replace(support, centre=centre), pixel_on_axis)


def _centred(detector: IdealDetector, side: float) -> tuple[IdealDetector, np.ndarray]:
    """Columns on the same lattice that reach this tangent both ways, and their offsets from these.

    A filtered row goes on past the measured one, and an offset detector depends on that.
    """
    (rows, columns), (row, column) = detector.shape, detector.principal
    reach = side / detector.pitch[1]
    first, last = math.floor(column - reach), math.ceil(column + reach)
    centred = replace(detector, shape=(rows, last - first + 1), principal=(row, column - first))
    return centred, np.arange(first - columns + 1, last + 1)
