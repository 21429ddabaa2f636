"""Scans of rods and of grains in cement, with photon noise, as files and a config."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbc_cli import reconstruct
from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.schema import Config
from gbc_cli.geometry import trajectories
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.views import Views

TO_AXIS, TO_DETECTOR, WIDTH = 17.5, 450.5, 401.0  # mm, which is a cone of 48°


def scan_views(kind: str, count: int, shape: tuple[int, int], height: float = 32) -> Views:
    """Of a "helix" that fills a cylinder, an "ordinary helix", a "sphere", "circle" or "short"."""
    scanner = Scanner(TO_AXIS, TO_DETECTOR, (WIDTH / shape[1],) * 2, shape)
    if kind == "sphere":
        return scanner.on_sphere(*trajectories.even_sphere(count))
    if kind == "helix":
        turn = trajectories.even_angle_step(TO_AXIS, height / count)
        return scanner.on_cylinder(*trajectories.helix(count, turn, height / count))
    if kind == "ordinary helix":
        return scanner.on_cylinder(*trajectories.helix(count, 2 * math.tau / count, height / count))
    arc = {"circle": math.tau, "short": math.radians(240)}[kind]
    return scanner.on_cylinder(np.arange(count) * arc / count, np.zeros(count))


def rod(views: Views, radius: float, length: float, x: float = 0, y: float = 0) -> np.ndarray:
    """The exact chords of an upright cylinder."""
    chords = np.empty((len(views), *views.shape), np.float32)
    rows, columns = np.indices(views.shape, np.float32)
    ways = np.stack([views.position(0, 0) - views.source, views.v, views.u], 2).astype(np.float32)
    for image, (sx, sy, sz), way in zip(chords, views.source - [x, y, 0], ways, strict=True):
        dx, dy, dz = (first + down * rows + along * columns + 1e-9 for first, down, along in way)
        level = dx**2 + dy**2
        middle = -(sx * dx + sy * dy) / level
        half = np.sqrt(np.maximum(radius**2 * level - (sx * dy - sy * dx) ** 2, 0)) / level
        ends = (-length / 2 - sz) / dz, (length / 2 - sz) / dz
        inside = np.minimum(middle + half, np.maximum(*ends))
        inside -= np.maximum(middle - half, np.minimum(*ends))
        image[...] = np.maximum(inside, 0) * np.sqrt(level + dz**2)
    return chords


def two_energies(integrals: np.ndarray) -> np.ndarray:
    return np.asarray(-np.log((np.exp(-1.7 * integrals) + np.exp(-0.3 * integrals)) / 2))


def measured(integrals: np.ndarray, photons: float) -> np.ndarray:
    counts = np.random.default_rng(1).poisson(photons * np.exp(-integrals))
    return np.asarray(np.log(photons / np.maximum(counts, 0.5), dtype=np.float32))


def shape_error(found: np.ndarray, truth: np.ndarray) -> float:
    """What the best overall scale leaves, over the mean."""
    scaled = found * (np.vdot(found, truth) / np.vdot(found, found))
    return float(np.sqrt(np.mean((scaled - truth) ** 2)) / truth.mean())


@dataclass(frozen=True)
class Stored:
    """A scan in a folder. It bears no mark of `gbc simulate`, so it counts as measured."""

    folder: Path
    views: Views
    integrals: np.ndarray

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        np.savetxt(self.folder / "scan.geom", self.views.as_rows())
        with h5py.File(self.folder / "scan.h5", "w") as file:
            file["frames"] = self.integrals.astype(np.float32)

    def config(self, **sections: Any) -> Config:
        mapping = {
            "projections": {"path": "scan.h5", "dataset": "frames", "values": "line_integrals"},
            "geometry": {"vectors": "scan.geom"},
            "output": {"path": "tomogram.h5", "preview": False},
        }
        return config_from_dict(mapping | sections, self.folder)

    def tomogram(self, **sections: Any) -> np.ndarray:
        with h5py.File(reconstruct(self.config(**sections), overwrite=True).path) as file:
            return np.asarray(file["entry/data/data"])
