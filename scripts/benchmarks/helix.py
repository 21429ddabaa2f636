"""Katsevich's method on exact projections: its errors, its noise and its speed.

python -m scripts.benchmarks.helix [errors] [rod] [noise] [speed]
"""

import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special

import gbc_cli
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry import trajectories
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.views import Views
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from scripts.benchmarks.harness import gbc, simulated_once
from scripts.benchmarks.stacked import GRID, OBJECTS, PIXEL, R

# For each pitch over R: the detector's rows, and the views at 240 a turn.
HELICES = {0.3: (28, 745), 0.6: (52, 481), 1.2: (100, 349)}
VOXEL, FROM_AXIS = GRID.spacing[0], np.hypot(*GRID.mesh()[1:])[0]


def ellipsoid(centre: list[float], semi_axes: list[float]) -> Ellipsoids:
    return Ellipsoids(np.array([centre]), np.array([semi_axes]), np.zeros(1), np.ones(1))


def scanner(rows: int) -> Scanner:
    return Scanner(R, 2.5 * R, (PIXEL, PIXEL), (rows, 88))


def helix(pitch: float, hand: int = 1) -> Views:
    rows, count = HELICES[pitch]
    path = trajectories.helix(count, hand * math.tau / 240, pitch * R / 240)
    return scanner(rows).on_cylinder(*path)


def project(phantom: Ellipsoids, views: Views) -> np.ndarray:
    return CpuBackend(2).project_ellipsoids(phantom.as_rows(), views, 2)


def reconstruct(frames: np.ndarray, views: Views, grid: Grid = GRID, **settings: Any) -> np.ndarray:
    return gbc_cli.reconstruct_arrays(
        frames,
        views.as_rows(),
        shape=grid.shape,
        voxel_size=VOXEL,
        centre=grid.centre.tolist(),
        reconstruction=settings,
    )


def errors() -> None:
    """The mean absolute error within the field of view's radius."""
    print(
        "| Pitch / R | Object | Right hand | Left hand | 3 passes | Four slices over the whole's |"
    )
    print("|---|---|---|---|---|---|")
    inside = R * math.sin(math.atan(44 * PIXEL / (2.5 * R))) >= FROM_AXIS
    for pitch in HELICES:
        for name, phantom in OBJECTS.items():
            truth, right, left = phantom.voxelised(GRID), helix(pitch), helix(pitch, -1)
            frames = project(phantom, right)
            results = (
                reconstruct(frames, right),
                reconstruct(project(phantom, left), left),
                reconstruct(frames, right, refine={"passes": 3}),
            )
            off = [np.abs(result - truth)[:, inside] for result in results]
            region = np.abs(reconstruct(frames, right, GRID.slab(38, 42)) - truth[38:42])
            ratio = region[:, inside].mean() / off[0][38:42].mean()
            cells = " | ".join(f"{each.mean():.4f}" for each in off)
            print(f"| {pitch} | {name} | {cells} | {ratio:.3f} |")


def rod() -> None:
    """A uniform rod of value 1 that is longer than the scan, five voxels clear of its surface."""
    phantom, inside = ellipsoid([1, -1, 0], [28, 28, 1e5]), FROM_AXIS < 22
    print(
        "| Pitch / R | Level | Largest range along z | Refined | Iterative |\n|---|---|---|---|---|"
    )
    for pitch in HELICES:
        views = helix(pitch)
        frames = project(phantom, views)
        direct, refined, iterated = (
            reconstruct(frames, views, **settings)[:, inside]
            for settings in ({}, {"refine": {"passes": 3}}, {"method": "iterative"})
        )
        print(
            f"| {pitch} | {direct.mean():.4f} | {np.ptp(direct, axis=0).max():.2%} | "
            f"{refined.mean():.4f} | {iterated.mean():.4f} |"
        )


def noise() -> None:
    """One detector, and the same photons through each voxel. Sharpness is that of a ball's edge."""
    same = scanner(52)
    scans = {
        "FDK, one circle": same.on_cylinder(*trajectories.helix(240, math.tau / 240, 0)),
        "GBC, a filled cylinder": same.on_cylinder(*trajectories.low_discrepancy(720, R, 1.2 * R)),
        "Katsevich, pitch 0.6 R": helix(0.6),
        "Katsevich, pitch 0.3 R": same.on_cylinder(
            *trajectories.helix(745, math.tau / 240, 0.3 * R / 240)
        ),
    }
    grid, (x, y, z) = GRID.slab(20, 44), (9.3, -6.2, 0.4)
    heights, down, across = grid.mesh()
    outside = (np.sqrt((across - x) ** 2 + (down - y) ** 2 + (heights - z) ** 2) - 8) / VOXEL
    near, rng, noises = np.abs(outside) < 3, np.random.default_rng(0), []
    print("| Scan | Noise over FDK's | Edge from 10 to 90 %, voxels |\n|---|---|---|")
    for name, views in scans.items():
        frames = project(ellipsoid([x, y, z], [8, 8, 8]), views)
        exposures = np.count_nonzero(np.abs(views.source[:, 2]) < 26 * PIXEL / 2.5)
        noisy = frames + rng.normal(0, 0.01 * math.sqrt(exposures), frames.shape)
        clean = reconstruct(frames, views, grid)
        noises.append((reconstruct(noisy, views, grid) - clean)[:, FROM_AXIS < 22].std())
        (blur,), _ = optimize.curve_fit(
            lambda r, s: special.ndtr(-r / s), outside[near], clean[near]
        )
        print(f"| {name} | {noises[-1] / noises[0]:.2f} | {2.563 * blur:.2f} |")


def speed() -> None:
    """Whole commands at 256³. On the helix, a voxel is updated only while it is in the window."""
    step, pitch = 0.375, 0.6 * R
    scans = {
        "FDK": (488, {"kind": "circle", "angle_step": 2 * step}),
        "Katsevich": (
            208,
            {"kind": "helix", "views": 1924, "angle_step": step, "height_step": pitch * step / 360},
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        configs = {}
        for name, (rows, trajectory) in scans.items():
            geometry = {
                "source_to_axis": R,
                "source_to_detector": 2.5 * R,
                "trajectory": trajectory,
            }
            config = {
                "projections": {"path": "scan.h5", "values": "line_integrals"},
                "geometry": geometry
                | {"detector": {"pixel_size": PIXEL / 4, "shape": [rows, 352]}},
                "volume": {"shape": [256] * 3, "voxel_size": VOXEL / 4},
                "output": {"path": "tomogram.h5", "preview": False},
            }
            configs[name] = simulated_once(Path(folder) / name, config)
        rounds = [
            [gbc("reconstruct --overwrite", config).seconds for config in configs.values()]
            for _ in range(3)
        ]
    fdk, katsevich = np.min(rounds, axis=0)
    print(
        f"With 480 updates a voxel, FDK takes {fdk:.2f} s and Katsevich's method "
        f"{katsevich:.2f} s, which is {katsevich / fdk:.2f} times as long."
    )


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (errors, rod, noise, speed)}
    for chosen in sys.argv[1:] or tasks:
        tasks[chosen]()
