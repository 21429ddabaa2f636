"""What to say of a method: in words, in numbers, and as warnings."""

import logging
from typing import Any

import numpy as np

from gbc_cli.methods.base import Method, Rows
from gbc_cli.scan.base import Scan

log = logging.getLogger(__name__)


def warn_of_limits(method: Method) -> None:
    grid, support = method.grid, method.support
    for caution in method.cautions():
        log.warning("%s", caution)
    # A box always has corners outside a round support, so only its faces are judged.
    beyond = np.abs(grid.centre - support.centre) + (grid.upper - grid.lower - support.extent) / 2
    if axes := [name for name, past in zip("zyx", beyond > grid.spacing, strict=True) if past]:
        log.warning(
            "the volume reaches past the support (radius %.4g mm, height %.4g mm) along %s; "
            "values outside it are not quantitative",
            *(support.radius, support.height, " and ".join(axes)),
        )


def describe(method: Method, scan: Scan) -> Rows:
    grid, sampling, needed = method.grid, method.sampling, method.sufficient_views
    detector = "{} × {} pixels".format(*scan.views.shape)
    if sampling.rectification.binning != (1, 1):
        detector += ", binned {} × {}".format(*sampling.rectification.binning)
    return [
        ("method", method.name.upper()),
        *method.summary(),
        ("views", f"{len(sampling.usable)}, against a sufficiency estimate of {needed}"),
        ("detector", detector + ("" if sampling.rectification.aligned.all() else ", resampled")),
        ("volume", "{} × {} × {} voxels".format(*grid.shape) + f" of {grid.spacing[0]:.5g} mm"),
        ("centre", "z {:.5g}, y {:.5g}, x {:.5g} mm".format(*grid.centre.round(9) + 0)),
    ]


def figures(method: Method) -> dict[str, Any]:
    """The same as numbers. Triples are in the order z, y, x."""
    grid, sampling = method.grid, method.sampling
    return {
        "method": method.name,
        **method.figures(),
        "support_radius": method.support.radius,
        "support_height": method.support.height,
        "views": len(sampling.usable),
        "sufficient_views": method.sufficient_views,
        "binning": list(sampling.rectification.binning),
        "shape": list(grid.shape),
        "voxel_size": grid.spacing[0],
        "centre": (grid.centre.round(9) + 0).tolist(),
    }
