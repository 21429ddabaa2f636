from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli import projector
from tests.backends.projector_cases import (
    assert_is_the_reference_pair,
    assert_transposes_a_rolled_detector,
    awkward_rays,
    rolled_rays,
    white_noise,
)


def test_the_transpose_passes_the_dot_product_test(cuda):
    assert_transposes_a_rolled_detector(cuda)


@settings(max_examples=40)
@given(rays=awkward_rays(), samples_a_launch=st.sampled_from([1, 2**30]))
def test_both_directions_match_the_reference(cuda, rays, samples_a_launch):
    with patch("gbc_cli.backends.cuda.projectors.SAMPLES_A_LAUNCH", samples_a_launch):
        assert_is_the_reference_pair(cuda, rays)


def test_the_public_operator_agrees_with_the_cpu(gpu):
    rays = rolled_rays()
    x, y = (noise.ravel() for noise in white_noise(rays))
    box = {"shape": rays.grid.shape, "voxel_size": 0.4}
    on_gpu, on_cpu = (
        projector(rays.views.as_rows(), rays.views.shape, **box, compute={"device": device})
        for device in ("cuda", "cpu")
    )
    np.testing.assert_allclose(on_gpu @ x, on_cpu @ x, atol=2e-4)
    np.testing.assert_allclose(on_gpu.T @ y, on_cpu.T @ y, atol=2e-4)
