"""The memory that refinement takes for a slab."""

import math
from collections.abc import Sequence

from gbc_cli.backends.sizes import image_bytes, volume_bytes
from gbc_cli.config.reconstruction import Refine
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.direct import DirectMethod
from gbc_cli.methods.memory import MemoryEstimate, SlabMemory
from gbc_cli.methods.refinement.steps import SAMPLES
from gbc_cli.methods.tiles import tile_bytes


class RefinementMemory(SlabMemory):
    """The direct method's memory for a slab with its margins, with x, S x and the sums of A S x."""

    def __init__(
        self, grid: Grid, direct: DirectMethod, settings: Refine, probes: Sequence[Grid]
    ) -> None:
        super().__init__(grid)
        self.direct, self.settings, self.probes = direct, settings, probes
        self.margins = direct.grid.shape[0] - grid.shape[0]
        self.halo = direct.memory.halo + self.margins // 2
        self.indivisible = direct.memory.indivisible
        if direct.support.is_ball and not self.indivisible:
            # There streaks run at every angle, so a slab's margins would be the whole ball.
            self.indivisible = "with reconstruction.refine.passes on a sphere"

    def estimate(self, slices: int, threads: int) -> MemoryEstimate:
        grid, sampling = self.direct.grid.slab(0, slices + self.margins), self.direct.sampling
        direct = self.direct.memory.estimate(grid.shape[0], threads)
        image, tile = image_bytes(sampling.detector), tile_bytes(grid, threads)
        filtered = sum(image_bytes(stage.detector) for stage in sampling.filters)
        kept = volume_bytes(grid) + 2 * 4 * min(grid.size, 2 * SAMPLES)
        projected = volume_bytes(grid.padded((32, 1, 1), (32, 1, 1)))  # with zeros around it
        stepping = tile * (14 if self.settings.total_variation else 4) + 16 * SAMPLES
        sums, output = direct.global_sums, volume_bytes(self.grid.slab(0, slices))
        in_a_pass = direct.accumulating + projected + sums + 3 * tile + 4 * image
        between_passes = max(direct.finishing, direct.accumulating + max(stepping, sums))
        return MemoryEstimate(
            accumulating=kept + max(in_a_pass, output),
            finishing=kept + max(between_passes, output),
            finishing_on_host=direct.finishing_on_host + 2 * sums,
            global_sums=sums + sum(map(volume_bytes, self.probes)),
            per_view=direct.per_view
            + math.ceil(1.25 * image)
            + filtered * (2 if self.probes else 1),
        )
