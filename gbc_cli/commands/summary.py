"""What to say of a reconstruction: in words, in numbers, and as warnings."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from gbc_cli.methods.base import IterationState, Method
from gbc_cli.methods.report import Report, Summary, relative_residual
from gbc_cli.scan.base import Scan

log = logging.getLogger(__name__)


def warn_of_limits(method: Method) -> None:
    """Log the method's warnings, and one more if the volume leaves the field of view."""
    grid, field = method.grid, method.report.field_of_view
    for warning in method.report.warnings:
        log.warning("%s", warning)
    # A box always has corners outside a round field of view, so only its faces are judged.
    beyond = np.abs(grid.centre - field.centre) + (grid.upper - grid.lower - field.extent) / 2
    if axes := [name for name, past in zip("zyx", beyond > grid.spacing, strict=True) if past]:
        log.warning(
            "the volume reaches past the field of view (%s) along %s; "
            "values outside it are not quantitative",
            field.describe(),
            " and ".join(axes),
        )


def describe_method(method: Method, scan: Scan) -> Summary:
    """The lines of a summary that follow from the geometry."""
    grid, report, rectification = method.grid, method.report, method.sampling.rectification
    detector = "{} × {} pixels".format(*scan.views.shape)
    if rectification.binning != (1, 1):
        detector += ", binned {} × {}".format(*rectification.binning)
    if not rectification.aligned.all():
        detector += ", resampled"
    views = len(method.sampling.usable)
    return [
        (
            "method",
            report.name.upper() if report.name in ("gbc", "fdk") else report.name.capitalize(),
        ),
        *report.summary,
        ("views", f"{views}, against a sufficiency estimate of {report.sufficient_views}"),
        ("detector", detector),
        ("volume", "{} × {} × {} voxels".format(*grid.shape) + f" of {grid.spacing[0]:.5g} mm"),
        ("centre", "z {:.5g}, y {:.5g}, x {:.5g} mm".format(*grid.centre.round(9) + 0)),
    ]


def method_as_json(method: Method) -> dict[str, Any]:
    """The same as numbers. Triples are in the order z, y, x."""
    grid, sampling, report = method.grid, method.sampling, method.report
    return {
        "method": report.name,
        **report.values,
        "support_radius": report.field_of_view.radius,
        "support_height": report.field_of_view.height,
        "views": len(sampling.usable),
        "sufficient_views": report.sufficient_views,
        "binning": list(sampling.rectification.binning),
        "shape": list(grid.shape),
        "voxel_size": grid.spacing[0],
        "centre": (grid.centre.round(9) + 0).tolist(),
    }


def describe_iteration(report: Report, states: Sequence[IterationState]) -> Summary:
    """The passes that were made, and the residuals of all the slabs together."""
    if not (found := [state.squares for state in states if state.squares]):
        return []
    fewest, most, limit = min(map(len, found)), max(map(len, found)), report.most_passes
    passes = (
        f"{most} of {limit} passes" if fewest == most else f"{fewest} to {most} of {limit} passes"
    )
    if fewest < limit:
        passes += ", after which the residual no longer fell"
    # A slab that has stopped keeps its last residual.
    totals = np.sum([squares + squares[-1:] * (most - len(squares)) for squares in found], axis=0)
    residuals = [f"{100 * relative_residual(*squares):.4g} %" for squares in totals]
    if len(residuals) > 10:
        residuals[4:-3] = ["…"]
    return [
        ("passes" if report.name == "iterative" else "refinement", passes),
        ("residuals", ", ".join(residuals)),
    ]
