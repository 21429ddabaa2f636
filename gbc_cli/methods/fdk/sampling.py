"""How FDK takes its frames, whether from one circle or from several."""

import math
from collections.abc import Sequence

import numpy as np

from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealViews, VoxelWeight
from gbc_cli.geometry.redundancy import Redundancy
from gbc_cli.geometry.support import Support
from gbc_cli.methods.fdk.ramp import RampFilter
from gbc_cli.methods.request import Request
from gbc_cli.methods.sampling import Sampling

_RIM = 2  # voxels beyond the support that still get a value
_NEAREST = 0.9  # of the way to the sources; any nearer, a voxel would need endless rows


def make_sampling(
    request: Request, turns: Sequence[Redundancy], pixel: np.ndarray, computed: Support
) -> Sampling:
    """Cosine weights and the ramp filter, for the views of each of these turns of one `Circle`.

    `pixel` is a stored pixel's height and width on the axis, and `computed` the region to fill.
    """
    views, circle = request.views, turns[0].circle
    # The ramp amplifies the aliasing of bins, so it does the last of the averaging itself.
    binning = request.choose_binning(pixel)
    along_rows = int(abs(views.u[0, 2]) / pixel[1] < abs(views.v[0, 2]) / pixel[0])
    averaged = binning[along_rows]
    binning[along_rows] = max(request.binning, averaged // 2)
    detector, rectification = circle.rectify(views, (int(binning[0]), int(binning[1])))

    reach = math.tan(math.asin(computed.radius / circle.radius))
    ramp = RampFilter(
        detector, turns, reach, request.settings.filter, averaged / binning[along_rows]
    )
    arcs = circle.radii * sum(turn.intervals for turn in turns)
    weight, (up, right) = VoxelWeight.INVERSE_DEPTH_SQUARED, detector.tangents()
    return Sampling(
        views=IdealViews(views.source, circle.bases, circle.radii, arcs, True, weight),
        detector=detector,
        rectification=rectification,
        weights=(1 / np.sqrt(1 + up**2 + right**2)).astype(np.float32),
        filters=(ramp,),
    )


def find_computed_part(
    support: Support, grid: Grid, source_radius: float, settings: Reconstruction
) -> Support:
    """The cylinder whose voxels get a value. The others are zero."""
    radius = support.radius + _RIM * grid.spacing[0]
    if not settings.low_pad.coarse_corners:
        radius = max(radius, float(support.distance(grid).max()))
    radius = min(radius, max(support.radius, _NEAREST * source_radius))
    return Support(support.centre, radius, math.inf)
