"""Iteration with the direct inversion as the preconditioner.

    x ← P(x + step · GBC(m − A S x))

m is the scan, A projects, S undoes the blur of A's interpolation, and P applies what is known of
the object. The inversion is local and exact for long objects, so whatever lies above or below the
iterated volume stays in m − A S x without corrupting it. For the same reason the residual is
measured after the inversion: as the change that a unit step would make.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.method import total_variation
from gbc_cli.method.inversion import Batch, Inversion
from gbc_cli.method.levels import nest
from gbc_cli.method.problem import Problem

log = logging.getLogger(__name__)

Tile = tuple[slice, ...]

# Arithmetic goes a tile at a time, which keeps its temporaries small.
TILE = (128, 48, 48)
# Streaks come from afar, so the volume is lengthened by this much of a ray's rise across it.
_MARGIN = 0.2
_LEAST_FALL = 0.02
_LONGEST_STEP = 1.5
_WEIGHT_PER_NOISE = 0.5
_SHARP = 1 / 12


def iterated_grid(problem: Problem) -> Grid:
    """The output's voxels, continued across the whole support and somewhat along it."""
    output, support = problem.grid, problem.locus.support
    half = support.extent / 2 + output.spacing
    lower, upper = support.centre - half, support.centre + half
    if not support.is_ball:
        margin = _MARGIN * 2 * support.radius * problem.detector.steepest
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


