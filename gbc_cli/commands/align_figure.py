"""The before-and-after picture of `gbc align`, from a slab reconstructed with each geometry."""

import logging
import math
from pathlib import Path

import numpy as np

from gbc_cli import resources
from gbc_cli.commands.problem import configured_problem
from gbc_cli.config.schema import Config
from gbc_cli.errors import GbcError
from gbc_cli.figures.alignment import Preview, draw_alignment
from gbc_cli.io.atomic import atomic_output, check_output
from gbc_cli.methods.gbc.inversion import Inversion
from gbc_cli.methods.gbc.problem import Problem
from gbc_cli.scan.opening import Scan
from gbc_cli.scan.stream import Stream

log = logging.getLogger(__name__)

_SLICES = 48
_WIDTHS = (512, 256, 128, 64)  # of the slab, in voxels: the first that there is memory for
_BYTES_A_COARSE_VOXEL = 24  # two sums, their copies on the host, and a transform
_BYTES_A_FRAME_PIXEL = 12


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
    path: Path, stream: Stream, cases: list[tuple[Config, Scan]], captions: list[str]
) -> Path | None:
    """The `cases` are as configured and, if there is any change, aligned."""
    try:
        previews = [
            _preview(config, stream, scan, caption)
            for (config, scan), caption in zip(cases, captions, strict=True)
        ]
        with atomic_output(path, overwrite=True) as partial:
            draw_alignment(partial, previews)
    except GbcError as error:
        log.warning("%s was not written: %s", path.name, error)
        return None
    return path


def _preview(config: Config, stream: Stream, scan: Scan, caption: str) -> Preview:
    problem, backend = _slab(config, stream, scan), stream.backend
    slab = Stream(scan.frames, stream.correction, problem, backend, stream.batch)
    volume = Inversion(problem, backend)(slab.whole("previewing"))
    return Preview.of(backend.download(volume), problem.grid, caption)


def _slab(config: Config, stream: Stream, scan: Scan) -> Problem:
    """The middle of the configured volume, in its own voxels."""
    grid, usable = stream.problem.grid, stream.problem.views.area > 0
    free = resources.memory_limit(config.compute.memory) - resources.resident_memory()
    free -= _BYTES_A_FRAME_PIXEL * stream.batch * math.prod(scan.views.shape)
    free = min(free, stream.backend.free_memory() or free)
    for width in _WIDTHS:
        shape = tuple(np.minimum(grid.shape, (_SLICES, width, width)).tolist())
        volume = config.volume.model_copy(update={"shape": shape, "voxel_size": grid.spacing[0]})
        problem = configured_problem(config.model_copy(update={"volume": volume}), scan, usable)
        coarse = sum(level.size for level in problem.levels.coarse)
        if 8 * problem.levels.padded.size + _BYTES_A_COARSE_VOXEL * coarse <= free:
            return problem
    raise GbcError("the picture needs more compute.memory")
