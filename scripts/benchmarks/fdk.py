"""FDK against RTK's, on exact projections of unequal beads. Prints Markdown.

    python scripts/benchmarks/fdk.py accuracy --rtk PYTHON
    python scripts/benchmarks/fdk.py speed --rtk PYTHON

PYTHON is an interpreter that has `itk-rtk`.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from harness import gbc, write_config

from gbc_cli.geometry.grid import Grid
from gbc_cli.phantoms.ellipsoids import Ellipsoids

SOURCE_TO_AXIS, SOURCE_TO_DETECTOR, DETECTOR, BOX = 100.0, 250.0, 120.0, 44.0
# x, y, z, radius and value.
BEADS = np.array(
    [[9, 4, 0.5, 7, 0.02], [-10, 7, -1, 4.5, 0.035], [-3, -13, 1, 3, 0.05], [0, -3, 0, 2, 0.01]]
)
# The arc in degrees, and the share of the detector's columns that is kept.
SCANS = {
    "a full turn": (360, 1.0),
    "395°": (395, 1.0),
    "a short scan of 210°": (210, 1.0),
    "an offset detector": (360, 0.625),
}


def simulated(
    folder: Path, shape: list[int], pixels: int, step: float, arc: float = 360, kept: float = 1.0
) -> tuple[Path, dict[str, Any]]:
    """The config, and the same problem for RTK."""
    pixel, voxel, columns = DETECTOR / pixels, BOX / shape[2], round(kept * pixels)
    angles = np.radians(step * np.arange(round(arc / step)))
    beads = [
        {"centre": [z, y, x], "semi_axes": [radius] * 3, "value": value}
        for x, y, z, radius, value in BEADS.tolist()
    ]
    config = {
        "projections": {"path": "scan.h5", "values": "line_integrals"},
        "geometry": {
            "source_to_axis": SOURCE_TO_AXIS,
            "source_to_detector": SOURCE_TO_DETECTOR,
            "detector": {
                "pixel_size": pixel,
                "shape": [pixels, columns],
                "offset": {"horizontal": (pixels - columns) / 2 * pixel},
            },
            "trajectory": {"kind": "circle", "angle_step": step, "views": len(angles)},
        },
        "simulation": {"phantom": {"ellipsoids": beads}},
        "volume": {"shape": shape, "voxel_size": voxel},
        "output": {"path": "tomogram.h5"},
    }
    gbc("simulate --overwrite", path := write_config(folder, config))
    problem = {"source_to_axis": SOURCE_TO_AXIS, "source_to_detector": SOURCE_TO_DETECTOR}
    return path, problem | {
        "frames": stored(folder / "scan.h5"),
        "angles": angles,
        "heights": 0 * angles,
        "pixel": pixel,
        "voxel": voxel,
        "shape": shape,
    }


def stored(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        return np.asarray(file["entry/data/data"])


def by_rtk(python: str, folder: Path, problem: dict[str, Any]) -> tuple[float, np.ndarray]:
    np.savez(folder / "problem.npz", **problem)
    script = Path(__file__).with_name("rtk_baseline.py")
    report = subprocess.check_output([python, script, "fdk", folder / "problem.npz"])
    return json.loads(report)["seconds"], np.load(folder / "problem.npy")


def err_1(volume: np.ndarray) -> float:
    """Within the inscribed cylinder, of the eight slices about the mid-plane."""
    grid = Grid.centred((8, *volume.shape[1:]), BOX / volume.shape[2])
    beads = Ellipsoids(BEADS[:, :3], BEADS[:, [3, 3, 3]], np.zeros(len(BEADS)), BEADS[:, 4])
    middle = volume[len(volume) // 2 - 4 :][:8]
    inside = np.hypot(*grid.mesh()[1:])[0] < BOX / 2
    return float(np.abs(middle - beads.voxelised(grid))[:, inside].mean())


def accuracy(folder: Path, arguments: argparse.Namespace) -> None:
    size = arguments.size or 96
    pixels = round(size * arguments.pixels)
    print("| Scan | err_1, 1/mm | RTK's | Ratio |\n|---|---|---|---|")
    theirs = {}
    for name, (arc, kept) in SCANS.items():
        config, problem = simulated(folder, [8, size, size], pixels, 128 / size, arc, kept)
        gbc("reconstruct --overwrite", config)
        ours = err_1(stored(folder / "tomogram.h5"))
        if arc >= 360 and kept == 1:
            theirs[name] = err_1(by_rtk(arguments.rtk, folder, problem)[1])
        baseline = theirs.get(name, theirs["a full turn"])
        shown = f"{baseline:.2e}" if name in theirs else "its full turn"
        print(f"| {name} | {ours:.2e} | {shown} | {ours / baseline:.2f} |")


def speed(folder: Path, arguments: argparse.Namespace) -> None:
    size = arguments.size or 256
    config, problem = simulated(folder, [size] * 3, round(size * arguments.pixels), 128 / size)
    settings = "compute.device=cpu", "compute.threads=2"
    ours = min(gbc("reconstruct --overwrite", config, *settings).seconds for _ in range(3))
    views, pixels, _ = problem["frames"].shape
    for key in ("frames", "angles", "heights"):
        problem[key] = problem[key][:: arguments.every]
    theirs = by_rtk(arguments.rtk, folder, problem)[0] * views / len(problem["angles"])
    print(
        f"{size}³ from {views} views of {pixels}², on two threads: the whole command takes "
        f"{ours:.2f} s, and RTK's FDK filter {theirs:.1f} s (timed on {len(problem['angles'])} "
        f"views), which is {theirs / ours:.1f} times as long."
    )


def main() -> None:
    tasks = {"accuracy": accuracy, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--rtk", required=True, metavar="PYTHON")
    parser.add_argument("--size", type=int, help="voxels a side")
    parser.add_argument("--pixels", type=float, default=1.5, help="a side, for each voxel")
    parser.add_argument("--every", type=int, default=1, help="time RTK on every n-th view")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tasks[arguments.task](Path(folder), arguments)


if __name__ == "__main__":
    main()
