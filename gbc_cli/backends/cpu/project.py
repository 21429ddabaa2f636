"""Joseph's projection and its transpose for any views, a box of voxels at a time.

Each box is copied into a buffer that fits the cache. Forward, a thread owns some pixels and visits
every box. Transposed, it owns a box and visits every view in order. So no two threads add to one
number, and the order of each sum is fixed.
"""

import math
from itertools import pairwise, product

import numpy as np

from gbc_cli.backends.cpu.lines import guarded_lines
from gbc_cli.backends.cpu.project_box import (
    PADDING,
    TABLE_SIZE,
    BoxLayout,
    find_shadows,
    project_box,
    spread_box,
)
from gbc_cli.backends.cpu.threads import Threads
from gbc_cli.backends.rays import Rays

Box = tuple[slice, ...]  # of a volume [z, y, x]

_LARGEST_BOX = (128, 32, 32)  # it must not depend on the threads, or the rounding would
_MOST_VIEWS_A_TASK = 16


def project(threads: Threads, rays: Rays, volume: np.ndarray, images: np.ndarray) -> None:
    """Overwrite images [view, row, column] with the line integrals of a volume [z, y, x]."""
    all_fans, boxes = _corner_fans(rays), _boxes(volume.shape)

    def fill(task: tuple[slice, slice]) -> None:
        views, columns = task
        images[views, :, columns] = 0
        scratch = _allocate_scratch(rays)
        for box in boxes:
            fans, shadows = _cast_shadows(all_fans[views], box, images.shape[1], columns)
            if not shadows.any():
                continue
            buffer, voxels, layout = _load(rays, volume, box)
            if voxels.any():
                project_box(images[views], buffer, layout, fans, shadows, rays.window, scratch)

    if len(images):
        threads.share(fill, _tasks(len(images), images.shape[2], threads.count))


def project_transposed(
    threads: Threads, rays: Rays, images: np.ndarray, volume: np.ndarray
) -> None:
    """Add the transpose of `project`, applied to the images, to the volume."""
    all_fans = _corner_fans(rays)

    def fill(box: Box) -> None:
        fans, shadows = _cast_shadows(all_fans, box, images.shape[1], slice(0, images.shape[2]))
        if shadows.any():
            buffer, voxels, layout = _load(rays, volume, box)
            spread_box(images, buffer, layout, fans, shadows, rays.window, _allocate_scratch(rays))
            volume[box].transpose(1, 2, 0)[...] = voxels

    threads.share(fill, _boxes(volume.shape))


def _corner_fans(rays: Rays) -> np.ndarray:
    """The views in voxels, with the ray to pixel (0, 0) in place of that to the middle."""
    fans, (rows, columns) = rays.in_voxels(), rays.views.shape
    fans[:, 1] -= (columns - 1) / 2 * fans[:, 2] + (rows - 1) / 2 * fans[:, 3]
    return fans


def _split(length: int, parts: int) -> list[slice]:
    """Cut a length into that many nearly equal parts, none of which is empty."""
    parts = min(parts, length)
    return [slice(*ends) for ends in pairwise(length * n // parts for n in range(parts + 1))]


def _boxes(shape: tuple[int, ...]) -> list[Box]:
    counts = [math.ceil(n / most) for n, most in zip(shape, _LARGEST_BOX, strict=True)]
    return list(product(*map(_split, shape, counts)))


def _tasks(views: int, columns: int, threads: int) -> list[tuple[slice, slice]]:
    """Ranges of views and of detector columns, enough of them to keep every thread busy."""
    groups = _split(views, threads * math.ceil(views / (threads * _MOST_VIEWS_A_TASK)))
    return list(product(groups, _split(columns, math.ceil(threads / len(groups)))))


def _cast_shadows(
    fans: np.ndarray, box: Box, rows: int, columns: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Move the fans to the frame of a box's halo, and find its shadow in each of them."""
    fans, shadows = fans.copy(), np.empty((len(fans), 4), np.int64)
    fans[:, 0] -= [part.start - 1 for part in box[::-1]]
    size = tuple(part.stop - part.start for part in box[::-1])
    find_shadows(shadows, fans, size, rows, (columns.start, columns.stop))
    return fans, shadows


def _load(rays: Rays, volume: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray, BoxLayout]:
    """Copy a box into a new buffer. Returns that, its part within the halo, and its layout."""
    nz, ny, nx = volume[box].shape
    # A sample on the far face of the halo has neighbours beyond it, and vectors run on past those.
    buffer = guarded_lines(ny + 4, nx + 3, nz, guard=2)
    voxels = buffer[1 : ny + 1, 1 : nx + 1]
    voxels[...] = volume[box].transpose(1, 2, 0)
    strides = buffer.strides[1] // 4, buffer.strides[0] // 4, 1
    return buffer, voxels, BoxLayout((nx, ny, nz), strides, rays.grid.spacing[::-1], rays.axis_bias)


def _allocate_scratch(rays: Rays) -> np.ndarray:
    return np.zeros(TABLE_SIZE + rays.views.shape[0] + 2 * PADDING, np.float32)
