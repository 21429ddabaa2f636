"""Which worker reconstructs which slices, and in what slabs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.jobs.journal import Entry
from gbc_cli.jobs.memory import Budget
from gbc_cli.methods.base import Method
from gbc_cli.methods.sampling import Sampling
from gbc_cli.parallel.communicator import Communicator

_FINISHING = 100  # views' worth of work on a slice, beside backprojecting it

Plan = list[list[range]]  # the slabs of each worker


@dataclass(frozen=True)
class Share:
    """One worker's part of a plan."""

    slabs: list[range]
    begins_early: bool = True  # there is room for its first slab beside the shared sums
    is_tight: bool = False  # memory must be given back as soon as it is free


def agreed_plan(budget: Budget, entries: Sequence[Entry], comm: Communicator) -> tuple[Plan, Plan]:
    """That of the whole team, and the part of it for this process's workers."""
    first, workers = comm.rank * budget.workers, comm.size * budget.workers
    plan = _earlier_plan(budget, entries, workers)
    if not all(comm.allgather(bool(plan))):  # ranks may have different budgets
        plan = new_plan(budget, entries, workers)
    own = plan[first : first + budget.workers]
    return list(chain(*comm.allgather(own))), own


def new_plan(budget: Budget, entries: Sequence[Entry], workers: int) -> Plan:
    """For what is left to do, given the entries of the journal."""
    finished = [entry.slices for entry in entries if entry.is_finished]
    begun = [entry.slices for entry in entries if entry.kind == "backprojection"]
    first, thickest = budget.thickest(first=True), budget.thickest()
    # A pass of their own for the shared sums costs less than a slab that is mostly halo.
    first = first if 3 * first >= thickest else thickest
    shares = share_slices(budget.footprint.method, finished, workers)
    return [cut(share, first, thickest, begun) for share in shares]


def _earlier_plan(budget: Budget, entries: Sequence[Entry], workers: int) -> Plan:
    """The cuts show faintly in the values, so an interrupted run's are kept if they still fit."""
    done = {index for entry in entries if entry.is_finished for index in entry.slices}
    left = [index for index in range(budget.footprint.method.grid.shape[0]) if index not in done]
    for earlier in {repr(entry.plan): entry.plan for entry in entries}.values():
        plan = [[slab for slab in share if not done.issuperset(slab)] for share in earlier]
        slabs = list(chain(*plan))
        if len(plan) == workers and list(chain(*slabs)) == left and budget.still_fits(slabs):
            return plan
    return []


def share_of(budget: Budget, slabs: list[range]) -> Share:
    whole = slabs == [range(budget.footprint.method.grid.shape[0])]
    peak = max(host for host, _ in budget.peaks(slabs))
    return Share(slabs, budget.shares_first_pass(slabs), not whole or 2 * peak > budget.limit)


def share_slices(method: Method, finished: Iterable[range], workers: int) -> Plan:
    """The runs of unfinished slices for each worker, so that all have about the same work."""
    left = np.ones(method.grid.shape[0], bool)
    for slices in finished:
        left[slices.start : slices.stop] = False
    numbers = np.flatnonzero(left)
    work = (views_through(method.sampling, method.grid) + _FINISHING)[numbers]
    owners = ((work.cumsum() - work / 2) * workers // max(work.sum(), 1)).astype(int)
    return [runs(numbers[owners == worker]) for worker in range(workers)]


def share_views(sampling: Sampling, views: np.ndarray, workers: int) -> list[np.ndarray]:
    """By height, so that a worker gets those that its slices need anyway."""
    rising = views[np.argsort(sampling.views.source[views, 2], kind="stable")]
    return [np.sort(share) for share in np.array_split(rising, workers)]


def views_through(sampling: Sampling, grid: Grid) -> np.ndarray:
    """For each slice, the number of views whose window holds its point on the axis."""
    z, views = grid.axis(0), sampling.views
    if not views.upright:
        return np.full(len(z), len(sampling.usable))
    heights = np.sort(sampling.views.source[sampling.usable, 2])
    reach = min(sampling.detector.steepest, 1e6) * float(views.radius[0])
    return np.searchsorted(heights, z + reach) - np.searchsorted(heights, z - reach)


def cut(
    share: Sequence[range], first: int, thickest: int, begun: Sequence[range] = ()
) -> list[range]:
    """As few and as even slabs as have at most `thickest` slices, or `first` for the first.

    A slab that has been `begun` is cut again if it fits, so that its checkpoint serves.
    """
    ends = sorted(
        {end for slab in begun if len(slab) <= thickest for end in (slab.start, slab.stop)}
    )
    slabs: list[range] = []
    for run in share:
        inside = (end for end in ends if run.start < end < run.stop)
        for start, stop in pairwise([run.start, *inside, run.stop]):
            while start < stop:
                most = thickest if slabs or range(start, stop) in begun else first
                count = 1 + math.ceil(max(stop - start - most, 0) / thickest)
                slices = min(most, math.ceil((stop - start) / count))
                slabs.append(range(start, start + slices))
                start += slices
    return slabs


def runs(numbers: np.ndarray) -> list[range]:
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [range(int(run[0]), int(run[-1]) + 1) for run in parts if len(run)]
