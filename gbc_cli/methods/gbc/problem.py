"""Everything about a reconstruction that follows from the geometry alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.geometry.ideal import IdealViews, VoxelWeight
from gbc_cli.geometry.rectification import pixel_pitch, rectify
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc import shortcuts
from gbc_cli.methods.gbc.fitting import fit_usable
from gbc_cli.methods.gbc.levels import Levels, nest, resolved_part
from gbc_cli.methods.gbc.locus import Coverage, Locus
from gbc_cli.methods.sampling import Sampling, averaging, output_grid


@dataclass(frozen=True, eq=False)
class Problem(Sampling):
    settings: Reconstruction
    locus: Locus
    coverage: Coverage
    levels: Levels
    shrink: int  # images are binned by this for the coarse levels
    binned_width: float  # of the blur that binning adds on the axis, as a box of that variance

    @property
    def grid(self) -> Grid:
        return self.levels.output

    def resolved(self, box: Grid) -> Support | None:
        """The part of a box to backproject, if the next coarser level is to supply the rest."""
        levels = self.levels
        if self.settings.dc == "paper" and box in levels.coarse[levels.dc_level :][:1]:
            return None  # that rule looks for exact zeros
        return resolved_part(box, levels, self.locus, self.settings.low_pad)

    @property
    def weight_stride(self) -> Shape:
        """Fine voxels between the points at which S_A is accumulated."""
        if stride := self.settings.normalisation.stride:
            return stride, stride, stride
        return shortcuts.weight_stride(self.locus, self.grid.spacing[0])

    def weight_grid(self, box: Grid) -> Grid:
        """Those points, around a box. They lie on one lattice, so that slabs agree."""
        if self.weight_stride == (1, 1, 1):
            return box
        whole, stride = self.levels.padded, self.weight_stride[0]
        slices = whole.slices_of(box)[0]
        slab = whole.slab(slices.start // stride * stride, slices.stop)
        return slab.coarsened(self.weight_stride).padded(2, 2)

    def sinc_widths(self, grid: Grid) -> np.ndarray:
        """The paper's l, less the averaging that binning the detector has already done."""
        if not self.settings.fourier_correction:
            return np.zeros(3)
        return np.sqrt(np.maximum(np.square(grid.spacing) - self.binned_width**2, 0))


def pose_problem(
    views: Views,
    volume: Volume,
    settings: Reconstruction,
    *,
    binning: int = 1,
    usable: np.ndarray | None = None,
) -> Problem:
    """Raises InputError for a scan that the method cannot reconstruct."""
    usable = np.ones(len(views), bool) if usable is None else usable
    locus = fit_usable(views, usable, settings.window)
    coverage = locus.coverage(views.source[usable])
    coverage = replace(coverage, warning=locus.judge(coverage))
    areas = np.zeros(len(views))
    areas[usable] = (
        coverage.areas if settings.view_areas == "voronoi" else locus.area / usable.sum()
    )

    bases, radii = locus.bases(views)
    pixel = np.multiply(pixel_pitch(views, bases), locus.radius)
    grid = output_grid(volume, locus.support, binning * float(pixel.min()))
    voxel = grid.spacing[0]
    by = np.full(2, binning)
    if settings.average_pixels:
        by = np.maximum(by, averaging(voxel, pixel, views.shape))
    detector, rectification = rectify(views, bases, locus.extent, (int(by[0]), int(by[1])))
    weights = locus.ray_weight(*detector.tangents()).astype(np.float32)
    if locus.upright:
        detector = replace(detector, steepest=locus.extent[0] / math.hypot(1, locus.extent[1]))

    levels = nest(grid, locus, settings.low_pad)
    return Problem(
        settings=settings,
        locus=locus,
        coverage=coverage,
        views=IdealViews(views.source, bases, radii, areas, locus.upright, VoxelWeight.GBC),
        detector=detector,
        rectification=rectification,
        weights=weights,
        levels=levels,
        shrink=shortcuts.coarse_binning(locus, detector, levels.coarsening[0] * voxel),
        binned_width=float(np.sqrt(np.mean((by**2 - 1) * pixel**2))),
    )
