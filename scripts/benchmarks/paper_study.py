"""Repeat the paper's simulation study at any size. Draws its figures and prints its tables.

python scripts/benchmarks/paper_study.py --size 256 --figures docs/images

At 256 the scan takes 30 GB of disk, which grows with the cube of the size.
"""

import argparse
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import matplotlib.pyplot as plt
import numpy as np
from harness import ABLATION, FULL_CORNERS, RADIUS, errors, gbc, paper_geometry, simulated_once
from scipy.ndimage import binary_erosion

from gbc_cli.geometry.grid import Grid
from gbc_cli.phantoms.ellipsoids import Ellipsoids

UNIT = 0.714 * RADIUS
SUFFICIENT_AT_819 = 9563
# The paper's 1000, 2000, ... 64,000 views, as multiples of its sufficient number.
MULTIPLES = [1000 * 2**n / SUFFICIENT_AT_819 for n in range(7)]
BRAIN_RANGE = {"vmin": 0.985, "vmax": 1.07}


def reconstructed(config: Path, settings: Mapping[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    """The tomogram, and its metrics with the time that the command took."""
    words = [f"{key}={value}" for key, value in {**settings, **FULL_CORNERS}.items()]
    seconds = gbc("reconstruct --overwrite", config, *words).seconds
    with h5py.File(config.with_name("tomogram.h5")) as file:
        return file["entry/data/data"][...], errors(config, *words) | {"seconds": seconds}


def show(panel: plt.Axes, image: np.ndarray, title: str, **window: float) -> None:
    panel.imshow(image, cmap="gray", origin="lower", **window)
    panel.set_title(title, fontsize=9)
    panel.set_axis_off()


def row(*cells: object) -> None:
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")


class Study:
    def __init__(self, size: int, folder: Path, figures: Path) -> None:
        self.size, self.folder, self.figures = size, folder, figures
        self.sufficient = round(SUFFICIENT_AT_819 * size / 819)
        self.counts = [round(multiple * self.sufficient) for multiple in MULTIPLES]
        self.config = self.simulated("phantom", paper_geometry(size, self.counts[-1]))
        grid = Grid.centred([size] * 3, 1.461 * RADIUS / size)
        self.truth = Ellipsoids.shepp_logan(UNIT).voxelised(grid)
        # The slice through the ventricles, and the line in it through the three small tumours.
        self.z, self.y = (np.abs(grid.axis(0) - at * UNIT).argmin() for at in (-0.25, -0.65))
        self.x = grid.axis(2) / UNIT

    def simulated(self, name: str, mapping: Mapping[str, Any]) -> Path:
        return simulated_once(self.folder / f"{name}-{self.size}", mapping)

    def save(self, figure: plt.Figure, name: str) -> None:
        figure.savefig(self.figures / f"paper-{name}.png", dpi=100)

    def ablation(self) -> None:
        brain = binary_erosion(np.isclose(self.truth, 1.02), iterations=3)
        figure, panels = plt.subplots(2, 5, figsize=(12, 5.2), layout="constrained")
        row("Regularisations", "err_1", "err_inf", "brain mean", "brain s.d.")
        for (above, below), (step, settings) in zip(panels.T, ABLATION.items(), strict=True):
            views = {"projections.views.stop": self.sufficient}
            tomogram, metrics = reconstructed(self.config, settings | views)
            mean, deviation = float(tomogram[brain].mean()), float(tomogram[brain].std())
            row(step, metrics["err_1"], metrics["err_inf"], f"{mean:.4f}", deviation)
            show(above, tomogram[self.z], step, vmin=mean - 0.06, vmax=mean + 0.06)
            show(below, tomogram[:, self.size // 2], "", vmin=mean - 0.06, vmax=mean + 0.06)
        self.save(figure, "ablation")

    def number_of_views(self) -> None:
        slices, results = [], []
        row("Views", "Of sufficient", "err_1", "err_inf", "err_dc", "Seconds")
        for count, multiple in zip(self.counts, MULTIPLES, strict=True):
            tomogram, metrics = reconstructed(self.config, {"projections.views.stop": count})
            slices.append(tomogram[self.z].copy())
            results.append([metrics[name] for name in ("err_1", "err_inf", "err_dc", "seconds")])
            row(count, multiple, *results[-1])
        self.draw_errors(np.array(results))
        self.draw_slices(slices)
        self.draw_profiles([image[self.y] for image in slices])

    def draw_errors(self, results: np.ndarray) -> None:
        power, offset = np.polyfit(np.log(self.counts), np.log(results[:, 0]), 1)
        print(f"err_1 = {np.exp(offset):.3g} m^{power:.3f}")
        figure, (error, time) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
        error.loglog(self.counts, results[:, :3], "o-", label=["err_1", "err_inf", "err_dc"])
        law = np.exp(offset) * np.power(self.counts, power)
        error.loglog(self.counts, law, "k--", linewidth=1, label=f"∝ $m^{{{power:.2f}}}$")
        time.loglog(self.counts, results[:, 3], "o-")
        for panel, label in ((error, "error"), (time, "whole command, s")):
            panel.axvline(self.sufficient, color="grey", linestyle=":", label="sufficient")
            panel.set(xlabel="views, m", ylabel=label)
        error.legend(fontsize=8, ncols=2)
        self.save(figure, "errors")

    def draw_slices(self, slices: list[np.ndarray]) -> None:
        figure, panels = plt.subplots(2, 8, figsize=(14, 3.9), layout="constrained")
        titles = [*(f"{count} views" for count in self.counts), "truth"]
        images = [*slices, self.truth[self.z]]
        for (above, below), image, title in zip(panels.T, images, titles, strict=True):
            show(above, image, title, **BRAIN_RANGE)
            show(below, image, "", vmin=-0.2, vmax=2)
        self.save(figure, "slices")

    def draw_profiles(self, profiles: list[np.ndarray]) -> None:
        figure, panels = plt.subplots(7, sharex=True, figsize=(9, 7), layout="constrained")
        truth = self.truth[self.z, self.y]
        for panel, profile, count in zip(panels, profiles, self.counts, strict=True):
            panel.plot(self.x, truth, "k", linewidth=0.8)
            panel.fill_between(self.x, truth, profile, color="tab:red", alpha=0.6, linewidth=0.5)
            panel.set(xlim=(-0.5, 0.5), ylim=tuple(BRAIN_RANGE.values()), ylabel=f"{count}")
        panels[-1].set_xlabel("x, in the phantom's units")
        figure.supylabel("attenuation, for each number of views")
        self.save(figure, "profiles")

    def long_core(self) -> None:
        """In the paper's experimental geometry: a rod with beads, far longer than the scan."""
        rng, voxel, pixels = np.random.default_rng(0), 14.5 / self.size, self.size * 1456 // 1305
        beads = [
            {"centre": [z, *rng.uniform(-3.2, 3.2, 2).tolist()], "semi_axes": [1.2] * 3}
            | {"value": float(rng.uniform(-0.03, 0.05))}
            for z in range(-40, 41, 2)
        ]
        rod = {"semi_axes": [2000, 6.3, 6.3], "value": 0.1}
        mapping = paper_geometry(self.size, 0) | {
            "geometry": {
                "source_to_axis": 17.5,
                "source_to_detector": 450.5,
                "detector": {"pixel_size": 405 / pixels, "shape": [pixels, pixels]},
                "trajectory": {"kind": "helix", "height": 49.0},
            },
            "simulation": {"phantom": {"ellipsoids": [rod, *beads]}},
            "volume": {"shape": [round(28 / voxel), self.size, self.size], "voxel_size": voxel},
        }
        tomogram, metrics = reconstructed(self.simulated("core", mapping), {})
        grid = Grid.centred(tomogram.shape, voxel)
        ring = np.abs(np.hypot(*np.ix_(grid.axis(1), grid.axis(2))) - 5.85) < 0.15
        bias = 100 * (tomogram[:, ring].mean(axis=1) / rod["value"] - 1)
        print(f"long core: err_1 {metrics['support']['err_1']:.3g} /mm in the support;", end=" ")
        print(f"the rod's value is off by {bias.min():+.2f} to {bias.max():+.2f} % along it")

        figure, (picture, plot) = plt.subplots(2, figsize=(8, 6), height_ratios=[2.2, 1])
        picture.imshow(tomogram[:, self.size // 2].T, cmap="gray", vmin=0, vmax=0.16, aspect="auto")
        picture.set_axis_off()
        plot.plot(grid.axis(0), bias)
        plot.set(xlabel="z, mm", ylabel="error of the rod, %", xlim=(grid.lower[0], grid.upper[0]))
        figure.set_layout_engine("constrained")
        self.save(figure, "core")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="voxels a side; the paper has 819")
    parser.add_argument("--figures", type=Path, default=Path())
    parser.add_argument("--folder", type=Path, help="keeps the scans for another run")
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary:
        study = Study(options.size, options.folder or Path(temporary), options.figures)
        study.ablation()
        study.number_of_views()
        study.long_core()


if __name__ == "__main__":
    main()
