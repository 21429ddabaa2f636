"""How long a reconstruction will take on this machine, for `--dry-run`.

One kernel is timed, and all the work is counted in its voxel updates. The costs below were fitted
to whole runs on a CPU whose files were in the system's cache.
"""

import math
from collections.abc import Sequence

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.backends.timing import measure_update_rate
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.frames import is_encoded
from gbc_cli.methods.base import Method
from gbc_cli.scan.base import Scan

_START_UP = 1.5  # seconds
_LONG_ENOUGH = 0.015  # seconds, for which the kernel is timed
# In voxel updates: for a stored pixel that is read, resampled or decoded, and a filtered one.
_READING, _RESAMPLING, _DECODING, _FILTERING = 7, 10, 40, 12
_WRITING, _DECONVOLVING = 25, 150  # for a voxel
_OBLIQUE = 5  # for an update from a view that is not upright
_REFINING = 2.0  # for a pass, against the direct method
_ITERATING = 12  # for a voxel and a view, in each pass of the iterative method
_SAMPLED_SLICES = 9


def estimate_duration(
    method: Method,
    scan: Scan,
    slabs: Sequence[range],
    backend: Backend,
    workers: int,
    volumes: int = 1,
) -> float:
    """The seconds that these slabs will take on so many workers, if no iteration stops early.

    A time series has several `volumes`, each of which has these slabs.
    """
    grid, sampling, passes = method.grid, method.sampling, method.report.most_passes
    share_left = sum(map(len, slabs)) / grid.shape[0]
    pixels = len(sampling.usable) * math.prod(scan.views.shape)
    pixel_cost = _READING if sampling.rectification.aligned.all() else _READING + _RESAMPLING
    pixel_cost += _FILTERING * len(sampling.stages)

    work: float
    if method.report.name == "iterative":
        work = passes * (_ITERATING * grid.size * len(sampling.usable) + pixel_cost * pixels)
    else:
        has_global_pass = method.memory.estimate(0, 1).global_sums > 0
        boxes = [
            grid.slab(s.start - method.memory.halo, s.stop + method.memory.halo) for s in slabs
        ]
        rows = sum(np.diff(sampling.rows_reaching(box))[sampling.usable].sum() for box in boxes)
        readings = rows / (len(sampling.usable) * sampling.detector.shape[0])
        if has_global_pass:
            readings = max(readings + (len(slabs) - 1) / max(len(slabs), 1), 1)
        work = pixel_cost * pixels * readings + sum(_count_updates(method, box) for box in boxes)
        work += sum(box.size for box in boxes) * (_DECONVOLVING if has_global_pass else 0)
        work *= 1 + _REFINING * passes
    work += _WRITING * grid.size * share_left + (
        _DECODING * pixels if is_encoded(scan.frames) else 0
    )

    rate, _ = measure_update_rate(backend, _LONG_ENOUGH, room=8 * (grid.size + pixels))
    return _START_UP + volumes * float(work) / rate / workers


def describe_duration(seconds: float, method: Method) -> str:
    """The estimate in words, with no more digits than it deserves."""
    unit, size = ("h", 3600) if seconds > 5400 else ("min", 60) if seconds > 90 else ("s", 1)
    amount = f"{float(f'{seconds / size:.2g}'):g} {unit}"
    bound = "up to about" if method.report.most_passes else "about"
    return f"{bound} {amount}, if the disk keeps up"


def _count_updates(method: Method, box: Grid) -> float:
    """The voxels of a box within the field's radius, times the views that see each."""
    sampling, support = method.sampling, method.support
    columns = min(box.shape[1] * box.shape[2], math.pi * (support.radius / box.spacing[1]) ** 2)
    if not sampling.views.upright:
        return _OBLIQUE * columns * box.shape[0] * len(sampling.usable)
    heights = np.linspace(box.lower[0], box.upper[0], _SAMPLED_SLICES)
    points = (Grid.centred((1, 1, 1), box.spacing, (z, *support.centre[1:])) for z in heights)
    views = np.mean([len(sampling.views_with(sampling.rows_reaching(point))) for point in points])
    return float(columns * box.shape[0] * views)
