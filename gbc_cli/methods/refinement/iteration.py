"""Iteration with the direct inversion as the preconditioner.

    x ← P(x + step · GBC(m − A S x))

m is the scan, A projects, S undoes the blur of A's interpolation, and P applies what is known of
the object. The inversion is local and exact for long objects, so whatever lies above or below the
iterated volume stays in m − A S x without corrupting it.

Voxels cannot explain noise or detail finer than themselves. Once the residual is down to those,
further passes only add grain, so that is where they stop.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gbc_cli.backends.base import Array, Backend, Item
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.gbc.inversion import Inversion
from gbc_cli.methods.gbc.levels import nest
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.methods.refinement import total_variation

log = logging.getLogger(__name__)

Batch = tuple[np.ndarray, Array]
Tile = tuple[slice, ...]

# Arithmetic goes a tile at a time, which keeps its temporaries small.
TILE = (128, 48, 48)
# Streaks come from afar, so the volume is lengthened by this much of a ray's rise across it.
_MARGIN = 0.2
# Beyond that it fades over this many slices, since a sharp cut would make streaks of its own.
_FADE = 8
# A step must lower the squared residual by this share of its fall so far, whatever its floor.
_LEAST_FALL = 0.01
_LONGEST_STEP = 1.5
_WEIGHT_PER_NOISE = 0.5
_SLICES_FOR_NOISE = 16


def iterated_grid(problem: Problem) -> Grid:
    """The output's voxels, continued across the whole support and somewhat along it."""
    output, support = problem.grid, problem.locus.support
    half = support.extent / 2 + output.spacing
    lower, upper = support.centre - half, support.centre + half
    if not support.is_ball:
        margin = _MARGIN * 2 * support.radius * problem.detector.steepest
        margin += _FADE * output.spacing[0]
        lower[0], upper[0] = output.lower[0] - margin, output.upper[0] + margin
    lacking = np.divide([output.lower - lower, upper - output.upper], output.spacing)
    return output.padded(*np.maximum(np.ceil(lacking), 0).astype(int))


def iterated_problem(problem: Problem) -> Problem:
    levels = nest(iterated_grid(problem), problem.locus, problem.settings.low_pad)
    return replace(problem, levels=levels)


def tile_memory(problem: Problem) -> int:
    """The bytes of one thread's temporaries."""
    tile = np.minimum(np.add(TILE, 2 * total_variation.HALO), problem.grid.shape)
    return 4 * int(tile.prod()) * (14 if problem.settings.refine.total_variation else 4)


@dataclass(frozen=True, eq=False)
class _Iterate:
    volume: Array
    correction: Array  # GBC(m − A S volume)
    residual: float  # |m − A S volume| / |m|, over the rays that cross nothing but the volume


