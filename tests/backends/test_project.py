import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector
from tests.backends.cases import ideal_views, projected

CPU, REFERENCE = CpuBackend(2), ReferenceBackend()


@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32 - 1),
    upright=st.booleans(),
    shape=st.sampled_from([(1, 5, 3), (16, 15, 16), (37, 17, 35), (90, 32, 9)]),
    slices_a_pixel=st.sampled_from([0.3, 0.9, 1.7, 2.6, 3.8, 9.0]),
    width=st.sampled_from([6.0, 30.0]),
    window=st.sampled_from([0.6, np.inf]),
    radius=st.sampled_from([2.0, np.inf]),
)
def test_projection_matches_the_reference(
    seed, upright, shape, slices_a_pixel, width, window, radius
):
    rng = np.random.default_rng(seed)
    grid = Grid.centred(shape, (0.5, width / shape[1], width / shape[2]), rng.uniform(-1, 1, 3))
    # No ray climbs faster than it advances, so both sample the same planes.
    slope = 0.5 / np.hypot(*grid.spacing[1:])
    pitch = slices_a_pixel * 0.05
    rows = max(1, min(45, int(2 * slope / pitch)))
    detector = IdealDetector((rows, 23), (pitch, 0.07), (rows / 2 - 0.3, 10.8), window * slope)
    views = ideal_views(rng, 5, upright=upright)
    if upright:
        views.source[:, 2] *= 0.05
    z, y, x = grid.mesh()
    distance = np.sqrt(x**2 + y**2 + (0 if upright else z**2))
    voxels = rng.uniform(0, 1, shape).astype(np.float32) * (distance <= radius)

    expected = projected(REFERENCE, voxels, grid, detector, views)
    actual = projected(CPU, voxels, grid, detector, views, radius)
    np.testing.assert_allclose(actual, expected, atol=2e-4 * expected.max())


@pytest.mark.parametrize("backend", [CPU, REFERENCE], ids=["cpu", "reference"])
@pytest.mark.parametrize(("upright", "steepest"), [(True, 1.4), (True, 2.5), (False, np.inf)])
def test_a_gaussian_projects_to_its_closed_form_however_steep_the_rays(backend, upright, steepest):
    grid = Grid.centred((44, 38, 40), 0.2, (0.1, -0.5, 0.9))
    centre, sigma = np.array([1.0, -0.6, 0.3]), 0.9
    z, y, x = grid.mesh()
    squared = (x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2
    voxels = np.exp(-squared / (2 * sigma**2)).astype(np.float32)
    detector = IdealDetector((61, 15), (0.08, 0.05), (29.6, 7.2), steepest)
    views = ideal_views(np.random.default_rng(1), 6, upright=upright)
    if upright:
        views.source[:, 2] = [-19, -12, -5, 0, 10, 13]

    up, right = detector.tangents()
    rays = np.einsum("krc,vkx->vrcx", np.broadcast_arrays(right, up, 1), views.basis)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    miss = np.linalg.norm(np.cross(rays, (centre - views.source)[:, None, None]), axis=-1)
    expected = sigma * np.sqrt(2 * np.pi) * np.exp(-(miss**2) / (2 * sigma**2))
    expected *= np.abs(up) <= steepest * np.hypot(1, right)
    actual = projected(backend, voxels, grid, detector, views)
    np.testing.assert_allclose(actual, expected, atol=0.012 * expected.max())
