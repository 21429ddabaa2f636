"""Which worker reconstructs which slices, and in what slabs."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.jobs.journal import Entry
from gbc_cli.jobs.memory import Budget
from gbc_cli.methods.gbc.problem import Problem

_FINISHING = 100  # views' worth of work: normalising and deconvolving a slice


def assigned_slabs(
    budget: Budget, entries: Sequence[Entry], rank: int, workers: int
) -> list[range]:
    """What is left for one worker to do, given the entries of the journal."""
    finished = [entry.slices for entry in entries if entry.kind == "slices"]
    begun = [entry.slices for entry in entries if entry.kind == "backprojection"]
    runs = share_slices(budget.footprint.problem, finished, workers)[rank]
    first, thickest = budget.thickest(first=True), budget.thickest()
    # A pass of their own for the coarse sums costs less than a slab that is mostly halo.
    return cut(runs, first if 3 * first >= thickest else thickest, thickest, begun)


def share_slices(problem: Problem, finished: Iterable[range], workers: int) -> list[list[range]]:
    """The runs of unfinished slices for each worker, so that all have about the same work."""
    left = np.ones(problem.grid.shape[0], bool)
    for slices in finished:
        left[slices.start : slices.stop] = False
    numbers = np.flatnonzero(left)
    work = (views_through(problem, problem.grid) + _FINISHING)[numbers]
    owners = ((work.cumsum() - work / 2) * workers // max(work.sum(), 1)).astype(int)
    return [_runs(numbers[owners == worker]) for worker in range(workers)]


def share_views(problem: Problem, views: np.ndarray, workers: int) -> list[np.ndarray]:
    """By height, so that a worker gets those that its slices need anyway."""
    rising = views[np.argsort(problem.views.source[views, 2], kind="stable")]
    return [np.sort(share) for share in np.array_split(rising, workers)]


def views_through(problem: Problem, grid: Grid) -> np.ndarray:
    """For each slice, the number of views whose window holds its point on the axis."""
    z, locus = grid.axis(0), problem.locus
    if not locus.upright:
        return np.full(len(z), len(problem.usable))
    heights = np.sort(problem.views.source[problem.usable, 2])
    reach = problem.detector.steepest * locus.radius
    return np.searchsorted(heights, z + reach) - np.searchsorted(heights, z - reach)


def cut(
    runs: Sequence[range], first: int, thickest: int, begun: Iterable[range] = ()
) -> list[range]:
    """As few and as even slabs as have at most `thickest` slices, or `first` for the first.

    A slab ends no later than one that has been `begun` there, whose backprojection it can then use.
    """
    ends = sorted({slab.stop for slab in begun})
    slabs: list[range] = []
    for run in runs:
        inside = (end for end in ends if run.start < end < run.stop)
        for start, stop in pairwise([run.start, *inside, run.stop]):
            while start < stop:
                most = thickest if slabs else first
                count = 1 + math.ceil(max(stop - start - most, 0) / thickest)
                slices = min(most, math.ceil((stop - start) / count))
                slabs.append(range(start, start + slices))
                start += slices
    return slabs


def _runs(numbers: np.ndarray) -> list[range]:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [range(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
