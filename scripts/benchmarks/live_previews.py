"""The previews of `--follow` early and late in a scan that fills a cylinder, and in a helical one.

python -m scripts.benchmarks.live_previews docs/images/live.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.grid import Grid
from gbc_cli.live.preview import LivePreview
from scripts.benchmarks.tall_samples import PHOTONS, SCANNER, SCANS, VIEWS, layered_core

SHARES = (0.05, 0.25, 1.0)
VOLUME = Grid.centred((124, 60, 60), 1.03)
TRAJECTORIES = {
    "A filled cylinder, by GBC": SCANS["A filled cylinder\nGBC"],
    "A helix, by Katsevich's method": SCANS["A helix\nKatsevich"],
}


def make_previews(angles: np.ndarray, heights: np.ndarray) -> list[np.ndarray]:
    """The preview's [z, y, x] volume after each share of the views."""
    views, backend = SCANNER.on_cylinder(angles, heights), CpuBackend(2)
    exact = backend.project_ellipsoids(layered_core().as_rows(), views, 1)
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-exact))
    images = -np.log(counts.astype(np.float32) / PHOTONS)
    maker = PreviewReconstructor.of_images(
        images, views, classify_trajectory(views), Reconstruction(), backend
    )
    preview = LivePreview(maker, VOLUME, VOLUME.size)
    return [preview.reconstruct(np.arange(VIEWS) < share * VIEWS) for share in SHARES]


def main(path: str) -> None:
    figure = Figure((11.5, 4.2), layout="constrained")
    halves = figure.subfigures(1, 2, wspace=0.06)
    for half, (name, positions) in zip(halves, TRAJECTORIES.items(), strict=True):
        half.suptitle(name)
        panels = half.subplots(1, len(SHARES))
        for panel, share, volume in zip(panels, SHARES, make_previews(*positions), strict=True):
            panel.imshow(
                volume[:, volume.shape[1] // 2], "gray", vmin=0, vmax=0.033, origin="lower"
            )
            panel.set_title(f"{100 * share:.0f} %: {share * VIEWS:.0f} views", fontsize="medium")
            panel.set_axis_off()
            if not volume.any():
                panel.text(
                    0.5, 0.5, "not reached yet", c="0.7", ha="center", transform=panel.transAxes
                )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
