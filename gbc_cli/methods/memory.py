"""What a method tells the engine of its memory, so that the engine can size the slabs."""

from dataclasses import dataclass

from gbc_cli.backends.sizes import volume_bytes
from gbc_cli.geometry.grid import Grid


@dataclass(frozen=True)
class MemoryEstimate:
    """The bytes that one slab takes. They are on the back end unless the name says otherwise."""

    accumulating: int  # while views are added
    finishing: int  # between passes and after the last
    finishing_on_host: int = 0
    global_sums: int = 0  # the global accumulator; as much again stays on the host as its result
    per_view: int = 0  # for each view of a batch, beside the images of the stream


class SlabMemory:
    """The memory of a method that keeps one volume for a slab. Other methods extend this."""

    halo = 0  # about how many more slices are computed on each side of a slab
    indivisible: str | None = None  # why there can be only one slab, such as "without some.key"

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def estimate(self, slices: int, threads: int) -> MemoryEstimate:
        """The most that a slab of this many slices takes, on this many threads."""
        volume, plane = volume_bytes(self.grid.slab(0, slices)), self.grid.slab(0, 1).size
        return MemoryEstimate(volume, finishing=volume + 4 * plane, finishing_on_host=20 * plane)
