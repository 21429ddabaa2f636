"""The memory that the iterative method takes for a slab."""

import math

from gbc_cli.backends.sizes import image_bytes, volume_bytes
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.iterative.domain import SLICES_AT_A_TIME, Domains
from gbc_cli.methods.memory import MemoryEstimate, SlabMemory
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.tiles import tile_bytes

_PLACES = 16  # along the output, at which the domain of a slab is measured
_BOX_BYTES = 2**20  # that a thread of the projector takes


class IterativeMemory(SlabMemory):
    """The four volumes of a slab's domain, and the projections of one subset."""

    def __init__(self, domains: Domains, sampling: Sampling, *, denoises: bool) -> None:
        super().__init__(domains.output)
        self.domains, self.sampling, self.denoises = domains, sampling, denoises
        self._largest: dict[int, Grid] = {}
        if domains.field.is_upright:
            self.halo = self._find_largest_domain(1).shape[0] // 2
        else:
            self.indivisible = "with rays that run along z as well as across it,"

    def estimate(self, slices: int, threads: int) -> MemoryEstimate:
        grid, output = self._find_largest_domain(slices), self.grid.slab(0, slices)
        bordered = volume_bytes(grid.padded((40, 1, 1), (40, 1, 1)))  # with zeros around it
        image, subset = image_bytes(self.sampling.detector), self.sampling.subset_size
        kept = bordered + 3 * volume_bytes(grid) + subset * image
        working = tile_bytes(grid, threads) * (14 if self.denoises else 5) + threads * _BOX_BYTES
        widest = max(grid.shape[1], output.shape[1]) * max(grid.shape[2], output.shape[2])
        taking = volume_bytes(grid) + volume_bytes(output) + 3 * 4 * SLICES_AT_A_TIME * widest
        return MemoryEstimate(
            accumulating=kept + working + 3 * min(threads, subset) * image, finishing=taking
        )

    def _find_largest_domain(self, slices: int) -> Grid:
        """A grid that is no smaller than the domain of any slab of this many slices."""
        if slices not in self._largest:
            depth = self.grid.shape[0]
            stride = math.ceil(depth / _PLACES)
            starts = range(0, max(depth - slices, 0) + 1, stride)
            slabs = [range(start, min(start + slices + stride - 1, depth)) for start in starts]
            grids = [self.domains.for_slab(slab).grid for slab in slabs]
            self._largest[slices] = max(grids, key=lambda grid: grid.size)
        return self._largest[slices]
