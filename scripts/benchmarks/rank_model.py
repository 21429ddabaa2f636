"""The work of each rank in a GBC job, as gbc would share it out."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gbc_cli import load_config
from gbc_cli.commands.method import set_up_method
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.geometry.grid import Grid
from gbc_cli.jobs.slabs import count_views_through, make_plan
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.parallel.communicator import Communicator

FINISHING = 100  # updates' worth of work to normalise and deconvolve a voxel


@dataclass(frozen=True)
class Load:
    updates: float
    transfers: tuple[float, float, float]  # bytes read as 16-bit counts, exchanged and written


def updates(problem: Problem, box: Grid) -> float:
    """Of the voxels that are backprojected."""
    views, columns = count_views_through(problem, box), math.prod(box.shape[1:])
    if region := problem.resolved(box):
        views = views[np.abs(box.axis(0) - region.centre[0]) <= region.height / 2]
        columns = np.count_nonzero(region.distance(box) <= region.radius)
    return float(views.sum() * columns)


def busiest_rank(config_path: Path, settings: list[str], ranks: int) -> Load:
    config = load_config(config_path, settings)
    with open_configured_scan(config, or_planned=True) as scan:
        method, resources = set_up_method(config, scan, Communicator())
    problem, (_, _, columns) = method.sampling, scan.frames.shape
    assert isinstance(problem, Problem)
    coarse = sum(grid.size for grid in problem.levels.coarse)
    # The views of the coarse levels are shared out, but every rank deconvolves them.
    common = 2 * sum(updates(problem, grid) for grid in problem.levels.coarse) / ranks
    common += FINISHING * coarse

    loads = []
    for slabs in make_plan(resources.budget_for(method), [], ranks):
        boxes = [problem.levels.box_for(slab.start, slab.stop) for slab in slabs]
        pixels = math.prod(scan.frames.shape) / ranks
        if ranks > 1 or len(slabs) > 1:
            pixels += sum(np.diff(problem.rows_reaching(box)).sum() for box in boxes) * columns
        work = common + sum(updates(problem, box) + FINISHING * box.size for box in boxes)
        # Adding up two sums of floats sends each of them twice. Only the last slab waits for disk.
        exchanged = 2 * 2 * 4 * coarse * (ranks > 1)
        written = 4 * len(slabs[-1]) * math.prod(problem.grid.shape[1:])
        loads.append(Load(work, (2 * pixels, exchanged, written)))
    return max(loads, key=lambda load: load.updates)
