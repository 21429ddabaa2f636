"""The error of three stacked circles beside that of one tall circle, on exact projections.

python -m scripts.benchmarks.stacked
"""

import numpy as np

import gbc_cli
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.phantoms.ellipsoids import Ellipsoids

R = 100.0
GRID = Grid.centred((64, 64, 64), 0.66 * R / 64)
PIXEL = 2.5 * 0.8 * GRID.spacing[0]
DISCS = Ellipsoids(
    centres=R * np.array([[0.01, -0.02, 0.09 * k] for k in range(-3, 4)]),
    semi_axes=R * np.tile([0.27, 0.24, 0.022], (7, 1)),
    angles=np.zeros(7),
    values=np.ones(7),
)
OBJECTS = {"Shepp-Logan": Ellipsoids.shepp_logan(0.33 * R), "discs": DISCS}
CASES = {
    "one circle": (124, [0.0], {}),
    "three circles": (60, [-0.24, 0.0, 0.24], {}),
    "and 5 passes with total variation": (
        60,
        [-0.24, 0.0, 0.24],
        {"passes": 5, "total_variation": 1},
    ),
}


def error(phantom: Ellipsoids, rows: int, heights: list[float], refine: dict[str, int]) -> float:
    """The mean absolute error within the field of view's radius."""
    angles = np.tile(np.radians(np.arange(0, 360, 2)), len(heights))
    scanner = Scanner(R, 2.5 * R, (PIXEL, PIXEL), (rows, 88))
    views = scanner.on_cylinder(angles, R * np.repeat(heights, 180))
    found = gbc_cli.reconstruct_arrays(
        CpuBackend(2).project_ellipsoids(phantom.as_rows(), views, 2),
        views.as_rows(),
        shape=GRID.shape,
        voxel_size=GRID.spacing[0],
        centre=(0, 0, 0),
        reconstruction={"refine": refine},
    )
    _, y, x = GRID.mesh()
    inside = np.hypot(x, y)[0] <= R * np.sin(np.arctan(44 * PIXEL / (2.5 * R)))
    return float(np.abs(found - phantom.voxelised(GRID))[:, inside].mean())


if __name__ == "__main__":
    for name, case in CASES.items():
        errors = (f"{title} {error(phantom, *case):.4f}" for title, phantom in OBJECTS.items())
        print(f"{name}: {', '.join(errors)}")
