import numpy as np

from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from tests.calibration import rig


def test_every_back_end_gives_the_same_half_fan_tomogram(cuda):
    views = Scanner(17.0, 40.0, (2.0, 1.6), (16, 24)).on_cylinder(*low_discrepancy(60, 17, 30))
    views = views.cropped(range(16), range(15))
    scan = rig.scan_of(views, rig.integrals(views, [(5, 0.05)], [(2, 1, 0, 2, 0.03)]))
    volume = {"shape": (2, 10, 12), "voxel_size": 1.2}
    expected, *others = (
        rig.reconstructed(scan, volume, backend=backend)[1]
        for backend in (ReferenceBackend(), None, cuda)
    )
    for actual in others:
        np.testing.assert_allclose(actual, expected, atol=1e-5)
    assert abs(np.median(expected[:, 3:7, 2:5]) / 0.05 - 1) < 0.05
