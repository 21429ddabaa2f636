import numpy as np
import pytest
from hypothesis import given, settings

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.scanner import Misalignment, Scanner
from tests.backends.cases import ideal_views
from tests.backends.projector_cases import (
    assert_is_the_reference_pair,
    assert_transposes_a_rolled_detector,
    awkward_rays,
    both_ways,
    rolled_rays,
    white_noise,
)

CPU = CpuBackend(2)


@pytest.mark.parametrize("backend", [CPU, ReferenceBackend()], ids=["cpu", "reference"])
def test_the_transpose_passes_the_dot_product_test(backend):
    assert_transposes_a_rolled_detector(backend)


@settings(max_examples=60)
@given(awkward_rays())
def test_both_directions_match_the_reference(rays):
    assert_is_the_reference_pair(CPU, rays)


@pytest.mark.parametrize("slices_a_row", [0.3, 0.6, 1.0, 1.6, 3.0])
@pytest.mark.parametrize("pose", [(0.03, 0.01, 0), (-0.04, 0, 0.1), (0, -0.06, 0)])
def test_a_slightly_crooked_detector_matches_the_reference(slices_a_row, pose):
    """Its columns are taken whole, and lean across the columns of voxels."""
    scanner = Scanner(150.0, 300.0, (2 * slices_a_row, 2.3), (90, 12))
    views = scanner.on_cylinder(np.array([0.3, 2.3, 4.0]), np.array([0.0, 30.0, -9.0]))
    views = Misalignment(0.3, 0.2, *pose).applied_to(views).flipped(rows=slices_a_row < 1)
    assert_is_the_reference_pair(CPU, Rays.of_views(views, Grid.centred((131, 9, 35), 1)))


@pytest.mark.parametrize("upright", [True, False])
def test_steep_ideal_views_in_a_window_match_the_reference(upright):
    detector = IdealDetector((61, 15), (0.05, 0.05), (29.6, 7.2), steepest=1.3)
    views = ideal_views(np.random.default_rng(1), 3, upright=upright)
    rays = Rays.of_ideal_views(views, detector, Grid.centred((300, 18, 25), 0.2))
    assert rays.upright == upright
    assert_is_the_reference_pair(CPU, rays)


@pytest.mark.parametrize("roll", [0, 0.02])
def test_neither_threads_nor_batches_change_a_bit(roll):
    views = Scanner(90.0, 200.0, (2.0, 2.1), (70, 60)).on_cylinder(np.arange(7.0), np.arange(7.0))
    rays = Rays.of_views(Misalignment(roll=roll).applied_to(views), Grid.centred((70, 50, 47), 1))
    assert rays.upright == (roll == 0)
    x, y = white_noise(rays)
    forward, transposed = both_ways(CpuBackend(1), rays, x, y)

    projector = Projector(CpuBackend(5), rays)
    volume, total = projector.allocate_volume(), np.zeros_like(x)
    volume[...] = x
    for batch in (slice(0, 1), slice(1, 1), slice(1, 4), slice(4, 7)):
        subset = projector.subset(batch)
        images = subset.allocate_images()
        subset.forward(volume, images)
        np.testing.assert_array_equal(images, forward[batch])
        images[...] = y[batch]
        subset.add_transpose(images, total)
    np.testing.assert_array_equal(total, transposed)


def test_arrays_of_the_wrong_shape_are_refused():
    projector = Projector(CPU, rolled_rays())
    with pytest.raises(ValueError, match="expected the shapes"):
        projector.forward(projector.allocate_volume(), projector.allocate_images(2))
