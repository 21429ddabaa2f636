"""Every `VoxelWeight`, upright and oblique. The CUDA back end's turn is in cuda/test_kernels.py."""

import numpy as np
import pytest

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.geometry.overlap import Overlap
from tests.backends.cases import assert_weighs_as_reference, backprojected, ideal_views

CPU, REFERENCE = CpuBackend(2), ReferenceBackend()


def weight_at(backend, weight, upright, x, y, z):
    """Backproject an image of ones from a source at y = −10 that looks along +y, with area 7."""
    basis = np.array([[[1.0, 0, 0], [0, 0, 1], [0, 1, 0]]])
    source, radius, area = np.array([[0.0, -10, 0]]), np.array([10.0]), np.array([7.0])
    views = IdealViews(source, basis, radius, area, upright, weight, Overlap(-1.5, 1.5))
    detector = IdealDetector((9, 11), (1.0, 1.0), (4.0, 5.0))
    grid = Grid.centred((1, 1, 1), 1.0, (z, y, x))
    return backprojected(backend, np.ones((1, 9, 11), np.float32), detector, views, grid).item() / 7


@pytest.mark.parametrize("backend", [REFERENCE, CPU], ids=["reference", "cpu"])
@pytest.mark.parametrize(
    ("weight", "upright", "y", "expected"),
    [
        # At x = 3 and z = 4, a voxel is 3 aside from the central ray in plan, and 5 in space.
        # With y = −6 its depth is 4, and cos 2θ = (depth² − aside²) / (depth² + aside²).
        (VoxelWeight.GBC, True, -6, 1 / (100 * 7 / 25 + 45)),
        (VoxelWeight.GBC, False, -6, 1 / (100 * -9 / 41 + 61)),
        # Its ray's chord is 16 long in plan, and at tangent 3/4 the claims are 27/32 and 5/32.
        (VoxelWeight.HALF_FAN, True, -6, 2 * 27 / (27 * 5**2 + 5 * 11**2)),
        (VoxelWeight.HALF_FAN, False, -6, 2 * 27 / (27 * 41 + 5 * 39**2 / 41)),
        (VoxelWeight.INVERSE_DEPTH, True, -6, 1 / 4),
        (VoxelWeight.INVERSE_DEPTH, False, -6, 1 / 4),
        (VoxelWeight.INVERSE_DEPTH_SQUARED, True, -6, 1 / 16),
        (VoxelWeight.INVERSE_DEPTH_SQUARED, False, -6, 1 / 16),
        (VoxelWeight.NONE, True, -6, 1),
        (VoxelWeight.NONE, False, -6, 1),
        # With y = −12 it is 2 behind the source.
        (VoxelWeight.GBC, True, -12, 1 / (100 * -5 / 13 + 153)),
        (VoxelWeight.GBC, False, -12, 1 / (100 * -21 / 29 + 169)),
        # Its line then meets the detector at tangent −3/2, where a ray has no claim.
        (VoxelWeight.HALF_FAN, True, -12, 0),
        # With y = −14 that is −3/4, and the line's other end is 5 + 16 away.
        (VoxelWeight.HALF_FAN, True, -14, 2 * 5 / (5 * 5**2 + 27 * 21**2)),
        (VoxelWeight.INVERSE_DEPTH, True, -12, 1 / 2),
        (VoxelWeight.INVERSE_DEPTH, False, -12, 1 / 2),
        (VoxelWeight.INVERSE_DEPTH_SQUARED, True, -12, 1 / 4),
        (VoxelWeight.INVERSE_DEPTH_SQUARED, False, -12, 1 / 4),
        (VoxelWeight.NONE, True, -12, 1),
        (VoxelWeight.NONE, False, -12, 1),
    ],
)
def test_a_weight_has_its_closed_form(backend, weight, upright, y, expected):
    assert weight_at(backend, weight, upright, 3, y, 4) == pytest.approx(
        expected, rel=1e-5, abs=1e-12
    )


@pytest.mark.parametrize("backend", [REFERENCE, CPU], ids=["reference", "cpu"])
@pytest.mark.parametrize("upright", [True, False])
@pytest.mark.parametrize("weight", VoxelWeight)
def test_a_voxel_at_or_beside_the_source_stays_finite(backend, upright, weight):
    assert np.isfinite(weight_at(backend, weight, upright, 0, -10, 0))
    assert weight_at(backend, weight, upright, 3, -10, 4) == 0


@pytest.mark.parametrize("upright", [True, False])
@pytest.mark.parametrize("weight", VoxelWeight)
def test_the_cpu_weighs_as_the_reference(upright, weight):
    assert_weighs_as_reference(CPU, upright, weight)


@pytest.mark.parametrize("wrong", ["order", "type", "shape", "images"])
def test_the_cpu_refuses_arrays_that_it_did_not_lay_out(wrong):
    views = ideal_views(np.random.default_rng(0), 2, upright=True)
    detector, grid = IdealDetector((9, 11), (1.0, 1.0), (4.0, 5.0)), Grid.centred((4, 5, 6), 1.0)
    images, volume = CPU.allocate_images(2, detector), CPU.allocate_volume(grid.shape)
    arrays = {
        "order": (images, np.ascontiguousarray(volume)),
        "type": (images, volume.astype(float)),
        "shape": (images, volume[:, 1:]),
        "images": (np.ascontiguousarray(images), volume),
    }[wrong]
    with pytest.raises(ValueError, match="must be from allocate_"):
        CPU.backproject(arrays[0], detector, views, arrays[1], grid)
