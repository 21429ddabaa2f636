import numpy as np

from tests.calibration import rig


def test_a_wide_core_is_continued_on_the_gpu(cuda):
    views = rig.trajectory(36, (8, 24), 17.0, roll=0.02)
    scan = rig.scan_of(views, rig.integrals(views, [(12, 0.05)], [(2, 1, 0, 2, 0.03)]))
    volume = {"shape": (2, 12, 14), "voxel_size": 0.7}
    expected, actual = (
        rig.reconstructed(scan, volume, backend=backend, sample_diameter=24)[1]
        for backend in (None, cuda)
    )
    np.testing.assert_allclose(actual, expected, atol=1e-5)
    assert abs(np.median(actual) / 0.05 - 1) < 0.02