class Refinement:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.output, self.settings = problem.grid, problem.settings.refine
        self.problem, self.backend = iterated_problem(problem), backend
        self.grid = self.problem.grid
        self._invert = Inversion(self.problem, backend)
        self._radius = math.inf
        if self.settings.support:
            self._radius = problem.locus.support.radius + self.grid.spacing[1] / 2

    def __call__(self, scan: Callable[[str], Iterable[Batch]]) -> tuple[Array, list[float]]:
        """The output, and the residual that each pass found, relative to the direct result.

        `scan` goes through the views once more whenever it is called, with a label for progress.
        """
        volume = self._invert(scan("backprojecting"))
        scale = self._distance(volume, None)
        weight = self._denoising_weight(volume)
        step = self._first_step()
        volume = self._constrained(volume.__getitem__, weight * step)

        residuals: list[float] = []
        last = None
        for number in range(1, self.settings.passes + 1):
            label = f"refining, pass {number} of {self.settings.passes}"
            this = _Iterate(volume, self._invert(self._unexplained(volume, scan(label))))
            best = last.volume if last else volume
            if last:
                taken, step = step, self._best_step(last, this, step)
                if step < taken:
                    self._retreat(last, this, step / taken)
                elif number == self.settings.passes:
                    step = taken  # no pass follows that could take back too long a step
            last = this

            volume = self._advanced(this, step, weight)
            residuals.append(self._distance(volume, this.volume) / step / (scale or 1))
            log.info("pass %d: residual %.3g %%, step %.2f", number, 100 * residuals[-1], step)
            if number > 1 and not residuals[-1] < (1 - _LEAST_FALL) * residuals[-2]:
                log.info("refinement stops, as the residual no longer falls")
                volume = this.volume if residuals[-1] < residuals[-2] else best
                break
            del best
        return volume[self.grid.slices_of(self.output)], residuals

    def _unexplained(self, volume: Array, batches: Iterable[Batch]) -> Iterator[Batch]:
        """m − A S x, weighted as the batches are, and in their place."""
        backend, problem = self.backend, self.problem
        sharpened = self._sharpened(volume)
        projected = backend.images(1, problem.detector)
        weights = backend.images(1, problem.detector)[0]
        weights[...] = backend.upload(problem.weights)
        radius = self._radius + 2 * self.grid.spacing[1]

        def subtract(pair: tuple[Array, Array]) -> None:
            measured, predicted = pair
            predicted *= weights
            measured -= predicted

        for numbers, images in batches:
            if len(projected) < len(images):
                projected = backend.images(len(images), problem.detector)
            views, predicted = problem.views[numbers], projected[: len(images)]
            backend.project(sharpened, self.grid, problem.detector, views, predicted, radius)
            backend.each(subtract, [(images[n], predicted[n]) for n in range(len(images))])
            yield numbers, images

    def _sharpened(self, volume: Array) -> Array:
        """S: three taps along each axis cancel the variance of linear interpolation, 1/6.

        Where the detector is binned the scan is blurred too, and so much less is needed.
        """
        binning = self.problem.binned_width / self.grid.spacing[0]
        tap = max(_SHARP - binning**2 / 24, 0)
        result = self.backend.volume_to_project(self.grid.shape)

        def sharpen(tile: Tile) -> None:
            wider, core = _widened(tile, 1)
            values = volume[wider] * 1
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
        if not self.settings.total_variation:
            return 0.0
        support, slices = self.problem.locus.support, self.grid.shape[0]
        chosen = np.unique(np.linspace(0, slices - 1, 18)[1:-1].astype(int)).tolist()
        levels = [
            total_variation.noise_level(
                self.backend.download(direct[z : z + 1]),
                support.distance(self.grid.slab(z, z + 1)) <= support.radius,
            )
            for z in chosen
        ]
        return self.settings.total_variation * _WEIGHT_PER_NOISE * float(np.median(levels))

    def _first_step(self) -> float:
        """The fewer the views, the more the inversion exaggerates what each of them sees."""
        views = len(self.problem.usable)
        return views / (views + self.problem.locus.views_needed(self.grid.spacing[0]) / 5)

    def _best_step(self, last: _Iterate, this: _Iterate, taken: float) -> float:
        """Barzilai and Borwein's: the length at which the last step would have left the least."""

        def products(tile: Tile) -> tuple[Array, ...]:
            move = this.volume[tile] - last.volume[tile]
            response = (last.correction[tile] - this.correction[tile]) * (move != 0)
            return move * response, response * response

        along, squared = self._sums(products)
        return min(along / squared, _LONGEST_STEP) if along > 0 else taken / 2

    def _retreat(self, last: _Iterate, this: _Iterate, kept: float) -> None:
        """Shorten the last step. The correction is linear in the volume, so this takes no pass."""

        def blend(tile: Tile) -> None:
            for old, new in ((last.volume, this.volume), (last.correction, this.correction)):
                new[tile] += (1 - kept) * (old[tile] - new[tile])

        self.backend.each(blend, self._tiles())

    def _distance(self, volume: Array, other: Array | None) -> float:
        def squares(tile: Tile) -> tuple[Array, ...]:
            return ((volume[tile] if other is None else volume[tile] - other[tile]) ** 2,)

        return math.sqrt(self._sums(squares)[0])

    def _sums(self, terms: Callable[[Tile], tuple[Array, ...]]) -> list[float]:
        """In an order that does not depend on the threads."""
        tiles = self._tiles()
        parts: list[list[float]] = [[] for _ in tiles]

        def add(n: int) -> None:
            parts[n] = [float(term.sum(dtype=np.float64)) for term in terms(tiles[n])]

        self.backend.each(add, range(len(tiles)))
        return [math.fsum(column) for column in zip(*parts, strict=True)]

    def _tiles(self) -> list[Tile]:
        ranges = (
            [slice(start, min(start + size, length)) for start in range(0, length, size)]
            for length, size in zip(self.grid.shape, TILE, strict=True)
        )
        return list(product(*ranges))


def _widened(tile: Tile, halo: int) -> tuple[Tile, Tile]:
    """A tile with a halo, and where the tile lies in that."""
    wider = tuple(slice(max(s.start - halo, 0), s.stop + halo) for s in tile)
    core = (slice(s.start - w.start, s.stop - w.start) for s, w in zip(tile, wider, strict=True))
    return wider, tuple(core)


def _part(grid: Grid, tile: Tile) -> Grid:
    starts, stops = np.array([(s.start, s.stop) for s in tile]).T
    return grid.padded(-starts, stops - grid.shape)
