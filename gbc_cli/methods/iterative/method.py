"""The iterative method: least squares on the measured rays, for any geometry.

For each subset of the views in turn, with their line integrals m and their projector A,

    x ← max(x + step · Aᵀ(m − A x) / D, 0)

After each pass the finest detail is damped, total variation is applied if it is asked for, and
momentum carries x onwards. The damping gives the passes a good result to settle on. Without it
they would go on to fit noise and the voxels' own coarseness, and so get worse after their best.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from gbc_cli.backends.base import Array
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Method, SlabTask
from gbc_cli.methods.iterative import steps
from gbc_cli.methods.iterative.domain import Domain, Domains, take_output
from gbc_cli.methods.iterative.field import Field, find_field
from gbc_cli.methods.iterative.memory import IterativeMemory
from gbc_cli.methods.iterative.solver import Solver
from gbc_cli.methods.iterative.subsets import choose_subset_size, order_views
from gbc_cli.methods.report import Report, relative_residual
from gbc_cli.methods.request import Request
from gbc_cli.methods.sampling import Sampling

log = logging.getLogger(__name__)

DEFAULT_PASSES = 40


class Iterative(Method[None]):
    """Ordered subsets for any views. Each slab is iterated alone, on a domain of its own."""

    def __init__(self, request: Request, direct: Method | None = None) -> None:
        """`direct` is the direct method for the same scan, if any, whose volume this one shares."""
        field = find_field(request.views, request.trajectory, request.volume.centre)
        _check_request(request, field)
        self.settings = request.settings.refine
        self.support = direct.report.field_of_view if direct else field.support
        self.grid = direct.grid if direct else request.make_grid(self.support, field.pixel)
        if field.is_upright and not request.usable_mask.all():
            self.support = _cut_to_usable_views(self.support, request)

        binning = np.minimum(request.choose_binning(field.pixel), request.views.shape)
        self.views, sampling, pixel = _sample_as_measured(request, field, binning)
        self.domains = Domains(
            self.views,
            replace(field, pixel=pixel),
            self.grid,
            request.sample_diameter,
            is_round=self.settings.support,
        )
        self._whole = self.domains.for_slab(range(self.grid.shape[0])).grid
        size = choose_subset_size(max(len(sampling.usable), 1), max(self._whole.shape[1:]))
        self.sampling = replace(sampling, subset_size=size)
        denoises = bool(self.settings.total_variation)
        self.memory = IterativeMemory(self.domains, self.sampling, denoises=denoises)
        self.report = self._make_report(request, direct)

    def reconstruct_slab(self, task: SlabTask[None]) -> Array:
        domain = self.domains.for_slab(task.slices)
        output = self.grid.slab(task.slices.start, task.slices.stop)
        order = order_views(self.views, self.sampling.views_with(domain.rows))
        if not len(order):
            return task.backend.allocate_volume(output.shape)
        estimate = self._iterate(task, domain, order, output)
        return take_output(task.backend, estimate, domain.grid, output)

    @property
    def accumulator_grids(self) -> tuple[Grid, ...]:
        return self.grid, self._whole

    def _iterate(
        self, task: SlabTask[None], domain: Domain, order: np.ndarray, output: Grid
    ) -> Array:
        """Make the passes. The state counts the one that is under way."""
        subsets = [numbers for numbers, _ in self.sampling.split(order, 1)]
        solver = Solver(task.backend, self.views, domain, subsets, self.settings)
        if not task.state.passes:
            task.state = replace(task.state, passes=1, step=solver.first_step)
        while True:
            solver.step = task.state.step
            task.accumulate(solver, order, domain.rows)
            measured, unexplained, _ = solver.total_squares()
            state = replace(task.state, squares=(*task.state.squares, (measured, unexplained)))
            size = relative_residual(measured, unexplained)
            log.info("pass %d: residual %.4g %%", state.passes, 100 * size)

            change = solver.finish_pass(steps.choose_momentum(state), output)
            if steps.has_settled(state, change) or state.passes == self.report.most_passes:
                task.state = state
                return solver.estimate
            task.state = replace(state, passes=state.passes + 1, step=steps.choose_next_step(state))

    def _make_report(self, request: Request, direct: Method | None) -> Report:
        passes = self.settings.passes or DEFAULT_PASSES
        sufficient = math.ceil(math.pi * self.support.radius / self.grid.spacing[0] - 1e-6)
        subsets = math.ceil(len(self.sampling.usable) / self.sampling.subset_size)
        iterated = "{} × {} × {} voxels, which hold the rays' whole way through the sample"
        warnings = []
        if ignored := request.settings.keys_of_gbc_alone():
            warnings.append(f"the iterative method takes no notice of {' and '.join(ignored)}")
        return Report(
            name="iterative",
            field_of_view=self.support,
            sufficient_views=direct.report.sufficient_views if direct else sufficient,
            summary=[
                ("field of view", self.support.describe()),
                ("iteration", f"at most {passes} passes over {subsets} subsets of the views"),
                ("iterated", iterated.format(*self._whole.shape)),
            ],
            warnings=warnings,
            most_passes=passes,
        )


def _check_request(request: Request, field: Field) -> None:
    if request.settings.filter != "ramp":
        raise InputError(
            f"reconstruction.filter: {request.settings.filter} is for the direct methods; with "
            "reconstruction.method: iterative, leave it out, and lower the noise with "
            "reconstruction.refine.total_variation"
        )
    if (request.sample_diameter or 0) > 2 * field.largest_radius:
        raise InputError(
            f"corrections.sample_diameter is {request.sample_diameter:.4g} mm, which leaves too "
            "little room for the source; check it and its unit"
        )


def _cut_to_usable_views(support: Support, request: Request) -> Support:
    """Shorten an upright scan's field of view by the heights that only unusable views were at."""
    heights = request.views.source[:, 2]
    usable = heights[request.usable_mask]
    if not len(usable):
        raise InputError("no view is usable")
    below, above = float(usable.min() - heights.min()), float(heights.max() - usable.max())
    centre = (support.centre[0] + (below - above) / 2, *support.centre[1:])
    return replace(support, centre=centre, height=max(support.height - below - above, 0))


def _sample_as_measured(
    request: Request, field: Field, binning: np.ndarray
) -> tuple[Views, Sampling, np.ndarray]:
    """The views of the binned pixels, their sampling, and their size at the centre.

    A detector that lies on its side is transposed, since slabs are cut between level rows.
    """
    by, (rows, columns) = (int(binning[0]), int(binning[1])), request.views.shape
    whole_bins = request.views.cropped(range(rows - rows % by[0]), range(columns - columns % by[1]))
    views, pixel = whole_bins.binned(by), field.pixel * binning
    down, across = (np.abs(step[:, 2]).mean() for step in (views.v, views.u))
    sideways = bool(field.is_upright and across / pixel[1] > down / pixel[0])
    sampling = Sampling.as_measured((len(views), rows, columns), by, sideways=sideways)
    sampling = replace(sampling, views=replace(sampling.views, area=request.usable_mask * 1.0))
    return (views.transposed(), sampling, pixel[::-1]) if sideways else (views, sampling, pixel)
