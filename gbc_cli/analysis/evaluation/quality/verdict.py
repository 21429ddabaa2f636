"""A scan's assessment, as that of the tomogram that was made from it."""

import logging

import numpy as np

from gbc_cli.analysis.evaluation.quality.assessment import Assessment, assess
from gbc_cli.analysis.evaluation.quality.correlation import THRESHOLD
from gbc_cli.analysis.evaluation.quality.mismatch import find_outliers, is_local_peak
from gbc_cli.analysis.evaluation.results import Quality
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.sample_slice import INNER, choose_slice
from gbc_cli.errors import InputError
from gbc_cli.figures.quality import QualityPlot
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.tomograms import Tomogram

log = logging.getLogger(__name__)

# How far a tomogram may be from the mean of the halves: in their scatter, and in their values.
_SCATTERS, _SHARE = 2.0, 0.05


def judge_tomogram(
    tomogram: Tomogram, previews: PreviewReconstructor, memory: int, *, refined: bool
) -> tuple[Quality, QualityPlot]:
    """Assess the scan where the tomogram lies, and check that the tomogram came from it."""
    grid, support = tomogram.grid, previews.field_of_view
    if grid is None:
        raise InputError(
            f"{tomogram.path} does not say where its voxels are, so it cannot be judged by its "
            "scan; reconstruct it again, or compare it with a file through evaluation.reference"
        )
    nearest = Grid.centred((1, 1, 1), grid.spacing, np.clip(support.centre, grid.lower, grid.upper))
    if not support.mask(nearest).all():
        raise InputError(f"{tomogram.path} lies outside the field of view of this config's scan")

    found = assess(previews, grid, memory)
    _check_origin(tomogram, grid, found, support)
    frames, correlation = previews.scan.numbers, found.correlation
    shown = choose_slice(found.mean, support.distance(found.part) <= INNER * support.radius)
    outliers = find_outliers(found.mismatch, previews.views)
    if previews.iterates:  # the views at the ends of a short arc are always fitted worst
        outliers = outliers[is_local_peak(found.mismatch)[outliers]]
    dropped = np.setdiff1d(np.arange(len(frames)), previews.views)
    quality = Quality(
        tomogram=tomogram.path,
        part=found.part,
        noise=found.noise,
        streaks_removed=found.streaks_removed,
        resolution=correlation.resolution,
        correlation={
            "frequency": correlation.frequencies.tolist(),
            "value": correlation.values.tolist(),
        },
        frames=frames.tolist(),
        mismatch=[float(f"{value:.4g}") for value in found.mismatch],
        outliers=frames[outliers].tolist(),
        dropped=frames[dropped].tolist(),
        refined=refined,
        iterated=previews.iterates,
    )
    plot = QualityPlot(
        part=found.part,
        height=float(found.part.axis(0)[shown]),
        image=found.mean[shown].copy(),
        noise=found.difference[shown].copy(),
        frequencies=correlation.frequencies,
        correlations=correlation.values,
        threshold=THRESHOLD,
        resolution=quality.resolution,
        frames=frames,
        mismatch=found.mismatch,
        outliers=outliers,
        dropped=dropped,
    )
    return quality, plot


def _check_origin(tomogram: Tomogram, grid: Grid, found: Assessment, support: Support) -> None:
    """Warn if the tomogram is not this scan's, since the numbers come from the scan alone."""
    lower, upper = (
        np.maximum(grid.lower, found.part.lower),
        np.minimum(grid.upper, found.part.upper),
    )
    common = Grid.from_corner(np.rint((upper - lower) / grid.spacing), grid.spacing, lower)
    (z, y, x), inside = grid.slices_of(common), support.mask(common)
    if not inside.any():
        return
    stored = np.array([tomogram.read(n, n + 1)[0, y, x].copy() for n in range(z.start, z.stop)])
    expected = found.mean[found.part.slices_of(common)][inside]
    departure, size = (np.sqrt(np.mean(v**2)) for v in (stored[inside] - expected, expected))
    if not departure <= _SCATTERS * found.scatter + _SHARE * size:
        log.warning(
            "%s is not what this config makes of the scan (it differs by %.3g /mm), so these "
            "numbers are not its own; run gbc reconstruct --overwrite",
            tomogram.path.name,
            departure,
        )
