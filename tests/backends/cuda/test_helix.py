import numpy as np

from tests.methods.fdk.beads import method_for, moved, projections, tomogram
from tests.methods.katsevich.test_katsevich import DEGREES, WANDERING, helix


def test_a_wandering_helix_is_filtered_on_the_gpu(cuda):
    views = moved(helix(DEGREES[::5]), WANDERING[::5])
    method = method_for(views, {"shape": (3, 10, 12), "voxel_size": 0.6})
    expected = tomogram(method, projections(views))
    np.testing.assert_allclose(tomogram(method, projections(views), cuda), expected, atol=2e-5)
    assert expected.min() > 0.01
