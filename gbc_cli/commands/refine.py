"""A reconstruction with `reconstruction.refine.passes`, and the memory that it takes."""

from dataclasses import replace

import numpy as np

from gbc_cli import resources
from gbc_cli.backends.base import Array
from gbc_cli.jobs.memory import Footprint, image_bytes, volume_bytes
from gbc_cli.methods.refinement.iteration import Refinement, iterated_problem, tile_memory
from gbc_cli.scan.stream import Batches, Stream


def refine(stream: Stream) -> tuple[Array, list[tuple[str, str]]]:
    """The back end's volume on `stream.problem.grid`, and rows for the summary.

    This takes the place of the direct reconstruction, which is its first step. It works in one
    piece, on one back end, and must be called within `stream.backend.active()`.
    """

    def scan(label: str) -> Batches:
        resources.release_freed_memory()
        return stream.whole(label)

    volume, residuals = Refinement(stream.problem, stream.backend)(scan)
    asked = stream.problem.settings.refine.passes
    passes = f"{len(residuals)} of {asked} passes"
    if len(residuals) < asked:
        passes += ", after which the residual no longer fell"
    return volume, [
        ("refinement", passes),
        ("residuals", ", ".join(f"{100 * residual:.4g} %" for residual in residuals)),
    ]


def refinement_memory(footprint: Footprint, batch: int) -> np.ndarray:
    """A row for each stage of `refine`: bytes on the host, and bytes on the back end.

    `footprint` is that of the output and `batch` the stream's. The rows take the place of
    `footprint.stages`, so `Budget.totals` gives their peak.
    """
    problem = iterated_problem(footprint.problem)
    grid = problem.grid
    stages = replace(footprint, problem=problem).stages(grid.shape[0], batch, first=True)
    # An inversion runs beside this iterate, the last and its correction. Its first stage, which
    # streams the views, also projects a sharpened copy, which is surrounded by zeros.
    stages[:, 1] += 2 * volume_bytes(grid) + volume_bytes(problem.levels.padded)
    stages[0, 1] += volume_bytes(grid.padded((40, 1, 1), (40, 1, 1)))
    stages[0, 1] += (batch + 1) * image_bytes(problem.detector)
    stages[0, 1] += footprint.threads * tile_memory(problem)
    return stages
