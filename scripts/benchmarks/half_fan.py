"""Half-fan scans against a whole detector with half the views, on exact projections.

    python scripts/benchmarks/half_fan.py [--half-angle DEGREES] [--picture FILE]

The ring is the range of a uniform rod's mean error over rings one voxel wide, out to twice the
overlap of 5/8 of the columns. Prints Markdown.
"""

import argparse
import math
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.image import imsave

from gbc_cli import reconstruct_arrays
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.geometry.views import Views
from gbc_cli.phantoms.ellipsoids import Ellipsoids

R, PIXELS, VOXELS = 100.0, 96, 64
SCANS = {
    "Whole": (range(96), 750),
    "Left 5/8": (range(60), 1500),
    "Right 5/8": (range(36, 96), 1500),
}


def make_phantoms(radius: float) -> dict[str, Ellipsoids]:
    """Shepp-Logan, seven thin discs and an endless rod, for a field of view of that radius."""
    unit = radius / 33
    centres, ones = unit * np.array([[1.0, -2, 9 * k] for k in range(-3, 4)]), np.ones(7)
    return {
        "Shepp-Logan": Ellipsoids.shepp_logan(radius),
        "Discs": Ellipsoids(centres, unit * np.outer(ones, [27, 24, 2.2]), 0 * ones, ones),
        "Rod": Ellipsoids(centres[3:4], unit * np.array([[29.0, 28, 900]]), np.zeros(1), ones[:1]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half-angle", type=float, default=21.6)
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    angle = math.radians(arguments.half_angle)
    radius, pitch = 0.8965 * R * math.sin(angle), 2 * 2.5 * R * math.tan(angle) / PIXELS
    height = 2.2 * radius + 2 * (R + radius) * math.sin(angle)
    scanner = Scanner(R, 2.5 * R, (pitch, pitch), (PIXELS, PIXELS))
    grid, phantoms = Grid.centred([VOXELS] * 3, 2 * radius / VOXELS), make_phantoms(radius)
    field = Support((0.0, 0.0, 0.0), radius, 2 * radius)
    inside, rings = field.mask(grid), (field.distance(grid)[0] // grid.spacing[0]).astype(int)

    @cache
    def project(name: str, count: int) -> tuple[Views, np.ndarray]:
        views = scanner.on_cylinder(*low_discrepancy(count, R, height))
        return views, CpuBackend(1).project_ellipsoids(phantoms[name].as_rows(), views, 2)

    def reconstruct(name: str, columns: range, count: int, passes: int) -> np.ndarray:
        views, frames = project(name, count)
        return reconstruct_arrays(
            frames[:, :, columns.start : columns.stop],
            views.cropped(range(PIXELS), columns).as_rows(),
            shape=grid.shape,
            voxel_size=grid.spacing[0],
            centre=(0, 0, 0),
            reconstruction={"refine": {"passes": passes}},
        )

    truths, slices = {name: each.voxelised(grid) for name, each in phantoms.items()}, []
    print(f"| Detector | Views | Passes | {' | '.join(phantoms)} | Ring |\n{'|---' * 7}|")
    for passes in (0, 2):
        for scan, (columns, count) in SCANS.items():
            found = {name: reconstruct(name, columns, count, passes) for name in phantoms}
            errors = [np.abs(found[name] - truths[name])[inside].mean() for name in phantoms]
            rod = found["Rod"] - truths["Rod"]
            ring = np.ptp([rod[:, rings == number].mean() for number in range(20)])
            figures = " | ".join(f"{value:.4f}" for value in [*errors, ring])
            print(f"| {scan} | {count} | {passes} | {figures} |", flush=True)
            slices.append(np.vstack([found["Shepp-Logan"][24], found["Rod"][VOXELS // 2]]))
    if arguments.picture:
        enlarged = np.kron(np.hstack(slices), np.ones((4, 4)))
        imsave(arguments.picture, enlarged, vmin=0.97, vmax=1.05, cmap="gray")


if __name__ == "__main__":
    main()
