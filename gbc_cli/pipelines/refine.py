"""A reconstruction with `reconstruction.refine.passes`, and the memory that it takes."""

import math
from dataclasses import replace

import numpy as np

from gbc_cli import resources
from gbc_cli.backends.base import Array
from gbc_cli.method.refinement import Refinement, iterated_problem, tile_memory
from gbc_cli.pipelines.memory import Footprint
from gbc_cli.pipelines.stream import Batches, Stream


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
    (nz, ny, nx), (rows, columns) = problem.grid.shape, problem.detector.shape
    # An inversion runs beside this iterate, the last and its correction. Its first stage, which
    # streams the views, also projects a sharpened copy. A back end may surround each with zeros.
    depth, *plane = problem.levels.padded.shape
    volumes = 2 * (nz + 16) * ny * nx + (depth + 16) * math.prod(plane)
    sharpened = (nz + 96) * (ny + 2) * (nx + 2)
    projections = (batch + 1) * (rows + 96) * (columns + 4)
    stages = replace(footprint, problem=problem).stages(nz, batch, first=True)
    stages[:, 1] += 4 * volumes
    stages[0, 1] += 4 * (sharpened + projections) + footprint.threads * tile_memory(problem)
    return stages
