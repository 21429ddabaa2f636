"""A tomogram beside its reference: slices, difference, line profile and histogram."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gbc_cli.figures.slices import MidPlanes, plane_axes, printable
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.text.units import MEBIBYTE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
FIGURE_MEMORY = 80 * MEBIBYTE

_MOST_SAMPLES = 500_000
_MOST_PIXELS_PER_SIDE = 600
_TOMOGRAM_COLOUR, _REFERENCE_COLOUR = "#d1495b", "#30343f"
_FAINT = 0.05  # of the range of values: features that a window on all of it would hide
_VALUES = "attenuation (1/mm)"


class Excerpts:
    """As much of a volume as the figure needs, gathered as its slices go by."""

    def __init__(self, shape: Shape) -> None:
        self.planes = MidPlanes(shape)
        self.samples: list[np.ndarray] = []
        self._stride = math.ceil(math.prod(shape) / _MOST_SAMPLES)
        while math.gcd(self._stride, shape[2]) > 1:  # or it would visit only some columns
            self._stride += 1

    def add(self, index: int, image: np.ndarray) -> None:
        self.planes.add(index, image)
        sample = image.flat[-index * image.size % self._stride :: self._stride]
        self.samples.append(sample[np.isfinite(sample)])


def draw_comparison(
    path: Path, tomogram: Excerpts, reference: Excerpts, grid: Grid | None, title: str
) -> None:
    """Draw a tomogram beside its reference. Without a grid, positions are in voxels."""
    from matplotlib.figure import Figure

    unit = "mm" if grid else "voxels"
    if grid is None:
        (ny, nx), nz = tomogram.planes.images[0].shape, len(tomogram.planes.images[1])
        grid = Grid((nz, ny, nx), (1, 1, 1), (0, 0, 0))

    # Inches. The slices of a tall volume are narrow.
    slices_width = 9.7 if grid.shape[0] < 1.4 * max(grid.shape[1:]) else 6.7
    figure = Figure(figsize=(slices_width + 4.3, 9), dpi=100, layout="constrained")
    figure.suptitle(printable_lines(title), parse_math=False)
    halves = figure.add_gridspec(1, 2, width_ratios=(slices_width, 4.3))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _draw_slices(left, tomogram.planes, reference.planes, grid, unit)
    across, along, histogram = right.subplots(3)
    for axes, axis in ((across, 2), (along, 0)):
        _draw_profile(axes, axis, tomogram.planes, reference.planes, grid, unit)
    _draw_histogram(histogram, tomogram, reference)
    for axes in (across, along, histogram):
        axes.spines[["top", "right"]].set_visible(False)
    histogram.legend(frameon=False, loc="upper center", ncols=2)
    figure.savefig(path)


def printable_lines(title: str) -> str:
    return "\n".join(map(printable, title.split("\n")))


def grey_window(tomogram: MidPlanes, reference: MidPlanes) -> tuple[float, float]:
    """The reference's range or, if its main material has faint features, a window on those.

    They must stand out from the tomogram's error, or the window would show nothing else.
    """
    from scipy.ndimage import binary_erosion

    low, high = reference.grey_range()
    faint = _FAINT * (high - low)
    matter = np.concatenate([image[image > low + faint] for image in reference.images])
    if not matter.size:
        return low, high
    level = np.median(matter)
    inside = [binary_erosion(np.abs(image - level) < faint) for image in reference.images]
    found, true = (
        np.concatenate([image[mask] for image, mask in zip(planes.images, inside, strict=True)])
        for planes in (tomogram, reference)
    )
    if 3 * true.size < matter.size:
        return low, high
    least, most = np.quantile(true, [0.005, 0.995]).tolist()
    if not max(2 * np.median(np.abs(found - true)), faint / 1000) < most - least < faint:
        return low, high
    return least - (most - least) / 2, most + (most - least) / 2


def _draw_slices(
    figure: "SubFigure", tomogram: MidPlanes, reference: MidPlanes, grid: Grid, unit: str
) -> None:
    low, high = grey_window(tomogram, reference)
    errors = MidPlanes(grid.shape)
    with np.errstate(invalid="ignore"):
        errors.images = list(map(np.subtract, tomogram.images, reference.images))
    worst = max(map(abs, errors.grey_range()))
    columns = (
        ("tomogram", tomogram, "gray", (low, high)),
        ("reference", reference, "gray", (low, high)),
        ("tomogram − reference", errors, "RdBu_r", (-worst, worst)),
    )
    extent = grid.upper - grid.lower
    heights = [
        np.clip(extent[up] / extent[right], 0.4, 2) for up, right in map(plane_axes, range(3))
    ]
    panels = figure.subplots(3, 3, sharex="row", sharey="row", height_ratios=heights)
    for column, (name, planes, colours, (least, most)) in enumerate(columns):
        panels[0, column].set_title(name)
        for normal, image in enumerate(planes.images):
            up, right = plane_axes(normal)
            rows, cols = (math.ceil(side / _MOST_PIXELS_PER_SIDE) for side in image.shape)
            shown = panels[normal, column].imshow(
                image[::rows, ::cols],
                cmap=colours,
                vmin=least,
                vmax=most,
                origin="lower",
                extent=(grid.lower[right], grid.upper[right], grid.lower[up], grid.upper[up]),
                interpolation_stage="data",
            )
            panels[normal, column].set_xlabel(f"{'zyx'[right]} ({unit})")
            panels[normal, 0].set_ylabel(
                f"at {planes.caption(normal, grid, unit)}\n{'zyx'[up]} ({unit})"
            )
        bar = figure.colorbar(
            shown, ax=panels[:, column], location="bottom", shrink=0.7, pad=0.01, label="1/mm"
        )
        bar.set_ticks([least, most], labels=[f"{least:.3g}", f"{most:.3g}"])


def _draw_profile(
    axes: "Axes", axis: int, tomogram: MidPlanes, reference: MidPlanes, grid: Grid, unit: str
) -> None:
    z, _, x = tomogram.middle
    line = np.s_[z, :] if axis == 2 else np.s_[:, x]
    marker = "o" if grid.shape[axis] < 8 else ""
    for planes, colour in ((reference, _REFERENCE_COLOUR), (tomogram, _TOMOGRAM_COLOUR)):
        axes.plot(grid.axis(axis), planes.images[1][line], color=colour, lw=1.2, marker=marker)
    name = "zyx"[axis]
    axes.set(title=f"along {name}, through the middle", xlabel=f"{name} ({unit})", ylabel=_VALUES)


def _draw_histogram(axes: "Axes", tomogram: Excerpts, reference: Excerpts) -> None:
    found, true = (np.concatenate(excerpts.samples) for excerpts in (tomogram, reference))
    edges = np.histogram_bin_edges(np.concatenate([found, true], dtype=float), 128)

    def shares(values: np.ndarray) -> np.ndarray:
        return np.histogram(values, edges)[0] / max(1, values.size)

    axes.stairs(
        shares(true), edges, label="reference", color=_REFERENCE_COLOUR, fill=True, alpha=0.5
    )
    axes.stairs(shares(found), edges, label="tomogram", color=_TOMOGRAM_COLOUR, lw=1.2)
    axes.set(title="histogram", xlabel=_VALUES, ylabel="share of voxels")
    axes.set(ylim=(0.5 / max(1, found.size), 20), yscale="log")
