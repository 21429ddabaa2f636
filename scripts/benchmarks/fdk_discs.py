"""A stack of discs in a wide cone, by FDK from a circle and by GBC from a cylinder.

    python scripts/benchmarks/fdk_discs.py docs/images/circle-and-cylinder.png

Both scans have the same detector, number of views and photons a pixel. Prints Markdown.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from harness import gbc, write_config
from matplotlib.figure import Figure

from gbc_cli.geometry.grid import Grid
from gbc_cli.phantoms.ellipsoids import Ellipsoids

WIDTH, HEIGHT, VALUE = 84.0, 54.0, 0.02
HEIGHTS, SEMI_AXES = np.linspace(-24, 24, 7), [2.4, 34.0, 34.0]  # z, y, x
TRAJECTORIES = {"FDK, circle": "circle", "GBC, cylinder": "low_discrepancy"}


def scan(kind: str, grid: Grid, views: int) -> dict[str, Any]:
    pixels = 2 * grid.shape[2]
    discs = [
        {"centre": [z, 0, 0], "semi_axes": SEMI_AXES, "value": VALUE} for z in HEIGHTS.tolist()
    ]
    return {
        "projections": {"path": "scan.h5", "values": "counts"},
        "geometry": {
            "source_to_axis": 100,
            "source_to_detector": 250,
            "detector": {"pixel_size": 300 / pixels, "shape": [pixels, pixels]},
            "trajectory": {"kind": kind, "views": views},
        },
        "simulation": {"phantom": {"ellipsoids": discs}, "photons": 20000, "rays": 2},
        "volume": {"shape": list(grid.shape), "voxel_size": grid.spacing[0]},
        "output": {"path": "tomogram.h5", "preview": False},
    }


def reconstructed(config: dict[str, Any]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = write_config(Path(folder), config)
        gbc("simulate", path)
        gbc("reconstruct", path)
        with h5py.File(path.with_name("tomogram.h5")) as file:
            return np.asarray(file["entry/data/data"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--size", type=int, default=112)
    parser.add_argument("--views", type=int, default=1200)
    arguments = parser.parse_args()
    size = arguments.size
    grid = Grid.centred([round(size * HEIGHT / WIDTH), size, size], WIDTH / size)
    count, extent = len(HEIGHTS), np.array([-WIDTH, WIDTH, -HEIGHT, HEIGHT]) / 2
    centres, semi_axes = np.outer(HEIGHTS, [0, 0, 1]), np.tile(SEMI_AXES[::-1], (count, 1))
    truth = Ellipsoids(centres, semi_axes, np.zeros(count), np.full(count, VALUE)).voxelised(grid)
    z, y, x = np.broadcast_arrays(*grid.mesh())
    stack = np.hypot(y, x) < 38
    parts = [stack, stack & (np.abs(z) < 4), stack & (np.abs(z) > 20)]

    figure = Figure(figsize=(12, 3.4), layout="constrained")
    *panels, profile = figure.subplots(1, 4, width_ratios=[1, 1, 1, 0.8], sharey=True)
    print("| err_1, 1/mm | Whole stack | Middle disc | End discs |\n|---|---|---|---|")
    for panel, (name, kind) in zip(panels, [("Truth", ""), *TRAJECTORIES.items()], strict=True):
        volume = reconstructed(scan(kind, grid, arguments.views)) if kind else truth
        errors = [np.abs(volume - truth)[part].mean() for part in parts]
        if kind:
            print(f"| {name} | " + " | ".join(f"{error:.5f}" for error in errors) + " |")
        window = {"vmin": -0.2 * VALUE, "vmax": 1.2 * VALUE, "cmap": "gray", "origin": "lower"}
        panel.imshow(volume[:, size // 2], extent=extent, **window)
        panel.set(title=name + f"\nerr_1 {errors[0]:.5f} /mm" * bool(kind), xlabel="x, mm")
        middle = slice(size // 2 - 2, size // 2 + 2)
        style = {"linewidth": 1} if kind else {"color": "0.8", "linewidth": 3}
        profile.plot(volume[:, middle, middle].mean((1, 2)), grid.axis(0), label=name, **style)
    panels[0].set_ylabel("z, mm")
    profile.set(title="Along the axis", xlabel="1/mm", ylim=extent[2:])
    profile.set_box_aspect(HEIGHT / WIDTH / 0.8)
    figure.legend(loc="outside lower right", ncols=3, frameon=False)
    figure.savefig(arguments.picture, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
