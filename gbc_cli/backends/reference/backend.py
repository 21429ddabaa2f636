"""The reference back end."""

from collections.abc import Callable, Iterable

import numpy as np

from gbc_cli.backends.base import Item, Preparation
from gbc_cli.backends.host import HostArrays
from gbc_cli.backends.reference import projectors
from gbc_cli.backends.reference.correct import correct
from gbc_cli.backends.reference.project import project
from gbc_cli.backends.reference.sampling import bilinear, binned, resampled
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.support import Support


class ReferenceBackend(HostArrays):
    name = "NumPy reference"

    project_ellipsoids = staticmethod(projectors.project_ellipsoids)
    project_voxels = staticmethod(projectors.project_voxels)

    def for_each(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        for item in items:
            function(item)

    def allocate_volume(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, np.float32)

    allocate_bordered_volume = allocate_volume

    def allocate_images(self, count: int, detector: IdealDetector) -> np.ndarray:
        return np.zeros((count, *detector.shape), np.float32)

    def prepare(
        self, frames: np.ndarray, views: np.ndarray, preparation: Preparation, images: np.ndarray
    ) -> int:
        how, weights, repaired = preparation.rectification, preparation.weights, 0
        corrected = np.empty(frames.shape[1:], np.float32)
        for frame, view, out in zip(frames, views, images, strict=True):
            rows = slice(*how.stored_rows[view])
            repaired += correct(frame, preparation.correction, view, rows, corrected)
            image = binned(corrected[rows], how.binning)
            image = image.T if how.sideways[view] else image
            out[...] = weights * resampled(image, how.homography[view], weights.shape)
        return repaired

    def bin_images(self, images: np.ndarray, by: int, shrunk: np.ndarray) -> None:
        for image, out in zip(images, shrunk, strict=True):
            out[...] = binned(np.pad(image, [(0, -n % by) for n in image.shape]), (by, by))

    def convolve_rows(
        self,
        images: np.ndarray,
        weights: np.ndarray,
        taps: np.ndarray,
        rows: np.ndarray,
        out: np.ndarray,
    ) -> None:
        columns = images.shape[2]
        matrix = taps[np.arange(out.shape[2]) - np.arange(columns)[:, None] + columns - 1]
        out[...] = (images * weights[:, None]) @ matrix

    def backproject(
        self,
        images: np.ndarray,
        detector: IdealDetector,
        views: IdealViews,
        volume: np.ndarray,
        grid: Grid,
        needed: Support | None = None,
    ) -> None:
        z, y, x = grid.mesh()
        for view, image in enumerate(np.broadcast_to(images, (len(views), *detector.shape))):
            sx, sy, sz = views.source[view]
            right, up, depth = (
                ex * (x - sx) + ey * (y - sy) + (ez * (z - sz) if ez else 0)
                for ex, ey, ez in views.basis[view]
            )
            depth = np.where(depth == 0, 1e-30, depth)
            aside = np.abs(right) if views.upright else np.hypot(right, up)
            R, theta = views.radius[view], np.arctan2(aside, depth)
            rho = np.hypot(aside, R - depth)
            spread = (
                depth**2 if views.weight != VoxelWeight.GBC else R**2 * np.cos(2 * theta) + rho**2
            )
            weight = views.area[view] / np.maximum(spread, 1e-12 * R**2)
            row = up / depth / detector.pitch[0] + detector.principal[0]
            column = right / depth / detector.pitch[1] + detector.principal[1]
            volume += weight * bilinear(image, row, column)

    def project(
        self,
        volume: np.ndarray,
        grid: Grid,
        detector: IdealDetector,
        views: IdealViews,
        images: np.ndarray,
        radius: float = np.inf,
    ) -> None:
        project(self.project_voxels, volume, grid, detector, views, images)
