"""A small scan that goes through every kernel of a back end, and is held to the reference."""

from dataclasses import replace
from functools import cache

import numpy as np

from gbc_cli.backends.base import Array, Backend, Preparation
from gbc_cli.backends.correction import Correction, FlatField
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.config.reconstruction import LowPad, Reconstruction, Volume
from gbc_cli.errors import GbcError
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.method import Gbc
from gbc_cli.methods.gbc.problem import Problem, pose_problem
from gbc_cli.phantoms.ellipsoids import Ellipsoids

TOLERANCE = 1e-3  # of each result's peak
_BATCH = 32


def check(backend: Backend) -> float:
    """The largest difference from the reference, over the peak. Raises GbcError if too large."""
    expected, largest = _expected(), 0.0
    for stage, result in _results(backend).items():
        difference = float(np.abs(result - expected[stage]).max() / np.abs(expected[stage]).max())
        if not difference <= TOLERANCE:
            raise GbcError(
                f"{backend.name} gives wrong results: its {stage} differs from the reference "
                f"by {difference:.2g} of the peak"
            )
        largest = max(largest, difference)
    return largest


@cache
def _expected() -> dict[str, np.ndarray]:
    return _results(ReferenceBackend())


def _results(backend: Backend) -> dict[str, np.ndarray]:
    scanner = Scanner(10.0, 24.0, (1.5, 1.3), (26, 34))
    views = scanner.on_cylinder(*low_discrepancy(100, 10.0, 30.0))
    views = Misalignment(0.4, -0.3, roll=0.02).applied_to(views)
    volume = Volume(shape=(9, 14, 11), voxel_size=0.9, centre=(0.3, 0.0, 0.2))
    settings = Reconstruction(low_pad=LowPad(halo=1, reach=1, coarsening=4))
    problem = pose_problem(views, volume, settings)
    grid, head = problem.grid, Ellipsoids.shepp_logan(5.0, (0.3, -0.2, 0.4), 0.1)

    with backend.active():
        integrals = backend.project_ellipsoids(head.as_rows(), views, 1)
        voxels = backend.upload(head.voxelised(grid))
        return {
            "projection of ellipsoids": integrals,
            "projection of voxels": backend.project_voxels(voxels, grid, views[:4], 2),
            "reprojection": _reprojection(backend, problem, voxels),
            "oblique backprojection": _oblique(backend, problem, integrals),
            "tomogram": _tomogram(backend, problem, views, integrals),
        }


def _reprojection(backend: Backend, problem: Problem, voxels: Array) -> np.ndarray:
    """Of rays so nearly level that every back end samples them in the same planes."""
    volume = backend.volume_to_project(problem.grid.shape)
    volume[...] = voxels
    detector = replace(problem.detector, steepest=0.5)
    images = backend.images(8, detector)
    backend.project(volume, problem.grid, detector, problem.views[:8], images)
    return backend.download(images)


def _oblique(backend: Backend, problem: Problem, integrals: np.ndarray) -> np.ndarray:
    """Of frames taken as line integrals, shrunk, and with the ideal detector turned."""
    numbers, detector = np.arange(8), problem.detector.binned(2)
    images, shrunk = (backend.images(len(numbers), each) for each in (problem.detector, detector))
    preparation = Preparation(Correction(), problem.rectification, problem.weights)
    backend.prepare(integrals[numbers], numbers, preparation, images)
    backend.shrink(images, 2, shrunk)

    views, turn = problem.views[numbers], np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])
    views = replace(views, frame=turn @ views.frame, upright=False)
    volume = backend.volume(problem.grid.shape)
    backend.backproject(shrunk, replace(detector, steepest=np.inf), views, volume, problem.grid)
    return backend.download(volume)


def _tomogram(
    backend: Backend, problem: Problem, views: Views, integrals: np.ndarray
) -> np.ndarray:
    """From raw counts with a dead pixel, through buffers that are used again as in a real run."""
    flat = np.linspace(4e4, 6e4, integrals[0].size, dtype=np.float32).reshape(views.shape)
    counts = 100 + flat * np.exp(-integrals)
    counts[:, 12, 15] = 0
    blend = np.full((len(views), 2), 0.5, np.float32)
    field = FlatField(np.full_like(flat, 100), np.stack([0.9 * flat, 1.1 * flat]), blend)
    preparation = Preparation(Correction(field), problem.rectification, problem.weights)
    frames = backend.frame_buffer((_BATCH, *views.shape), np.dtype(np.uint16))
    images = backend.images(_BATCH, problem.detector)

    def prepared(start: int) -> tuple[np.ndarray, Array]:
        numbers = np.arange(start, min(start + _BATCH, len(views)))
        frames[: len(numbers)] = counts[numbers]
        backend.prepare(frames[: len(numbers)], numbers, preparation, images[: len(numbers)])
        return numbers, images[: len(numbers)]

    method = Gbc(problem)
    shared, piece = method.shared(backend), method.piece(backend, range(problem.grid.shape[0]), {})
    assert shared
    for batch in map(prepared, range(0, len(views), _BATCH)):
        shared.add(*batch)
        piece.add(*batch)
    sums = [backend.download(volume) for volume in shared.volumes]
    return backend.download(piece.advance(method.surroundings(backend, sums)))
