"""Scans held in memory, with line integrals in closed form."""

import numpy as np

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.cpu.correct import correct
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.calibration.flats import read_rows
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.io.frames import Selection
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.scan.base import Scan
from gbc_cli.scan.stream import Stream
from tests.methods.requests import method_of

RADIUS = 20.0


class Stack:
    def __init__(self, frames):
        self.frames = frames.astype(np.float32) if frames.dtype == float else frames
        self.shape, self.dtype = frames.shape, self.frames.dtype

    def read(self, index, rows, out):
        out[...] = self.frames[index, rows]

    def close(self):
        pass


def trajectory(count, shape, width, *, arc=360, height=None, sideways=False, **pose):
    """A circle or, with a height, a filled cylinder. The detector is `width` wide on the axis."""
    scanner = Scanner(RADIUS, 2 * RADIUS, (2 * width / shape[1],) * 2, shape)
    steps = np.arange(count)
    if height:
        views = scanner.on_cylinder(steps * 2.39996, ((steps + 0.5) / count - 0.5) * height)
    else:
        views = scanner.on_cylinder(np.radians(arc) * steps / count, 0.0 * steps)
    views = Misalignment(**pose).applied_to(views)
    return views.transposed() if sideways else views


def integrals(views, rods=(), balls=()):
    """Of endless centred rods (radius, value) and balls (x, y, z, radius, value)."""
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in views.shape)
    source, centre, u, v = (
        each.astype(np.float32)[:, None, None]
        for each in (views.source, views.centre, views.u, views.v)
    )
    rays = centre - source + columns[:, None] * u + rows[:, None, None] * v
    x, y, z = np.moveaxis(rays / np.sqrt(np.vecdot(rays, rays))[..., None], -1, 0).astype("f4")
    total, level = np.zeros(x.shape, np.float32), np.hypot(x, y)
    passing = (source[..., 0] * y - source[..., 1] * x) / level
    for radius, value in rods:
        total += 2 * value * np.sqrt(np.maximum(radius**2 - passing**2, 0)) / level
    for *middle, radius, value in balls:
        a, b, c = np.moveaxis(np.float32(middle) - source, -1, 0)
        missed = a * a + b * b + c * c - (a * x + b * y + c * z) ** 2
        total += 2 * value * np.sqrt(np.maximum(radius**2 - missed, 0))
    return total


def scan_of(views, frames, values="line_integrals", **more):
    given = dict.fromkeys(["flats", "flats_after", "darks", "open_beam"])
    given |= {key: Stack(it) if np.ndim(it) == 3 else it for key, it in more.items()}
    numbers = np.arange(len(frames))
    stored = {"frames": Selection(Stack(frames)), "values": values, "dark_level": 0.0}
    return Scan(
        views=views,
        trajectory=classify_trajectory(views),
        numbers=numbers,
        count=len(frames),
        files=(),
        **stored,
        **given,
    )


def corrected(scan, **settings):
    """The calibration, and the line integrals that it gives."""
    calibration = calibrate(scan, Corrections(**settings))
    return calibration, line_integrals(scan, calibration)


def line_integrals(scan, calibration):
    out = np.empty(scan.frames.shape, np.float32)
    for view, image in enumerate(out):
        correct(read_rows(scan.frames, view), calibration.correction, view, slice(None), image)
    return out


def reconstructed(scan, volume, reconstruction=None, backend=None, binning=1, **corrections):
    """The method and its tomogram."""
    settings, corrections = Reconstruction(**reconstruction or {}), Corrections(**corrections)
    diameter, correction = corrections.sample_diameter, calibrate(scan, corrections).correction
    method = method_of(
        scan.views, Volume(**volume), settings, sample_diameter=diameter, binning=binning
    )
    stream = Stream(scan.frames, correction, method.sampling, backend or CpuBackend(1), 64)
    return method, reconstruct_small(method, stream)
