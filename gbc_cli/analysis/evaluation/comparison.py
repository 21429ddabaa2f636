"""A tomogram against a reference, read in slabs."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gbc_cli.analysis.evaluation.metrics import ErrorSums
from gbc_cli.errors import InputError
from gbc_cli.figures.comparison import FIGURE_MEMORY, Excerpts
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.io.tomograms import Tomogram
from gbc_cli.phantoms.configured import Phantom
from gbc_cli.system import machine
from gbc_cli.system.progress import progress
from gbc_cli.text.units import MEBIBYTE

log = logging.getLogger(__name__)

_THICKEST_SLAB = 16  # slices; more is no faster
_SAME_SIZE = 1e-3  # files state a voxel's size to a few digits


@dataclass(frozen=True)
class Reference:
    """The volume that a tomogram is compared with, read a slab at a time."""

    read: Callable[[int, int], np.ndarray]  # the part that matches those slices of the tomogram
    slice_voxels: int  # how many it reads for each


@dataclass(frozen=True)
class Comparison:
    """The errors in the whole box and in the field of view, and excerpts for the figure."""

    box: dict[str, float]
    support: dict[str, float] | None
    tomogram: Excerpts
    reference: Excerpts


def phantom_reference(phantom: Phantom, grid: Grid) -> Reference:
    return Reference(
        lambda start, stop: phantom.voxelised(grid.slab(start, stop)),
        2 * math.prod(grid.shape[1:]),
    )


def file_reference(file: Tomogram, tomogram: Tomogram) -> Reference:
    z, y, x = _matching_part(file, tomogram)
    return Reference(
        lambda start, stop: file.read(z.start + start, z.start + stop)[:, y, x],
        math.prod(file.shape[1:]),
    )


def compare(tomogram: Tomogram, reference: Reference, memory: int) -> Comparison:
    """Compare a tomogram with its reference, within `memory` bytes."""
    grid, support, depth = tomogram.grid, tomogram.support, tomogram.shape[0]
    thickness = _slab_thickness(tomogram.shape, reference.slice_voxels, memory)
    box, inside = ErrorSums(), ErrorSums()
    found, true = Excerpts(tomogram.shape), Excerpts(tomogram.shape)

    def add(start: int, stop: int) -> None:
        pairs = zip(tomogram.read(start, stop), reference.read(start, stop), strict=True)
        for index, (image, truth) in enumerate(pairs, start):
            box.add(image, truth)
            if grid and support:
                mask = support.mask(grid.slab(index, index + 1))[0]
                inside.add(image[mask], truth[mask])
            found.add(index, image)
            true.add(index, truth)

    with progress("evaluating", depth, "slices") as advance:
        for start in range(0, depth, thickness):
            add(start, min(start + thickness, depth))
            advance(min(thickness, depth - start))
    if not math.isfinite(box.absolute):
        log.warning("the tomogram or its reference holds values that are not finite")
    within = inside.metrics(box.peak) if inside.voxels else None
    return Comparison(box.metrics(box.peak), within, found, true)


def _matching_part(reference: Tomogram, tomogram: Tomogram) -> tuple[slice, ...]:
    """The slices of the reference that hold the tomogram's voxels."""
    outer, inner = reference.grid, tomogram.grid
    if outer and inner:
        part = outer.slices_of(inner)
        starts, stops = np.array([(axis.start, axis.stop) for axis in part]).T
        corners = (np.array([inner.lower, inner.upper]) - outer.lower) / outer.spacing
        on_grid = np.allclose(corners, [starts, starts + inner.shape], rtol=0, atol=0.01)
        if on_grid and (starts >= 0).all() and (stops <= outer.shape).all():
            return part
    sizes = _describe_other_sizes(reference, tomogram)
    if reference.shape != tomogram.shape:
        also = f". Also, {sizes}" if sizes else ""
        raise InputError(
            f"evaluation.reference has the shape {reference.shape} and the tomogram "
            f"{tomogram.shape}; they must be equal, unless the reference was written by gbc and "
            f"the tomogram's voxels are among its own (see the volume section){also}"
        )
    if sizes:
        log.warning("%s; comparing by index (see volume.voxel_size)", sizes)
    elif outer and inner:
        log.warning("the reference's voxels lie elsewhere than the tomogram's; comparing by index")
    return tuple(slice(0, side) for side in tomogram.shape)


def _describe_other_sizes(reference: Tomogram, tomogram: Tomogram) -> str | None:
    theirs, ours = reference.spacing, tomogram.spacing
    if not (theirs and ours) or np.allclose(theirs, ours, rtol=_SAME_SIZE, atol=0):
        return None

    def shown(spacing: tuple[float, ...]) -> str:
        sides = [f"{side:.5g}" for side in spacing]
        return sides[0] if len(set(sides)) == 1 else " × ".join(sides)

    return f"the reference's voxel size is {shown(theirs)} mm and the tomogram's {shown(ours)} mm"


def _slab_thickness(shape: Shape, reference_voxels: int, limit: int) -> int:
    nz, ny, nx = shape
    # The planes of the figure, one slice's errors in float64, and the readers' buffers.
    fixed = machine.resident_memory() + 8 * nz * (ny + nx) + 40 * ny * nx + 16 * MEBIBYTE
    per_slice = 4 * (ny * nx + reference_voxels)
    if fixed + per_slice > limit:
        needed = fixed + per_slice + FIGURE_MEMORY
        raise machine.memory_shortfall(needed, limit, "evaluate this tomogram")
    return min((limit - fixed) // per_slice, _THICKEST_SLAB)
