"""A scan judged by itself: a slice and its noise, the shell correlation, and the mismatch."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gbc_cli.figures.comparison import printable_lines
from gbc_cli.geometry.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _MARK = "#30343f", "#d1495b"
_MOST_LABELS = 12


@dataclass(frozen=True, eq=False)
class QualityPlot:
    """What the figure of a scan with no reference shows."""

    part: Grid
    height: float  # of the part's slice that is shown, in mm
    image: np.ndarray
    noise: np.ndarray
    frequencies: np.ndarray
    correlations: np.ndarray
    threshold: float
    resolution: float
    frames: np.ndarray
    mismatch: np.ndarray
    outliers: np.ndarray  # positions in `frames`, the worst first
    dropped: np.ndarray


def draw_quality(path: Path, plot: QualityPlot, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 8), dpi=100, layout="constrained")
    figure.suptitle(printable_lines(title), parse_math=False)
    rows = figure.add_gridspec(2, height_ratios=(4, 3))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    mean, noise, correlation = above.subplots(1, 3)
    height = round(plot.height, 9) + 0.0
    _draw_slice(mean, plot.image, plot.part, f"mean of the halves, at z = {height:.4g} mm")
    _draw_slice(noise, plot.noise, plot.part, "noise, from their difference")
    _draw_correlation(correlation, plot)
    _draw_mismatch(below.subplots(), plot)
    figure.savefig(path)


def _draw_slice(axes: "Axes", image: np.ndarray, grid: Grid, title: str) -> None:
    low, high = np.quantile(image, [0.002, 0.998])
    extent = (grid.lower[2], grid.upper[2], grid.lower[1], grid.upper[1])
    shown = axes.imshow(image, "gray", vmin=low, vmax=high, origin="lower", extent=extent)
    axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)")
    axes.figure.colorbar(shown, ax=axes, shrink=0.7, label="1/mm")


def _draw_correlation(axes: "Axes", plot: QualityPlot) -> None:
    axes.plot(plot.frequencies, plot.correlations, color=_INK)
    axes.axhline(plot.threshold, color=_INK, lw=0.6, ls="--")
    axes.axvline(1 / plot.resolution, color=_MARK, lw=1)
    axes.set(title="Fourier shell correlation", xlabel="frequency (1/mm)", ylim=(-0.1, 1.05))
    axes.set_xlim(left=0)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_mismatch(axes: "Axes", plot: QualityPlot) -> None:
    used = np.delete(np.arange(len(plot.frames)), plot.dropped)
    axes.plot(plot.frames[used], plot.mismatch[used], ".", color=_INK, ms=3, rasterized=True)
    axes.plot(plot.frames[plot.outliers], plot.mismatch[plot.outliers], "o", color=_MARK, ms=5)
    for view in plot.outliers[:_MOST_LABELS]:
        place = plot.frames[view], plot.mismatch[view]
        axes.annotate(str(place[0]), place, (5, 0), textcoords="offset points", va="center")
    if len(plot.dropped):
        foot = np.zeros(len(plot.dropped))
        axes.plot(plot.frames[plot.dropped], foot, "x", color=_MARK, clip_on=False, label="dropped")
        axes.legend(frameon=False)
    axes.set(title="mismatch of each view", xlabel="frame", ylabel="r.m.s. line integral")
    axes.set_ylim(0, 1.1 * plot.mismatch[used].max() or 1)
    axes.spines[["top", "right"]].set_visible(False)
