"""The before-and-after picture of `gbc align`, from a slab reconstructed with each geometry."""

import logging
from pathlib import Path

import numpy as np

from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.commands.align_result import Aligned
from gbc_cli.commands.method import build_configured_method
from gbc_cli.config.reconstruction import Refine
from gbc_cli.config.schema import Config
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.alignment import Preview, Track, draw_alignment
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.atomic import atomic_output, check_output
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.jobs.memory import MemoryModel, Overheads
from gbc_cli.methods.base import Method
from gbc_cli.scan.base import Scan
from gbc_cli.system import machine

log = logging.getLogger(__name__)

_SLICES = 48
_WIDTHS = (512, 256, 128, 64)  # of the slab, in voxels: the first that there is memory for


def figure_path(config: Config, beside: Path | None) -> Path | None:
    """Like the figure of `evaluate`, it is refreshed by every run, or done without."""
    if not config.output.preview:
        return None
    path = Path(f"{beside or config.output.path or 'gbc'}.alignment.png")
    try:
        check_output(path, overwrite=True)
    except GbcError as error:
        log.warning("there will be no picture: %s", error)
        return None
    return path


def write_figure(
    path: Path | None,
    reader: Reader,
    usable: np.ndarray,
    cases: list[tuple[Config, Scan]],
    result: Aligned,
) -> Path | None:
    """The `cases` are as configured and, if there is any change, aligned."""
    try:
        grid = build_configured_method(*cases[-1], usable).grid
    except InputError as error:
        log.warning("even when aligned, this scan cannot be reconstructed: %s", error)
        return None
    if path is None:
        return None
    found, previews = result.displacements, []
    track = Track.of(found.frames, found.sources, found.shifts[:, 0]) if found else None
    try:
        for (config, scan), caption in zip(cases, result.captions(), strict=True):
            try:
                method = _slab(config, scan, usable, grid, reader)
            except InputError:
                if scan is cases[-1][1]:
                    raise
                continue  # no method takes the geometry as it was configured
            volume = reconstruct_small(method, reader.stream(method.sampling))
            previews.append(Preview.of(volume, method.grid, caption))
        with atomic_output(path, overwrite=True) as partial:
            draw_alignment(partial, previews, track)
    except GbcError as error:
        log.warning("%s was not written: %s", path.name, error)
        return None
    return path


def _slab(config: Config, scan: Scan, usable: np.ndarray, grid: Grid, reader: Reader) -> Method:
    """The middle of the configured volume, in its own voxels."""
    free = machine.memory_limit(config.compute.memory) - machine.resident_memory()
    free = min(free, reader.backend.free_memory() or free)
    for width in _WIDTHS:
        shape = tuple(np.minimum(grid.shape, (_SLICES, width, width)).tolist())
        volume = config.volume.model_copy(update={"shape": shape, "voxel_size": grid.spacing[0]})
        direct = config.reconstruction.model_copy(update={"refine": Refine()})
        update = {"volume": volume, "reconstruction": direct}
        method = build_configured_method(config.model_copy(update=update), scan, usable)
        overheads = Overheads(scan.views.shape, pixel_bytes=4)
        if MemoryModel(method, overheads).total_in_memory(reader.batch) <= free:
            return method
    raise GbcError("the picture needs more compute.memory")
