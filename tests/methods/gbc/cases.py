"""Scans in any cone, which GBC reconstructs in memory and in any slabs."""

import math
from types import SimpleNamespace

import numpy as np

from gbc_cli.backends.base import Preparation
from gbc_cli.backends.correction import Correction
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import even_sphere, low_discrepancy
from gbc_cli.methods.gbc.method import Gbc
from gbc_cli.methods.stages import Batch
from gbc_cli.phantoms.ellipsoids import Ellipsoids

CPU = CpuBackend(2)
R = 100.0


def scan(count, pixels, cone=90.0, *, sphere=False):
    """The views, and the radius of their field. The support is about as tall as it is wide."""
    half = math.radians(cone / 2)
    pitch, field = 2 * 243 * math.tan(half) / pixels, R * math.sin(half)
    scanner = Scanner(R, 243.0, (pitch, pitch), (pixels, pixels))
    if sphere:
        return scanner.on_sphere(*even_sphere(count)), field
    height = 2 * field + 2 * (R + field) * math.sin(half)
    return scanner.on_cylinder(*low_discrepancy(count, R, height)), field


def body(radius):
    """Mostly of value 1, and reaching almost to that radius along x."""
    centres = np.array([[0, 0, 0], [0.3, 0.1, 0.2], [0.7, -0.1, 0.1]])
    semi_axes = np.array([[0.97, 0.8, 0.9], [0.2, 0.3, 0.2], [0.1, 0.1, 0.2]])
    angles, values = np.array([0.1, 0, 0]), np.array([1, 0.5, -1])
    return Ellipsoids(centres * radius, semi_axes * radius, angles, values)


def prepared(problem, frames):
    images = CPU.allocate_images(len(frames), problem.detector)
    preparation = Preparation(Correction(), problem.rectification, problem.weights)
    CPU.prepare(frames, np.arange(len(frames)), preparation, images)
    return images


def summed(total, images):
    total.add(Batch.of_whole_images(np.arange(len(images)), images))
    return total


def finished(method, total):
    return method.finish_global(CPU, [CPU.download(volume) for volume in total.volumes])


def surroundings(problem, images):
    method = Gbc(problem)
    return finished(method, summed(method.start_global(CPU), images))


def task_for(slices, images, outer, afterwards=lambda accumulator: None):
    def accumulate(accumulator, views, rows):
        afterwards(summed(accumulator, images))

    return SimpleNamespace(slices=slices, backend=CPU, global_result=outer, accumulate=accumulate)


def reconstructed(problem, images, outer=None, slabs=None):
    outer = outer or surroundings(problem, images)
    tasks = (task_for(each, images, outer) for each in slabs or [range(problem.grid.shape[0])])
    return np.concatenate([Gbc(problem).reconstruct_slab(task) for task in tasks])
