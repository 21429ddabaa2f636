import numpy as np
import pytest
from scipy.spatial import KDTree

from gbc_cli.geometry.trajectories import even_angle_step, even_sphere, helix, low_discrepancy


@pytest.mark.parametrize("height", [0.1, 7.68, 4 * np.pi, 13.0, 500.0])
def test_the_sequence_is_that_of_plain_rejection(height):
    side = max(height, 4 * np.pi)
    plastic = np.roots([1, 0, -1, -1]).real.max()
    z, arc = side * (np.arange(1, 50_000) / [[plastic], [plastic**2]] % 1)
    kept = np.flatnonzero((z <= height) & (arc <= 4 * np.pi))[:300]
    expected = arc[kept] / 2, z[kept] - height / 2
    np.testing.assert_allclose(low_discrepancy(300, 2.0, height), expected, atol=1e-7)


@pytest.mark.parametrize("height", [1e-8, 1e9])
def test_extreme_cylinders_are_spanned_without_trying_every_point(height):
    angles, heights = low_discrepancy(1000, 1.0, height)
    for fractions in (angles / (2 * np.pi), heights / height + 0.5):
        assert 0 <= fractions.min() < 0.02
        assert 0.98 < fractions.max() <= 1


@pytest.mark.parametrize(("count", "height"), [(200, 4), (1200, 3.84), (5000, 0.6), (900, 40)])
def test_a_helix_keeps_its_sources_apart(count, height):
    angles, heights = helix(count, even_angle_step(1.0, height / count), height / count)
    points = np.stack([np.cos(angles), np.sin(angles), heights], axis=1)
    assert KDTree(points).query(points, 2)[0][:, 1].min() > 0.9 * np.sqrt(
        2 * np.pi * height / count
    )


def test_every_cap_of_the_sphere_has_its_share():
    angles, elevations = even_sphere(2000)
    level = np.cos(elevations)
    for along in (level * np.cos(angles), level * np.sin(angles), np.sin(elevations)):
        np.testing.assert_allclose(np.histogram(along, 8, (-1, 1))[0], 250, atol=10)
