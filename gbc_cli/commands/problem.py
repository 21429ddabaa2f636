"""The problem that a config and its scan pose, with warnings of what will spoil the result."""

import logging

import numpy as np

from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.methods.gbc.problem import Problem, pose_problem
from gbc_cli.scan.opening import Scan

log = logging.getLogger(__name__)


def configured_problem(config: Config, scan: Scan, usable: np.ndarray | None = None) -> Problem:
    try:
        return pose_problem(
            scan.views,
            config.volume,
            config.reconstruction,
            binning=config.projections.binning,
            usable=usable,
        )
    except InputError as error:
        if usable is None or usable.all():
            raise
        raise InputError(
            f"too many frames were dropped ({np.count_nonzero(~usable)}); if they are at an end of "
            f"the scan, leave them out with projections.views. Without them, {error}"
        ) from error


def warn_of_limits(problem: Problem) -> None:
    grid, support = problem.grid, problem.locus.support
    if problem.coverage.warning:
        log.warning("%s", problem.coverage.warning)
    needed = problem.locus.views_needed(grid.spacing[0])
    if len(problem.usable) < 0.98 * needed:
        log.warning(
            "%d views are fewer than the %d estimated to be sufficient for voxels of %.4g mm; "
            "expect streaks, which reconstruction.refine.passes reduces",
            *(len(problem.usable), needed, grid.spacing[0]),
        )
    # A box always has corners outside a round support, so only its faces are judged.
    beyond = np.abs(grid.centre - support.centre) + (grid.upper - grid.lower - support.extent) / 2
    if axes := [name for name, past in zip("zyx", beyond > grid.spacing, strict=True) if past]:
        log.warning(
            "the volume reaches past the support (radius %.4g mm, height %.4g mm) along %s; "
            "values outside it are not quantitative",
            *(support.radius, support.height, " and ".join(axes)),
        )


def describe(problem: Problem, scan: Scan) -> list[tuple[str, str]]:
    grid, coverage = problem.grid, problem.coverage
    needed = problem.locus.views_needed(grid.spacing[0])
    detector = "{} × {} pixels".format(*scan.views.shape)
    if problem.rectification.binning != (1, 1):
        detector += ", binned {} × {}".format(*problem.rectification.binning)
    return [
        *problem.locus.summary(),
        ("views", f"{len(problem.usable)}, against a sufficiency estimate of {needed}"),
        ("largest gap", f"{coverage.gap:.4g} mm at {coverage.gap_centre}"),
        ("detector", detector + ("" if problem.rectification.aligned.all() else ", resampled")),
        ("volume", "{} × {} × {} voxels".format(*grid.shape) + f" of {grid.spacing[0]:.5g} mm"),
        ("centre", "z {:.5g}, y {:.5g}, x {:.5g} mm".format(*grid.centre.round(9) + 0)),
    ]
