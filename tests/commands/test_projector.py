"""`gbc_cli.projector`, against exact rays through beads."""

import doctest
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, lsqr

import gbc_cli
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.centre import find_scan_centre
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.geometry.views import Views
from gbc_cli.phantoms.ellipsoids import Ellipsoids

MODULE = import_module("gbc_cli.commands.projector")
SCANNER = Scanner(40.0, 100.0, (0.8, 0.9), (44, 52))
SHAPE, VOXEL, CENTRE = (36, 44, 40), 0.3, (0.4, -0.3, 0.2)
BOX = {"shape": SHAPE, "voxel_size": VOXEL, "centre": CENTRE}
# x, y, z, width and peak of Gaussian beads
BEADS = np.array([[2.5, -1, 2, 0.9, 0.1], [-2, 2.5, -1.5, 0.8, 0.2], [-1, -3, 0.5, 0.7, 0.15]])


def circle(count, roll=0.03):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return Misalignment(roll=roll).applied_to(SCANNER.on_cylinder(angles, np.zeros(count)))


def laminography(count):
    return SCANNER.on_sphere(np.linspace(0, 6, count), np.full(count, np.radians(55)))


def operator(views, **changes):
    return gbc_cli.projector(views.as_rows(), views.shape, **(BOX | changes))


def voxelised_beads():
    axes = (
        (np.arange(n) - (n - 1) / 2) * VOXEL + mid for n, mid in zip(SHAPE, CENTRE, strict=True)
    )
    z, y, x = np.ix_(*axes)
    return sum(
        peak * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / (2 * width**2))
        for a, b, c, width, peak in BEADS
    ).ravel()


def exact_rays(views):
    row, column = (np.arange(n) - (n - 1) / 2 for n in views.shape)
    source, centre, u, v = views.as_rows().reshape(-1, 1, 1, 4, 3).transpose(3, 0, 1, 2, 4)
    rays = centre - source + column[:, None] * u + row[:, None, None] * v
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for *place, width, peak in BEADS:
        miss = np.linalg.norm(np.cross(rays, place - source), axis=-1)
        total += peak * width * np.sqrt(2 * np.pi) * np.exp(-(miss**2) / (2 * width**2))
    return total.ravel()


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    "views",
    [circle(8), circle(8, 0), circle(8).transposed().flipped(rows=True), laminography(8)],
    ids=["rolled", "upright", "sideways", "laminography"],
)
def test_beads_project_to_their_exact_rays(views):
    assert relative_error(operator(views) @ voxelised_beads(), exact_rays(views)) < 0.03


def test_solid_beads_project_to_their_chords():
    views, grid = circle(6), Grid.centred(np.multiply(SHAPE, 3), VOXEL / 3, CENTRE)
    beads = Ellipsoids(BEADS[:, :3], np.repeat(2.5 * BEADS[:, 3:4], 3, 1), np.zeros(3), BEADS[:, 4])
    found = operator(views, shape=grid.shape, voxel_size=VOXEL / 3) @ beads.voxelised(grid).ravel()
    chords = ReferenceBackend().project_ellipsoids(beads.as_rows(), views, 1).ravel()
    assert relative_error(found, chords) < 0.03


def test_ten_iterations_of_lsqr_recover_the_beads():
    views = circle(90)
    found = lsqr(operator(views), exact_rays(views), iter_lim=10)[0]
    assert relative_error(found, voxelised_beads()) < 0.06


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_product_agrees_and_leaves_its_input_alone(dtype, monkeypatch):
    A, rng = operator(circle(5)), np.random.default_rng(0)
    assert isinstance(A, LinearOperator)
    x, y = (rng.standard_normal((n, 2)).astype(dtype) for n in A.shape[::-1])
    x.flags.writeable = y.flags.writeable = False
    forward, transposed = A @ x, A.T @ y
    assert forward.dtype == transposed.dtype == dtype
    assert np.vdot(forward, y) == pytest.approx(np.vdot(x, transposed), rel=1e-4)

    monkeypatch.setattr(MODULE, "_PIXELS_A_BATCH", 2 * 44 * 52)
    np.testing.assert_array_equal(A @ x[:, 1], forward[:, 1])
    for same in (A.H @ y[:, 1], A.rmatvec(y[:, 1]), y[:, 1] @ A):
        np.testing.assert_array_equal(same, transposed[:, 1])


