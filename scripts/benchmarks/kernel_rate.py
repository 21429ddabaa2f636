"""Prints the backprojector's voxel updates a second, and the most that the cores could do.

A weighted bilinear update is at least four multiply-adds, one for each pixel that it draws on.
The limit is a quarter of the rate of multiply-adds in registers, which is measured too.

    python scripts/benchmarks/kernel_rate.py THREADS
"""

import json
import sys
import time
from collections.abc import Callable

import numba
import numpy as np
from harness import RADIUS

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.scanner import Scanner

VOXELS, PIXELS, VIEWS = 256, 512, 64
# A cone of 33°, and as wide a cube as stays inside it from every side.
PITCH, WIDTH = 0.6 / PIXELS, 0.4 * RADIUS
PIXEL = 2.43 * RADIUS * PITCH


def circle(views: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(views) * 2.39996, np.zeros(views)


def update_rate(backend: CpuBackend) -> float:
    scanner = Scanner(RADIUS, 2.43 * RADIUS, (PIXEL, PIXEL), (PIXELS, PIXELS))
    poses = scanner.on_cylinder(*circle(VIEWS))
    bases = np.stack([poses.u, -poses.v, np.cross(poses.u, poses.v) / PIXEL], axis=1) / PIXEL
    views = IdealViews(
        poses.source,
        bases,
        np.full(VIEWS, RADIUS),
        np.ones(VIEWS),
        upright=True,
        weight=VoxelWeight.GBC,
    )
    detector = IdealDetector((PIXELS, PIXELS), (PITCH, PITCH), ((PIXELS - 1) / 2,) * 2)
    grid = Grid.centred([VOXELS] * 3, WIDTH / VOXELS)

    images, volume = backend.allocate_images(VIEWS, detector), backend.allocate_volume(grid.shape)
    images[:1] = 1
    for view in range(VIEWS):
        volume[...] = 0
        backend.backproject(images[:1], detector, views[view : view + 1], volume, grid)
        assert volume.min() > 0, "every update is inside the window"
    images[...] = np.random.default_rng(0).uniform(1, 2, images.shape)
    seconds = _median_seconds(lambda: backend.backproject(images, detector, views, volume, grid))
    return grid.size * VIEWS / seconds


@numba.njit(nogil=True)
def _multiply_add(rounds: int, x: np.float32) -> np.float32:
    """Ten chains, so that none waits for its last result."""
    a = simd.as_floats(simd.lane_numbers())
    b, c, d, e, f, g, h, i, j = a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, a + 7, a + 8, a + 9
    for _ in range(rounds):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    return simd.lane(a + b + c + d + e + f + g + h + i + j, rounds % simd.LANES)


def multiply_add_rate(backend: CpuBackend, threads: int) -> float:
    rounds = 50_000_000

    def on_every_thread() -> None:
        backend.for_each(lambda _: _multiply_add(rounds, np.float32(0.5)), range(threads))

    return threads * rounds * 10 * simd.LANES / _median_seconds(on_every_thread)


def _median_seconds(work: Callable[[], object]) -> float:
    work()
    times = []
    for _ in range(7):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


if __name__ == "__main__":
    threads = int(sys.argv[1])
    backend = CpuBackend(threads)
    print(json.dumps([update_rate(backend), multiply_add_rate(backend, threads) / 4]))
