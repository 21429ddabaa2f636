import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.ideal import IdealDetector


@pytest.mark.parametrize("backend", [CpuBackend(2), ReferenceBackend()], ids=["cpu", "reference"])
@given(rows=st.integers(4, 90), places=st.integers(1, 90), wave=st.floats(0.01, 3))
@settings(max_examples=25)
def test_a_parabola_is_sampled_exactly_and_its_ends_are_repeated(backend, rows, places, wave):
    def parabolas(row):
        return np.array([1, -2])[:, None, None] * ((row - 3) / rows + np.arange(3) / 4) ** 2

    images, out = (
        backend.allocate_images(2, IdealDetector((count, 3), (1, 1), (0, 0)))
        for count in (rows, places + 2)
    )
    images[...] = parabolas(np.arange(rows)[:, None])
    inside = 1 + (rows - 3) * np.sin(wave * np.arange(places)[:, None] + np.arange(3)) ** 2
    at = np.vstack([np.full(3, -2.5), inside, np.full(3, rows + 7)]).astype(np.float32)
    weights = np.linspace(0.5, 2, at.size, dtype=np.float32).reshape(at.shape)
    backend.resample_columns(images, at, weights, out)
    np.testing.assert_allclose(out, parabolas(at.clip(0, rows - 1)) * weights, atol=1e-5)
