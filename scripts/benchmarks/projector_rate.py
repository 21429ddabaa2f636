"""Prints the CPU projector's rate in each direction, in voxels times views a second.

    python scripts/benchmarks/projector_rate.py [VOXELS [VIEWS [THREADS]]]

The detector has a pixel for each voxel, as seen on the axis. The default of six views is one subset
of an iterative method.
"""

import sys
import timeit
from collections.abc import Iterator

import numpy as np

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.views import Views


def geometries(voxels: int, count: int) -> Iterator[tuple[str, Views]]:
    scanner = Scanner(3.0 * voxels, 6.0 * voxels, (2.0, 2.0), (voxels, voxels))
    angles = np.arange(count) * 2.39996
    circle = scanner.on_cylinder(angles, np.zeros(count))
    yield "upright", circle
    yield "rolled by 1°", Misalignment(roll=np.radians(1)).applied_to(circle)
    yield "laminography", scanner.on_sphere(angles, np.full(count, np.radians(55)))


def best_seconds(projector: Projector) -> tuple[float, float]:
    """The least time of the projection, and of its transpose."""
    volume, images = projector.allocate_volume(), projector.allocate_images()
    volume[...] = 1
    forward = timeit.repeat(lambda: projector.forward(volume, images), number=1, repeat=5)
    transpose = timeit.repeat(lambda: projector.add_transpose(images, volume), number=1, repeat=5)
    return min(forward), min(transpose)


def main(voxels: int = 256, count: int = 6, threads: int = 2) -> None:
    backend, grid = CpuBackend(threads), Grid.centred([voxels] * 3, 1.0)
    print(f"{voxels}³ voxels, {count} views; {backend.name}")
    for name, views in geometries(voxels, count):
        seconds = best_seconds(Projector(backend, Rays.of_views(views, grid)))
        forward, transpose = (grid.size * count / each / 1e9 for each in seconds)
        print(f"{name:14} forward {forward:5.2f} × 10⁹   transpose {transpose:5.2f} × 10⁹")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