class Refinement:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.output, self.settings = problem.grid, problem.settings.refine
        self.problem, self.backend = iterated_problem(problem), backend
        self.grid = self.problem.grid
        self._invert = Inversion(self.problem, backend)
        self._enclosed_rows = _enclosed_rows(self.problem)
        self._fade = backend.upload(_fade(self.problem))
        self._radius = math.inf
        if self.settings.support:
            self._radius = problem.locus.support.radius + self.grid.spacing[1] / 2

    def __call__(self, scan: Callable[[str], Iterable[Batch]]) -> tuple[Array, list[float]]:
        """The output, and the residual that each pass found before it took its step.

        `scan` goes through the views once more whenever it is called, with a label for progress.
        """
        volume = self._invert(scan("backprojecting"))
        weight, step = self._denoising_weight(volume), self._first_step()
        volume = self._constrained(volume.__getitem__, step * weight)

        passes, last = self.settings.passes, None
        residuals: list[float] = []
        for number in range(1, passes + 1):
            this = self._compared(volume, scan(f"refining, pass {number} of {passes}"))
            residuals.append(this.residual)
            log.info("pass %d: residual %.4g %%", number, 100 * this.residual)
            if last:
                taken, step = step, self._best_step(last, this, step)
                # A step of over twice the best length says nothing of what a shorter one can do.
                if 2 * step >= taken and _stalled(residuals):
                    volume = last.volume if last.residual < this.residual else this.volume
                    break
                if step < taken:
                    self._retreat(last, this, step / taken)
                elif number == passes:
                    step = taken  # no pass follows that could take back too long a step
            last = this
            volume = self._advanced(this, step, weight)
        return volume[self.grid.slices_of(self.output)], residuals

    def _compared(self, volume: Array, batches: Iterable[Batch]) -> _Iterate:
        squares = np.zeros(2)
        correction = self._invert(self._unexplained(volume, batches, squares))
        for end in (np.s_[:_FADE], np.s_[-_FADE:]):  # what was faded out is already there
            correction[end] -= (1 - self._fade[end]) * volume[end]
        measured, unexplained = squares
        return _Iterate(volume, correction, math.sqrt(unexplained / (measured or 1)))

    def _unexplained(
        self, volume: Array, batches: Iterable[Batch], squares: np.ndarray
    ) -> Iterator[Batch]:
        """m − A S x, weighted as the batches are, and in their place.

        The squares of m and of the result, over the enclosed rows, are added to `squares`.
        """
        backend, problem = self.backend, self.problem
        sharpened = self._sharpened(volume)
        projected = backend.images(1, problem.detector)
        weights = backend.images(1, problem.detector)[0]
        weights[...] = backend.upload(problem.weights)
        radius = self._radius + 2 * self.grid.spacing[1]

        def subtract(task: tuple[int, Array, Array]) -> tuple[Array, ...]:
            view, measured, predicted = task
            enclosed = measured[slice(*self._enclosed_rows[view].tolist())]
            before = (enclosed * enclosed).sum()
            predicted *= weights
            measured -= predicted
            return before, (enclosed * enclosed).sum()

        for numbers, images in batches:
            if len(projected) < len(images):
                projected = backend.images(len(images), problem.detector)
            views, predicted = problem.views[numbers], projected[: len(images)]
            backend.project(sharpened, self.grid, problem.detector, views, predicted, radius)
            tasks = [(view, images[n], predicted[n]) for n, view in enumerate(numbers.tolist())]
            squares += self._totals(subtract, tasks)
            yield numbers, images

    def _sharpened(self, volume: Array) -> Array:
        """S: three taps along each axis cancel the variance of two blurs that the scan lacks.

        One is the projector's linear interpolation. The other is the Fourier correction, which
        makes each voxel a mean over its box; left in, the passes would undo it and ring.
        """
        box = float(self.problem.sinc_widths(self.grid)[0]) / self.grid.spacing[0]
        tap = (1 / 6 + box**2 / 12) / 2
        result = self.backend.volume_to_project(self.grid.shape)

        def sharpen(tile: Tile) -> None:
            wider, core = _widened(tile, 1)
            values = volume[wider] * self._fade[wider[0]]
            for axis in range(3):
                lower, upper = ((slice(None),) * axis + (s,) for s in (np.s_[:-1], np.s_[1:]))
                flow = (values[upper] - values[lower]) * tap
                values[upper] += flow
                values[lower] -= flow
            result[tile] = values[core]

        self.backend.each(sharpen, self._tiles())
        return result

    def _advanced(self, iterate: _Iterate, step: float, weight: float) -> Array:
        return self._constrained(
            lambda tile: iterate.volume[tile] + step * iterate.correction[tile], step * weight
        )

    def _constrained(self, read: Callable[[Tile], Array], weight: float) -> Array:
        """P, of a volume that is read a tile at a time."""
        backend, support = self.backend, self.problem.locus.support
        result = backend.volume(self.grid.shape)

        def constrain(tile: Tile) -> None:
            inside = support.distance(_part(self.grid, tile)) <= self._radius
            if not inside.any():
                return
            if weight:
                wider, core = _widened(tile, total_variation.HALO)
                values = total_variation.denoised(backend.xp, read(wider), weight)[core]
            else:
                values = read(tile)
            result[tile] = backend.xp.maximum(values, 0) if self.settings.non_negative else values
            result[tile] *= backend.upload(inside.astype(np.float32))

        backend.each(constrain, self._tiles())
        return result

    def _denoising_weight(self, direct: Array) -> float:
        """From some slices of the direct result, whose roughness is its noise and its streaks."""
        support = self.problem.locus.support
        level = np.abs(self.grid.axis(0) - support.centre[0]) < support.height / 2
        if not (self.settings.total_variation and level.any()):
            return 0.0
        slices = np.flatnonzero(level).tolist()
        noise = [
            total_variation.noise_level(
                self.backend.download(direct[z : z + 1]), support.mask(self.grid.slab(z, z + 1))
            )
            for z in slices[:: math.ceil(len(slices) / _SLICES_FOR_NOISE)]
        ]
        return self.settings.total_variation * _WEIGHT_PER_NOISE * float(np.median(noise))

    def _first_step(self) -> float:
        """The fewer the views, the more the inversion exaggerates what each of them sees."""
        views = len(self.problem.usable)
        return views / (views + self.problem.locus.views_needed(self.grid.spacing[0]) / 5)

    def _best_step(self, last: _Iterate, this: _Iterate, taken: float) -> float:
        """Barzilai and Borwein's: the length at which the last step would have left the least."""

        def products(tile: Tile) -> tuple[Array, ...]:
            move = this.volume[tile] - last.volume[tile]
            response = (last.correction[tile] - this.correction[tile]) * (move != 0)
            return (move * response).sum(), (response * response).sum()

        along, squared = self._totals(products, self._tiles())
        return min(along / squared, _LONGEST_STEP) if along > 0 else taken / 2

    def _retreat(self, last: _Iterate, this: _Iterate, kept: float) -> None:
        """Shorten the last step. The correction is linear in the volume, so this takes no pass."""

        def blend(tile: Tile) -> None:
            for old, new in ((last.volume, this.volume), (last.correction, this.correction)):
                new[tile] += (1 - kept) * (old[tile] - new[tile])

        self.backend.each(blend, self._tiles())

    def _totals(
        self, terms: Callable[[Item], tuple[Array, ...]], items: Sequence[Item]
    ) -> list[float]:
        """Of each term over the items, in an order that does not depend on the threads."""
        parts: list[tuple[Array, ...]] = [()] * len(items)

        def find(n: int) -> None:
            parts[n] = terms(items[n])

        self.backend.each(find, range(len(items)))
        return [math.fsum(map(float, column)) for column in zip(*parts, strict=True)]

    def _tiles(self) -> list[Tile]:
        ranges = (
            [slice(start, min(start + size, length)) for start in range(0, length, size)]
            for length, size in zip(self.grid.shape, TILE, strict=True)
        )
        return list(product(*ranges))


