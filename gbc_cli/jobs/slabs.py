"""Which worker reconstructs which slices, and in what slabs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from gbc_cli.geometry.grid import Grid
from gbc_cli.jobs.memory import Budget
from gbc_cli.jobs.store import CheckpointRecord, Kind
from gbc_cli.methods.base import Method
from gbc_cli.methods.sampling import Sampling
from gbc_cli.parallel.communicator import Communicator

_FINISHING = 100  # views' worth of work on a slice, beside backprojecting it

Plan = list[list[range]]  # the slabs of each worker


@dataclass(frozen=True)
class Share:
    """One worker's part of a plan."""

    slabs: list[range]
    joins_global_pass: bool = True  # there is room to begin its first slab in the global pass
    is_tight: bool = False  # memory must be given back as soon as it is free


def agree_on_plan(
    budget: Budget, records: Sequence[CheckpointRecord], comm: Communicator
) -> tuple[Plan, Plan]:
    """The plan of all the ranks, and the part of it for this process's workers."""
    first, workers = comm.rank * budget.workers, comm.size * budget.workers
    plan = _find_earlier_plan(budget, records, workers)
    if not all(comm.allgather(bool(plan))):  # ranks may have different budgets
        plan = make_plan(budget, records, workers)
    own = plan[first : first + budget.workers]
    return list(chain(*comm.allgather(own))), own


def make_plan(budget: Budget, records: Sequence[CheckpointRecord], workers: int) -> Plan:
    """Plan the slabs that are left to do, given the saved work."""
    finished = [record.slices for record in records if record.is_finished]
    begun = [record.slices for record in records if record.kind == Kind.SLAB_SUMS]
    first, thickest = budget.thickest(with_global=True), budget.thickest()
    # A pass of their own for the global sums costs less than a slab that is mostly halo.
    first = first if 3 * first >= thickest else thickest
    shares = share_slices(budget.model.method, finished, workers)
    return [cut_slabs(share, first, thickest, begun) for share in shares]


def _find_earlier_plan(budget: Budget, records: Sequence[CheckpointRecord], workers: int) -> Plan:
    """An interrupted run's plan, if it still fits, since the cuts show faintly in the values."""
    done = {index for record in records if record.is_finished for index in record.slices}
    left = [index for index in range(budget.depth) if index not in done]
    for earlier in {repr(record.plan): record.plan for record in records}.values():
        plan = [[slab for slab in share if not done.issuperset(slab)] for share in earlier]
        slabs = list(chain(*plan))
        if len(plan) == workers and list(chain(*slabs)) == left and budget.still_fits(slabs):
            return plan
    return []


def make_share(budget: Budget, slabs: list[range]) -> Share:
    """The share of a worker that has these slabs."""
    whole = slabs == [range(budget.depth)]
    peak = budget.peak(slabs).host
    return Share(slabs, budget.joins_global_pass(slabs), not whole or 2 * peak > budget.limit)


def share_slices(method: Method, finished: Iterable[range], workers: int) -> Plan:
    """The runs of unfinished slices for each worker, so that all have about the same work."""
    left = np.ones(method.grid.shape[0], bool)
    for slices in finished:
        left[slices.start : slices.stop] = False
    numbers = np.flatnonzero(left)
    work = (count_views_through(method.sampling, method.grid) + _FINISHING)[numbers]
    owners = ((work.cumsum() - work / 2) * workers // max(work.sum(), 1)).astype(int)
    return [_find_runs(numbers[owners == worker]) for worker in range(workers)]


def share_views(sampling: Sampling, views: np.ndarray, workers: int) -> list[np.ndarray]:
    """Divide views by height, so that a worker gets those that its slices need anyway."""
    rising = views[np.argsort(sampling.views.source[views, 2], kind="stable")]
    return [np.sort(share) for share in np.array_split(rising, workers)]


def count_views_through(sampling: Sampling, grid: Grid) -> np.ndarray:
    """Count, for each slice, the views whose window holds its point on the axis."""
    z, views = grid.axis(0), sampling.views
    if not views.upright:
        return np.full(len(z), len(sampling.usable))
    heights = np.sort(sampling.views.source[sampling.usable, 2])
    reach = min(sampling.detector.steepest, 1e6) * float(views.radius[0])
    return np.searchsorted(heights, z + reach) - np.searchsorted(heights, z - reach)


def cut_slabs(
    share: Sequence[range], first: int, thickest: int, begun: Sequence[range] = ()
) -> list[range]:
    """Cut as few and as even slabs as have at most `thickest` slices, or `first` for the first.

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


def _find_runs(numbers: np.ndarray) -> list[range]:
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [range(int(run[0]), int(run[-1]) + 1) for run in parts if len(run)]
