"""One tall object by stacked circles, by a helix and by a filled cylinder, with the same photons.

python -m scripts.benchmarks.tall_samples docs/images/tall-samples.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gbc_cli
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.phantoms.ellipsoids import Ellipsoids

VIEWS, PHOTONS = 1500, 20_000  # the second for each pixel of each view, in air
SCANNER = Scanner(100.0, 250.0, (1.03, 1.03), (176, 176))
GRID = Grid.centred((248, 120, 120), 0.515)
STEPS = np.arange(VIEWS)
SCANS = {
    "Three circles\nFDK": (STEPS * 6 * np.pi / VIEWS, 44.0 * (3 * STEPS // VIEWS - 1)),
    "A helix\nKatsevich": (STEPS * 6.8 * np.pi / VIEWS, np.linspace(-102, 102, VIEWS)),
    "A filled cylinder\nGBC": low_discrepancy(VIEWS, 100.0, 222.0),
}


def layered_core() -> Ellipsoids:
    """A rod that is longer than the scan, with dense layers and pores between them."""
    layers = [([1, -1, z], [24, 22, 1.6], 0.02) for z in np.arange(-60.0, 61, 10)]
    pores = [([13 * np.sin(z), 0, z], [2.2] * 3, -0.01) for z in np.arange(-55.0, 56, 10)]
    centres, semi_axes, values = zip(([0, 0, 0], [28, 27, 400], 0.01), *layers, *pores, strict=True)
    return Ellipsoids(
        np.array(centres, float),
        np.array(semi_axes, float),
        np.zeros(len(values)),
        np.array(values),
    )


def reconstruct(phantom: Ellipsoids, angles: np.ndarray, heights: np.ndarray) -> np.ndarray:
    views = SCANNER.on_cylinder(angles, heights)
    exact = CpuBackend(2).project_ellipsoids(phantom.as_rows(), views, 2)
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-exact))
    return gbc_cli.reconstruct_arrays(
        -np.log(counts.astype(np.float32) / PHOTONS),
        views.as_rows(),
        shape=GRID.shape,
        voxel_size=GRID.spacing[0],
        centre=(0, 0, 0),
    )


def main(path: str) -> None:
    phantom, (_, y, x) = layered_core(), GRID.mesh()
    truth, inside, middle = phantom.voxelised(GRID), np.hypot(x, y)[0] < 30, GRID.shape[1] // 2
    figure = Figure((11.5, 4.9), layout="constrained")
    axes = figure.subplots(1, 6)
    for number, (name, positions) in enumerate(SCANS.items()):
        volume = reconstruct(phantom, *positions)
        error = np.abs(volume - truth)[:, inside].mean() / truth[:, inside].mean()
        print(
            f"{' by '.join(name.splitlines())}: mean absolute error {100 * error:.1f} % of the mean"
        )
        values, errors = axes[number], axes[number + 3]
        grey = values.imshow(volume[:, middle], "gray", vmin=0, vmax=0.033, origin="lower")
        values.set_title(name)
        red = errors.imshow(
            (volume - truth)[:, middle], "RdBu_r", vmin=-0.01, vmax=0.01, origin="lower"
        )
        errors.set_title(f"{name.splitlines()[0]}\nerror {100 * error:.1f} %")
    for each in axes:
        each.set_axis_off()
    figure.colorbar(grey, ax=axes[:3], location="bottom", aspect=50, label="attenuation (1/mm)")
    figure.colorbar(
        red, ax=axes[3:], location="bottom", aspect=50, label="error (1/mm)", ticks=[-0.01, 0, 0.01]
    )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