def _fade(problem: Problem) -> np.ndarray:
    """The share of each slice that is projected, shaped to broadcast against the volume."""
    shares = np.ones((problem.grid.shape[0], 1, 1), np.float32)
    if not problem.locus.support.is_ball:
        rising = np.sin(np.pi / 2 * (np.arange(_FADE) + 1) / (_FADE + 1)) ** 2
        shares[:_FADE, 0, 0], shares[-_FADE:, 0, 0] = rising, rising[::-1]
    return shares


def _enclosed_rows(problem: Problem) -> np.ndarray:
    """(views, 2): the range of rows whose rays cross the support without leaving the volume."""
    views, up = problem.views, problem.detector.tangents()[0].ravel()
    if not views.upright:
        return np.tile([0, len(up)], (len(views), 1))
    depths = views.radius + problem.locus.support.radius * np.array([[-1], [1]])
    bottom, top = (
        (z - views.source[:, 2]) / depths for z in problem.grid.axis(0)[[_FADE, -1 - _FADE]]
    )
    return np.searchsorted(up, np.stack([bottom.max(axis=0), top.min(axis=0)], axis=1))


def _stalled(residuals: list[float]) -> bool:
    *earlier, latest = np.square(residuals)
    return bool(min(earlier) - latest <= _LEAST_FALL * (earlier[0] - min(earlier)))


def _widened(tile: Tile, halo: int) -> tuple[Tile, Tile]:
    """A tile with a halo, and where the tile lies in that."""
    wider = tuple(slice(max(s.start - halo, 0), s.stop + halo) for s in tile)
    core = (slice(s.start - w.start, s.stop - w.start) for s, w in zip(tile, wider, strict=True))
    return wider, tuple(core)


def _part(grid: Grid, tile: Tile) -> Grid:
    starts, stops = np.array([(s.start, s.stop) for s in tile]).T
    return grid.padded(-starts, stops - grid.shape)
