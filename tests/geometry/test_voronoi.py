import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.geometry.voronoi import find_band_cells, find_sphere_cells


@given(seed=st.integers(0, 2**32 - 1), count=st.integers(8, 60), height=st.floats(0.5, 12))
@settings(max_examples=20)
def test_cells_on_a_band_are_the_points_nearest_each_site(seed, count, height):
    rng, period = np.random.default_rng(seed), 6.0
    sites = rng.uniform(-0.5, 0.5, (count, 2)) * [3 * period, height]
    across, up = np.meshgrid(*[(np.arange(300) + 0.5) / 300 - 0.5] * 2)
    dx = (across[..., None] * period - sites[:, 0] + period / 2) % period - period / 2
    nearest = np.hypot(dx, up[..., None] * height - sites[:, 1]).argmin(axis=2)
    shares = np.bincount(nearest.ravel(), minlength=count) / nearest.size
    areas = find_band_cells(sites, period, height).areas
    assert areas.sum() == pytest.approx(period * height)
    np.testing.assert_allclose(areas / (period * height), shares, atol=1e-3)


def test_repeated_positions_share_a_cell():
    sites = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    once = find_band_cells(sites, 2.0, 2.0)
    thrice = find_band_cells(
        np.vstack([sites, np.add(sites[:1], [2.0, 0]), sites[:1] + 1e-9]), 2.0, 2.0
    )
    assert thrice.count == 30
    assert thrice.areas[[0, 30, 31]] == pytest.approx(np.full(3, once.areas[0] / 3))
    assert thrice.areas[1:30] == pytest.approx(once.areas[1:])


def test_an_octahedron_on_the_sphere():
    cells = find_sphere_cells(np.vstack([np.eye(3), -np.eye(3), [[1, 0, 0]]]))
    assert cells.areas * 6 / (4 * np.pi) == pytest.approx([0.5, 1, 1, 1, 1, 1, 0.5])
    assert cells.gap == pytest.approx(2 * np.arccos(1 / np.sqrt(3)))


def test_strips_give_the_cells_of_the_whole_band(monkeypatch):
    points = np.random.default_rng(0).uniform([0, -4], [5, 4], (700, 2))
    points = points[np.hypot(points[:, 0] - 4.9, points[:, 1] - 1) > 1.5]
    whole = find_band_cells(points, 5.0, 8.0)
    monkeypatch.setattr("gbc_cli.geometry.voronoi._STRIP", 50)
    strips = find_band_cells(points, 5.0, 8.0)
    np.testing.assert_allclose(strips.areas, whole.areas)
    assert strips.areas.sum() == pytest.approx(40)
    assert (strips.gap, strips.elongation) == pytest.approx((whole.gap, whole.elongation))
