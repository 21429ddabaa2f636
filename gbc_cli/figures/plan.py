"""A planned scan: the scanner from above and from the side, and the unrolled trajectory."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.locus import Locus

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _BEAM, _SUPPORT, _SAMPLE = "#30343f", "#edae49", "#00798c", "#d1495b"
_MOST_POINTS = 100_000
# A detector farther from the axis than this many source distances would dwarf the rest.
_FARTHEST_DRAWN = 2.5


def draw_plan(
    path: Path, scanner: Scanner, locus: Locus, field: Support, sample: Support, views: Views
) -> None:
    """Save the figure of a scan whose field of view is `field`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 6), dpi=100, layout="constrained")
    above, side, unrolled = figure.subplots(1, 3, width_ratios=(1, 1, 1.7))
    _draw_section(above, scanner, locus, field, sample, views, from_above=True)
    _draw_section(side, scanner, locus, field, sample, views, from_above=False)
    _draw_unrolled(unrolled, locus, views)
    figure.legend(
        *above.get_legend_handles_labels(), loc="outside lower left", ncols=5, frameon=False
    )
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def _draw_section(
    axes: "Axes",
    scanner: Scanner,
    locus: Locus,
    field: Support,
    sample: Support,
    views: Views,
    from_above: bool,
) -> None:
    """Draw the beam from left to right. From the side, it is shown at each end of its travel."""
    radius, heights = scanner.source_to_axis, views.source[:, 2]
    middle = 0.0 if from_above else locus.support.centre[0]
    levels = [middle] if from_above or not locus.upright else [heights.min(), heights.max()]
    behind = scanner.source_to_detector - radius
    end = min(behind, _FARTHEST_DRAWN * radius)
    axis = int(from_above)
    half = scanner.shape[axis] * scanner.pitch[axis] / 2 * (end + radius) / (behind + radius)
    for level in levels:
        edges = [level - half, level + half]
        if from_above and locus.overlap:  # the source's right is down the page
            inner = locus.overlap.edge
            edges = [
                side * (end + radius) for side in (-inner, math.copysign(locus.extent[1], inner))
            ]
        axes.fill([-radius, end, end], [level, *edges], _BEAM, alpha=0.25, lw=0, label="beam")
        axes.plot(-radius, level, "o", color=_INK, zorder=4)
        if end == behind:
            axes.plot([end, end], edges, color=_INK, lw=3, label="detector")

    def outline(body: Support, **style: Any) -> None:
        if from_above or body.is_ball:
            around = body.radius * np.exp(1j * np.linspace(0, math.tau, 200))
            axes.fill(around.real, middle + around.imag, **style)
        else:
            x, y = np.array([[-1, 1, 1, -1], [-0.5, -0.5, 0.5, 0.5]])
            axes.fill(body.radius * x, middle + body.height * y, **style)

    sources = Support(sample.centre, radius, float(np.ptp(heights)), is_ball=not locus.upright)
    outline(sources, fill=False, edgecolor=_INK, ls=":", label="source positions")
    outline(field, facecolor=(_SUPPORT, 0.25), edgecolor=_SUPPORT, label="field of view")
    outline(sample, fill=False, edgecolor=_SAMPLE, lw=1.5, ls="--", label="sample")
    axes.set_aspect("equal", adjustable="datalim")
    beyond = "" if end == behind else f"; the detector is at {behind:.4g}"
    axes.set(
        title="From above" if from_above else "From the side",
        xlabel=f"along the beam (mm){beyond}",
        ylabel="across the beam (mm)" if from_above else "height (mm)",
    )


def _draw_unrolled(axes: "Axes", locus: Locus, views: Views) -> None:
    x, y, z = views.source[:_MOST_POINTS].T
    if not locus.upright:
        z = np.degrees(np.arctan2(z - locus.support.centre[0], np.hypot(x, y)))
    size = float(np.clip(15_000 / len(x), 0.3, 25))
    angles = np.degrees(np.arctan2(x, -y)) % 360
    points = axes.scatter(angles, z, size, np.arange(len(x)), linewidths=0, rasterized=True)
    axes.figure.colorbar(points, ax=axes, label="view number", aspect=35, pad=0.02)
    shown = f"The first {len(x)} of" if len(x) < len(views) else "All"
    axes.set(
        title=f"{shown} {len(views)} source positions, unrolled",
        xlabel="source angle (degrees)",
        ylabel="height (mm)" if locus.upright else "elevation (degrees)",
        xlim=(0, 360),
        xticks=range(0, 361, 60),
    )
