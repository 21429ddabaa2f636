"""`projector`: the projection and its transpose, as a SciPy operator."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from gbc_cli.backends.base import Array
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.backends.select import select_backend
from gbc_cli.commands.arguments import config_from_sections
from gbc_cli.config.reconstruction import Compute
from gbc_cli.errors import InputError
from gbc_cli.geometry.centre import find_scan_centre
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.validity import check_vectors, check_views
from gbc_cli.geometry.views import Views
from gbc_cli.system import machine

_PIXELS_A_BATCH = 2**25


def projector(
    vectors: ArrayLike,
    detector_shape: Sequence[int],
    *,
    shape: Sequence[int],
    voxel_size: float | str,
    centre: Sequence[float | str] | None = None,
    compute: Mapping[str, Any] | Compute | None = None,
) -> LinearOperator:
    """Make the operator A that projects a volume, by Joseph's method, for any cone-beam views.

    `A @ x` takes a flattened volume [z, y, x], in 1/mm, to flattened line integrals
    [view, row, column], and `A.T @ p` is its exact transpose. Both compute in float32, return
    float64 only for float64, and leave their input as it is.

    `vectors` is [view, 12], ASTRA's cone_vec rows in mm, and `detector_shape` is (rows, columns).
    A ray starts at the source and runs on past its pixel, so the detector may be a virtual one.
    The other arguments are those of `reconstruct_arrays`: `shape` and `centre` are in the order
    z, y, x, a bare length is in mm, and the centre is by default on the axis, midway along the
    scan. `compute` is that section of a config, such as {"device": "cpu", "threads": 4}.

    A cube of 4 mm and 0.5/mm, seen by one view along y:

    >>> import numpy as np
    >>> from gbc_cli import projector
    >>> vectors = [[0, -50, 0,  0, 50, 0,  1, 0, 0,  0, 0, -1]]
    >>> A = projector(vectors, (9, 11), shape=(8, 8, 8), voxel_size="500 um")
    >>> A.shape
    (99, 512)
    >>> line_integrals = (A @ np.full(512, 0.5)).reshape(1, 9, 11)
    >>> print(line_integrals[0, 4, 5])
    2.0
    >>> (A.T @ line_integrals.ravel()).shape
    (512,)
    """
    volume = {"shape": shape, "voxel_size": voxel_size, "centre": centre}
    config = config_from_sections(volume=volume, compute=compute)
    if config.volume.full_shape is None or config.volume.voxel_size is None:
        raise InputError("a projector needs both shape and voxel_size")
    views = Views.from_rows(check_vectors(vectors), _checked_detector_shape(detector_shape))
    check_views(views, "vectors")
    middle = config.volume.centre or find_scan_centre(views, classify_trajectory(views))
    grid = Grid.centred(config.volume.full_shape, config.volume.voxel_size, middle)
    machine.require_memory(
        _bytes_a_product(views, grid),
        machine.memory_limit(config.compute.memory),
        "apply this projector",
        "ask for a smaller volume or fewer views",
    )
    return _Operator(Projector(select_backend(config.compute), Rays.of_views(views, grid)))


class _Operator(LinearOperator):
    """A `Projector` of flat host arrays. It holds no volume or image between products."""

    def __init__(self, projector: Projector) -> None:
        self._projector, self._backend = projector, projector.backend
        self._volume_shape = projector.rays.grid.shape
        self._images_shape = len(projector), *projector.rays.views.shape
        super().__init__(np.float32, (math.prod(self._images_shape), projector.rays.grid.size))

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        result = np.empty(self._images_shape, _result_type(x))
        with self._backend.activate():
            volume = self._projector.allocate_volume()
            volume[...] = self._upload(np.asarray(x).reshape(self._volume_shape))
            for views, images in self._batches():
                self._projector.subset(views).forward(volume, images)
                result[views] = self._backend.download(images)
        return result.ravel()

    def _rmatvec(self, p: np.ndarray) -> np.ndarray:
        dtype, line_integrals = _result_type(p), np.asarray(p).reshape(self._images_shape)
        with self._backend.activate():
            volume = self._backend.xp.zeros(self._volume_shape, np.float32)
            for views, images in self._batches():
                images[...] = self._upload(line_integrals[views])
                self._projector.subset(views).add_transpose(images, volume)
            return self._backend.download(volume).astype(dtype).ravel()

    def _upload(self, array: np.ndarray) -> Array:
        return self._backend.upload(np.asarray(array, np.float32))

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        """Yield each batch of views, with room for its images."""
        count, size = len(self._projector), _batch_size(self._projector.rays.views)
        images = self._projector.allocate_images(size)
        for start in range(0, count, size):
            yield slice(start, start + size), images[: min(size, count - start)]


def _batch_size(views: Views) -> int:
    return min(len(views), max(_PIXELS_A_BATCH // math.prod(views.shape), 1))


def _bytes_a_product(views: Views, grid: Grid) -> int:
    """About the most host memory that a product of float32 takes, with its result."""
    images = len(views) + 2 * _batch_size(views)
    return 4 * (2 * grid.size + images * math.prod(views.shape))


def _result_type(array: np.ndarray) -> type[np.floating]:
    if array.dtype.kind not in "fiub":
        raise InputError(f"a projector takes real numbers, not {array.dtype}")
    return np.float64 if array.dtype.kind == "f" and array.dtype.itemsize > 4 else np.float32


def _checked_detector_shape(shape: Sequence[int]) -> tuple[int, int]:
    fault = f"detector_shape must be (rows, columns), two whole numbers from 1 up, not {shape!r}"
    try:
        rows, columns = map(operator.index, shape)
    except (TypeError, ValueError):
        raise InputError(fault) from None
    if min(rows, columns) < 1:
        raise InputError(fault)
    return rows, columns
