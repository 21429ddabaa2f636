"""Stacked circles: FDK for each, blended along z so that the nearest circle counts most."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import volume_bytes
from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import Circle, fit_circle
from gbc_cli.geometry.classification import find_circles
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.rectification import pixel_pitch
from gbc_cli.geometry.redundancy import Redundancy, share_lines
from gbc_cli.geometry.support import Support
from gbc_cli.methods.base import SlabTask
from gbc_cli.methods.direct import AccumulatorGroup, Backprojection, DirectMethod
from gbc_cli.methods.fdk.blending import Blend
from gbc_cli.methods.fdk.report import make_stacked_report
from gbc_cli.methods.fdk.sampling import find_computed_part, make_sampling
from gbc_cli.methods.memory import MemoryEstimate, SlabMemory
from gbc_cli.methods.request import Request
from gbc_cli.methods.stages import Batch


class StackedFdk(DirectMethod[None]):
    """FDK for circles at several heights, each a full turn or a short scan."""

    def __init__(self, request: Request) -> None:
        """Set FDK up. Raises InputError if a circle is incomplete, or leaves a gap to the next."""
        views, circle = request.views, fit_circle(request.views)
        circles = find_circles(views, request.settings.window.vertical_angle)
        if not circles:
            raise InputError(
                "reconstruction.method is fdk, which needs sources on a circle or on a few, but "
                "these are at many heights; set it to auto"
            )
        members = [np.isin(np.arange(len(views)), each) for each in circles]
        planned = _share_lines_of_each(circle, members)
        usable = [each & request.usable_mask for each in members]
        self.turns = _share_lines_of_each(circle, [each for each in usable if each.any()])
        self.blend = Blend.of(self.turns)
        self.support = self.blend.support

        # A job keeps its grid when frames prove unusable.
        pixel = np.multiply(pixel_pitch(views, circle.bases), circle.radius)
        self.grid = request.make_grid(Blend.of(planned).field_of_view, pixel)
        self.computed = find_computed_part(self.support, self.grid, circle.radius, request.settings)
        self.sampling = make_sampling(request, self.turns, pixel, self.computed)
        self.memory = _StackedMemory(self.grid, self.blend)
        self.report = make_stacked_report(self.turns, self.blend, self.grid, request.settings)

    def reconstruct_slab(self, task: SlabTask[None]) -> Array:
        backend, sampling = task.backend, self.sampling
        box = self.grid.slab(task.slices.start, task.slices.stop)
        shares = self.blend.shares(box.axis(0))

        # Each circle is backprojected into the slices in which it has a share.
        parts, rows = {}, np.zeros((len(sampling.views), 2), int)
        for number, slices in _find_shared_slices(shares).items():
            part, own = box.slab(slices.start, slices.stop), self.turns[number].intervals > 0
            parts[number] = slices, self._start(backend, number, part, self.computed)
            rows[own] = sampling.views[own].rows_reaching(part, sampling.detector)
        task.accumulate(
            AccumulatorGroup([total for _, total in parts.values()]),
            sampling.views_with(rows),
            rows,
        )

        volume = backend.allocate_volume(box.shape)
        for number, (slices, total) in parts.items():
            values = total.volumes[0]
            values *= backend.upload(shares[number, slices, None, None].astype(np.float32))
            volume[slices] += values
        volume *= backend.upload(self.computed.distance(box) <= self.computed.radius)
        return volume

    def start_probe(self, backend: Backend, grid: Grid) -> "_OneCircle":
        nearest = int(self.blend.shares(grid.centre[:1]).argmax())
        return self._start(backend, nearest, grid, None)

    def on_grid(self, grid: Grid) -> Self:
        moved = copy.copy(self)
        moved.grid, moved.memory = grid, _StackedMemory(grid, self.blend)
        return moved

    def _start(
        self, backend: Backend, number: int, grid: Grid, needed: Support | None
    ) -> "_OneCircle":
        views, detector = self.sampling.views, self.sampling.filtered_detector
        total = Backprojection(
            backend, views, detector, backend.allocate_volume(grid.shape), grid, needed
        )
        return _OneCircle(total, self.turns[number].intervals > 0)


@dataclass(frozen=True, eq=False)
class _OneCircle:
    """A backprojection that takes only the views of one circle."""

    total: Backprojection
    is_own: np.ndarray  # (views,), bool

    @property
    def volumes(self) -> list[Array]:
        return self.total.volumes

    def add(self, batch: Batch) -> None:
        changes = np.flatnonzero(np.diff(self.is_own[batch.numbers], prepend=False, append=False))
        for start, stop in changes.reshape(-1, 2).tolist():
            run = slice(start, stop)
            self.total.add(Batch(batch.numbers[run], batch.images[run], batch.rows[run]))


class _StackedMemory(SlabMemory):
    """The memory of a slab, and of each circle's part of it."""

    def __init__(self, grid: Grid, blend: Blend) -> None:
        super().__init__(grid)
        self.sharing = blend.shares(grid.axis(0)) > 0  # [circle, slice]

    def estimate(self, slices: int, threads: int) -> MemoryEstimate:
        if not slices:
            return super().estimate(slices, threads)
        before = np.pad(self.sharing.cumsum(axis=1), ((0, 0), (1, 0)))
        counts = before[:, slices:] - before[:, :-slices]  # [circle, first slice of the slab]
        fullest = counts[:, counts.sum(axis=0).argmax()].tolist()
        parts = sum(volume_bytes(self.grid.slab(0, count)) for count in fullest if count)
        blended = super().estimate(slices, threads)
        return replace(
            blended,
            accumulating=max(parts, blended.accumulating),
            finishing=blended.finishing + parts,
        )


def _share_lines_of_each(circle: Circle, members: Sequence[np.ndarray]) -> list[Redundancy]:
    turns = []
    for own in members:
        try:
            turns.append(share_lines(circle, own))
        except InputError as error:
            height = circle.sources[own, 2].mean()
            raise InputError(f"on the circle at z {height + 0:.5g} mm, {error}") from error
    if not turns:
        raise InputError("no view is usable")
    return turns


def _find_shared_slices(shares: np.ndarray) -> dict[int, slice]:
    """Find the range of slices in which each circle has a share, if it has any."""
    found = {number: np.flatnonzero(row) for number, row in enumerate(shares) if row.any()}
    return {number: slice(int(own[0]), int(own[-1]) + 1) for number, own in found.items()}
