import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from gbc_cli.phantoms.voxels import Voxels, project_voxels

CPU, REFERENCE = CpuBackend(2), ReferenceBackend()
HEAD = Ellipsoids.shepp_logan(3.0, (0.2, -0.3, 0.4))


def crooked_views(rng, distance):
    scanner = Scanner(distance, 2.5 * distance, (0.35, 1.7), (70, 13))
    views = scanner.on_sphere(rng.uniform(0, 7, 3), rng.uniform(-1.5, 1.5, 3))
    return Misalignment(*rng.uniform(-0.5, 0.5, 5)).applied_to(views)


@pytest.mark.parametrize("radius", [2.0, 1e-3])
def test_a_ball_gives_its_chords_at_any_magnification(radius):
    centre = radius * np.array([[0.3, 0.1, -0.2]])
    ball = Ellipsoids(centre, np.full((1, 3), radius), np.array([0.4]), np.array([0.7]))
    views = Scanner(20, 600, (4 * radius, 3 * radius), (21, 34)).on_cylinder(
        np.ones(1), np.zeros(1)
    )
    rays = np.array([views.position(*at)[0] for at in np.ndindex(21, 34)]) - views.source
    miss = np.linalg.norm(np.cross(centre - views.source, rays), axis=1) / np.linalg.norm(
        rays, axis=1
    )
    chords = 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    image = CPU.project_ellipsoids(ball.as_rows(), views, 1)
    np.testing.assert_allclose(image.ravel(), 0.7 * chords, atol=1e-5 * radius)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([1.0, 3.2, 9.0]))
def test_ellipsoids_match_the_reference_even_from_inside(seed, rays, distance):
    views = crooked_views(np.random.default_rng(seed), distance)
    expected = REFERENCE.project_ellipsoids(HEAD.as_rows(), views, rays)
    found = CPU.project_ellipsoids(HEAD.as_rows(), views, rays)
    np.testing.assert_allclose(found, expected, atol=2e-5)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 2), st.sampled_from([1.0, 9.0]))
def test_voxels_of_any_strides_match_the_reference(seed, rays, distance):
    rng = np.random.default_rng(seed)
    stored = rng.random(rng.integers(1, 14, 3), np.float32).transpose(rng.permutation(3))
    volume = stored[tuple(slice(None, None, step) for step in rng.choice([1, -1, 2], 3))]
    grid = Grid.centred(volume.shape, rng.uniform(0.3, 0.9, 3), rng.uniform(-1, 1, 3))
    views = crooked_views(rng, distance)
    found = project_voxels(CPU, volume, grid, views, rays)
    np.testing.assert_allclose(
        found, project_voxels(REFERENCE, volume, grid, views, rays), atol=2e-5
    )


def test_rays_along_an_axis_sum_the_voxels():
    volume = np.random.default_rng(0).random((3, 6, 5), np.float32)
    views = Scanner(9, 20, (1, 1), (1, 1)).on_cylinder(np.zeros(1), np.zeros(1))
    found = project_voxels(CPU, volume, Grid.centred(volume.shape, 0.5), views, 1)
    assert found.item() == pytest.approx(0.5 * volume[1, :, 2].sum())


def test_projecting_the_voxelised_phantom_nears_the_exact_integrals():
    fine = Grid.centred((70, 80, 60), (0.1, 0.08, 0.09))
    views = crooked_views(np.random.default_rng(1), 9)
    exact = CPU.project_ellipsoids(HEAD.as_rows(), views, 3)
    errors = [
        np.abs(project_voxels(CPU, HEAD.voxelised(grid), grid, views, 3) - exact).mean()
        for grid in (fine, fine.coarsened(2))
    ]
    assert errors[0] < errors[1] / 2


def test_voxelising_counts_27_samples():
    grid = Grid.centred((9, 12, 7), (0.47, 0.41, 0.43), (0.3, 0.1, -0.9))
    z, y, x = Grid.centred((27, 36, 21), np.divide(grid.spacing, 3), grid.centre).mesh()
    samples = 0
    for (x0, y0, z0), (a, b, c), angle, value in zip(*vars(HEAD).values(), strict=True):
        turned = (x - x0 + 1j * (y - y0)) * np.exp(-1j * angle)
        samples += value * (
            (turned.real / a) ** 2 + (turned.imag / b) ** 2 + ((z - z0) / c) ** 2 < 1
        )
    expected = samples.reshape(9, 3, 12, 3, 7, 3).mean((1, 3, 5))
    np.testing.assert_allclose(HEAD.voxelised(grid), expected, atol=1e-6)


def test_a_voxel_phantom_is_averaged_by_overlap():
    volume = np.random.default_rng(0).random((4, 6, 8), np.float32)
    phantom = Voxels(volume, Grid.centred(volume.shape, 0.5, (1, 2, 3)))
    binned = volume.reshape(2, 2, 3, 2, 4, 2).mean((1, 3, 5))
    np.testing.assert_allclose(phantom.voxelised(phantom.grid.coarsened(2)), binned, rtol=1e-6)
    around = phantom.voxelised(Grid.centred((9, 15, 20), 0.37, (1.1, 2, 2.9)))
    assert around.sum() * 0.37**3 == pytest.approx(volume.sum() * 0.5**3, rel=1e-5)
