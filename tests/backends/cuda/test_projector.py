from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.backends.projector_cases import (
    assert_is_the_reference_pair,
    assert_transposes_a_rolled_detector,
    awkward_rays,
)


def test_the_transpose_passes_the_dot_product_test(cuda):
    assert_transposes_a_rolled_detector(cuda)


@settings(max_examples=40)
@given(rays=awkward_rays(), samples_a_launch=st.sampled_from([1, 2**30]))
def test_both_directions_match_the_reference(cuda, rays, samples_a_launch):
    with patch("gbc_cli.backends.cuda.projectors.SAMPLES_A_LAUNCH", samples_a_launch):
        assert_is_the_reference_pair(cuda, rays)
