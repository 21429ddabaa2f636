"""Unequal beads with their exact projections, reconstructed in this process.

Their values fall as (1 − r²/a²)², so that no sharp edge hides a small fault among its own errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.scan.stream import Stream
from tests.methods.requests import method_of

# x, y, z, radius, value
BEADS = np.array([[1, -0.5, 0.3, 12, 0.02], [7, 3, 0.5, 5, 0.02], [-3, -7, -1, 4.5, 0.01]])
VOLUME = {"shape": (5, 50, 54), "voxel_size": 0.5}
CPU = CpuBackend(1)


def circle(degrees, shape=(20, 80), **pose):
    """A pixel is 0.5 mm high and 0.4 mm wide on the axis."""
    angles = np.radians(np.asarray(degrees, float))
    views = Scanner(60.0, 120.0, (1.0, 0.8), shape).on_cylinder(angles, np.zeros(len(angles)))
    return Misalignment(**pose).applied_to(views)


def moved(views, by):
    return replace(views, source=views.source + by, centre=views.centre + by)


def projections(views, beads=BEADS):
    row, column = (np.arange(n) - (n - 1) / 2 for n in views.shape)
    rays = (views.centre - views.source)[:, None, None] + (
        views.v[:, None, None] * row[:, None, None] + views.u[:, None, None] * column[:, None]
    )
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for *centre, radius, value in beads:
        to_centre = (centre - views.source)[:, None, None]
        missed_by = np.vecdot(to_centre, to_centre) - np.vecdot(to_centre, rays) ** 2
        total = total + 16 / 15 * radius * value * np.maximum(1 - missed_by / radius**2, 0) ** 2.5
    return total.astype(np.float32)


@dataclass
class Stack:
    values: np.ndarray

    def __post_init__(self):
        self.shape, self.dtype = self.values.shape, self.values.dtype

    def read(self, index, rows, out):
        out[...] = self.values[index, rows]


def method_for(views, volume=VOLUME, usable=None, **settings):
    return method_of(views, Volume(**volume), Reconstruction(**settings), usable=usable)


def tomogram(method, frames, backend=CPU):
    return reconstruct_small(
        method, Stream(Stack(frames), Correction(), method.sampling, backend, 50)
    )


def truth(grid, beads=BEADS):
    z, y, x = grid.mesh()
    return sum(
        value * np.maximum(1 - ((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2) / radius**2, 0) ** 2
        for cx, cy, cz, radius, value in beads
    )


def errors(values, grid, beads=BEADS):
    """In parts of the large bead's peak."""
    return (values - truth(grid, beads)) / beads[0, 4]
