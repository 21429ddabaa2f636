"""Print what a fixed pattern does to a scan, and the level of cores wider than the cone."""

import argparse
import logging
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

import gbc_cli
from gbc_cli.commands.phantom import open_phantom
from gbc_cli.config.loading import config_from_dict
from gbc_cli.geometry.grid import Grid

PIXELS, VOXELS, VOXEL = 160, 128, 0.1
TRAJECTORIES = {
    "circle": {"kind": "circle", "views": 600},
    "cylinder": {"kind": "low_discrepancy", "views": 600, "height": 24},
}


class Scan:
    """A long core of cement with grains, in a cone of 48°."""

    def __init__(self, folder: Path, trajectory: str, radius: float) -> None:
        random = np.random.default_rng(0)
        grains = [
            {"centre": centre.tolist(), "semi_axes": [random.uniform(0.3, 0.8)] * 3, "value": 0.04}
            for centre in random.uniform(-1, 1, (60, 3)) * [4, 0.6 * radius, 0.6 * radius]
        ]
        core = {"centre": [0, 0, 0], "semi_axes": [1e3, radius, radius], "value": 0.06}
        self.folder = folder
        self.mapping: dict[str, Any] = {
            "projections": {"path": "scan.tif", "values": "line_integrals"},
            "geometry": {
                "source_to_axis": 17.5,
                "source_to_detector": 450.5,
                "detector": {"pixel_size": 400 / PIXELS, "shape": [PIXELS, PIXELS]},
                "trajectory": TRAJECTORIES[trajectory],
            },
            "simulation": {"phantom": {"ellipsoids": [core, *grains]}},
            "volume": {"shape": [16, VOXELS, VOXELS], "voxel_size": VOXEL},
            "output": {"path": "tomogram.h5", "preview": False},
            "compute": {"device": "cpu"},
        }
        gbc_cli.simulate(config_from_dict(self.mapping, folder), overwrite=True)
        self.frames = tifffile.imread(folder / "scan.tif")

    def tomogram(self, pattern: np.ndarray | float = 0.0, **corrections: object) -> np.ndarray:
        frames = (self.frames + pattern).astype(np.float32)
        tifffile.imwrite(self.folder / "faulty.tif", frames, photometric="minisblack")
        projections = {"path": "faulty.tif", "values": "line_integrals"}
        changed = {"projections": projections, "corrections": corrections}
        gbc_cli.reconstruct(config_from_dict(self.mapping | changed, self.folder), overwrite=True)
        with h5py.File(self.folder / "tomogram.h5") as file:
            return np.asarray(file["entry/data/data"])


def within(radius: float) -> np.ndarray:
    y, x = (np.indices((VOXELS, VOXELS)) - (VOXELS - 1) / 2) * VOXEL
    return np.hypot(y, x) < radius


def rings(folder: Path) -> None:
    random, columns = np.random.default_rng(1), np.zeros(PIXELS)
    columns[[41, 58, 74, 91, 109]] = 0.05, -0.04, 0.05, -0.05, 0.04
    patterns = {
        "none": 0.0,
        "each pixel, 2 %": random.normal(0, 0.02, (PIXELS, PIXELS)),
        "each column, 1 %": random.normal(0, 0.01, PIXELS),
        "five columns, 4 to 5 %": columns,
    }
    print("| Pattern | Scan | As it is | With rings |   (r.m.s. error, in % of the core's value)")
    for trajectory in TRAJECTORIES:
        scan = Scan(folder / trajectory, trajectory, 5.6)
        clean = scan.tomogram()
        for name, pattern in patterns.items():
            errors = [
                (scan.tomogram(pattern, rings=on) - clean)[:, within(5)] for on in (False, True)
            ]
            cells = (f"{100 * np.sqrt(np.mean(error**2)) / 0.06:.1f}" for error in errors)
            print(f"| {name} | {trajectory} | {' | '.join(cells)} |", flush=True)


def cores(folder: Path) -> None:
    print("| Diameter | Scan | As measured | Continued | 10 % too large |   (level over the truth)")
    for radius in (7.5, 9, 12.5):
        for trajectory in TRAJECTORIES:
            scan = Scan(folder / f"{trajectory}-{radius}", trajectory, radius)
            config = config_from_dict(scan.mapping, scan.folder)
            grid = Grid.centred((16, VOXELS, VOXELS), VOXEL, (0, 0, 0))
            truth = open_phantom(config).voxelised(grid)[:, within(6.2)].mean()
            tomograms = (scan.tomogram(sample_diameter=d) for d in (None, 2 * radius, 2.2 * radius))
            cells = (f"{each[:, within(6.2)].mean() / truth:.3f}" for each in tomograms)
            print(f"| {2 * radius:g} mm | {trajectory} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["rings", "cores"])
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        {"rings": rings, "cores": cores}[parser.parse_args().table](Path(scratch))