@pytest.mark.parametrize("roll", [0, 0.03])
@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (250, 0), (1, [700, -2000, 300])])
def test_scaling_and_translation_change_nothing_but_lengths(roll, scale, shift):
    views = circle(8, roll)  # some rays are at exactly 45°
    views = replace(views, shape=(44, 51))
    source, centre = (scale * point + shift for point in (views.source, views.centre))
    moved = Views(source, centre, scale * views.u, scale * views.v, views.shape)
    A, B = operator(views, centre=None), operator(moved, centre=None, voxel_size=scale * VOXEL)
    x, y = (np.random.default_rng(0).standard_normal(n) for n in A.shape[::-1])
    assert relative_error(B @ x, scale * (A @ x)) < 1e-5
    assert relative_error(B.T @ y, scale * (A.T @ y)) < 1e-5


@pytest.mark.parametrize("kind", ["circle", "cylinder"])
def test_the_default_centre_is_that_of_reconstruct_arrays(kind):
    views = circle(40, 0)
    if kind == "cylinder":
        views = SCANNER.on_cylinder(*low_discrepancy(300, 40, 40))
    shift = np.array([3.0, -2.0, 5.0])
    pixels = exact_rays(views).reshape(-1, *views.shape)
    views = Views(views.source + shift, views.centre + shift, views.u, views.v, views.shape)
    box = {"shape": (10, 12, 8), "voxel_size": 1.0}
    by_default, stated = (
        gbc_cli.reconstruct_arrays(pixels, views.as_rows(), **box, centre=centre)
        for centre in (None, find_scan_centre(views, classify_trajectory(views)))
    )
    assert relative_error(stated, by_default) < 1e-5


@pytest.mark.parametrize("views", [laminography(9), circle(1), circle(2), circle(3)], ids=len)
def test_the_default_centre_is_where_the_detectors_aim(views):
    lift = np.array([0, 0, 5.0])
    views = Views(views.source + lift, views.centre + lift, views.u, views.v, views.shape)
    assert find_scan_centre(views, classify_trajectory(views)) == pytest.approx((5, 0, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vectors": np.ones((3, 11))}, r"vectors must be \[view, 12\]"),
        ({"vectors": np.ones((0, 12))}, r"vectors must be \[view, 12\]"),
        ({"vectors": "scan.txt"}, "not an array of numbers"),
        ({"vectors": np.full((2, 12), np.nan)}, "NaN or infinite"),
        ({"vectors": np.zeros((2, 12))}, "row step v is zero"),
        ({"detector_shape": (3, 44, 52)}, r"must be \(rows, columns\)"),
        ({"detector_shape": (44.5, 52)}, r"must be \(rows, columns\)"),
        ({"detector_shape": (0, 52)}, r"must be \(rows, columns\)"),
        ({"shape": (4, 0, 4)}, "shape"),
        ({"shape": None}, "needs both shape and voxel_size"),
        ({"voxel_size": -1}, "voxel_size"),
        ({"centre": (1, 2)}, "centre"),
        ({"compute": {"devise": "cpu"}}, "device"),
        ({"shape": (900, 900, 900), "compute": {"memory": "1 GiB"}}, "compute.memory"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    arguments = {"vectors": circle(3).as_rows(), "detector_shape": (44, 52)} | BOX | changes
    with pytest.raises(gbc_cli.InputError, match=message):
        gbc_cli.projector(**arguments)


def test_complex_numbers_are_refused():
    A = operator(circle(1))
    with pytest.raises(gbc_cli.InputError, match="real numbers"):
        A @ np.ones(A.shape[1], complex)


def test_the_example_runs():
    failed, attempted = doctest.testmod(MODULE)
    assert attempted and not failed
