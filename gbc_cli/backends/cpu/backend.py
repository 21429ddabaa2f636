"""The CPU back end. Its volumes and images are contiguous along z, as its kernels need."""

import threading
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from gbc_cli.backends.base import Item, Preparation
from gbc_cli.backends.cpu import project, projectors, simd
from gbc_cli.backends.cpu.backproject import backproject
from gbc_cli.backends.cpu.convolve import convolve_rows
from gbc_cli.backends.cpu.lines import guarded_lines
from gbc_cli.backends.cpu.prepare import Preparer
from gbc_cli.backends.cpu.rectify import sum_bins
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.backends.host import HostArrays
from gbc_cli.backends.rays import stays_near_level
from gbc_cli.backends.reference.project import project as project_any_rays
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.support import Support


class CpuBackend(HostArrays):
    def __init__(self, threads: int) -> None:
        self.workers = threads
        self.threads = Threads(threads)
        self.name = f"CPU, {threads} thread{'s' * (threads > 1)}, {simd.LANES} lanes"
        self.name += f" ({simd.INSTRUCTIONS})" * bool(simd.INSTRUCTIONS)
        self.project_ellipsoids = partial(projectors.project_ellipsoids, self.threads)
        self.project_voxels = partial(projectors.project_voxels, self.threads)
        self.convolve_rows = partial(convolve_rows, self.threads)
        self._local = threading.local()

    def for_each(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        self.threads.share(function, list(items))

    def allocate_volume(self, shape: Shape) -> np.ndarray:
        nz, ny, nx = shape
        return guarded_lines(ny, nx, nz, guard=0).transpose(2, 0, 1)

    def allocate_bordered_volume(self, shape: Shape) -> np.ndarray:
        nz, ny, nx = shape
        return guarded_lines(ny + 2, nx, nz, border=1)[1:-1].transpose(2, 0, 1)

    def allocate_images(self, count: int, detector: IdealDetector) -> np.ndarray:
        rows, columns = detector.shape
        return guarded_lines(count, columns, rows, border=2).transpose(0, 2, 1)

    def prepare(
        self, frames: np.ndarray, views: np.ndarray, preparation: Preparation, images: np.ndarray
    ) -> int:
        repaired = [0] * len(frames)

        def prepare_one(n: int) -> None:
            preparer = getattr(self._local, "preparer", None)
            if preparer is None or preparer.preparation is not preparation:
                preparer = self._local.preparer = Preparer(preparation)
            repaired[n] = preparer(frames[n], int(views[n]), images[n].T)

        self.for_each(prepare_one, range(len(frames)))
        return sum(repaired)

    def bin_images(self, images: np.ndarray, by: int, shrunk: np.ndarray) -> None:
        self.for_each(
            lambda n: sum_bins(images[n].T, (by, by), False, shrunk[n].T), range(len(images))
        )

    def backproject(
        self,
        images: np.ndarray,
        detector: IdealDetector,
        views: IdealViews,
        volume: np.ndarray,
        grid: Grid,
        needed: Support | None = None,
    ) -> None:
        lines, columns = images.transpose(0, 2, 1), volume.transpose(1, 2, 0)
        backproject(self.threads, lines, detector, views, columns, grid, needed)

    def project(
        self,
        volume: np.ndarray,
        grid: Grid,
        detector: IdealDetector,
        views: IdealViews,
        images: np.ndarray,
        radius: float = np.inf,
    ) -> None:
        if stays_near_level(grid, detector, views):
            lines, columns = images.transpose(0, 2, 1), volume.transpose(1, 2, 0)
            project.project(self.threads, columns, grid, detector, views, lines, radius)
            return
        march = self.project_voxels
        if not views.upright:
            x, y, z = (views.source[0] + views.radius[0] * views.basis[0, 2]).tolist()
            march = partial(march, centre=(x, y, z), radius=radius)
        project_any_rays(march, volume, grid, detector, views, images)
