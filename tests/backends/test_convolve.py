import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.reference.backend import ReferenceBackend
from tests.backends.cases import assert_convolves_as_numpy


@given(
    seed=st.integers(0, 2**32 - 1),
    rows=st.integers(1, 70),
    columns=st.integers(1, 150),
    wider=st.integers(1, 200),
)
def test_rows_are_convolved_as_numpy_does(seed, rows, columns, wider):
    for backend in (CpuBackend(2), ReferenceBackend()):
        assert_convolves_as_numpy(backend, np.random.default_rng(seed), rows, columns, wider)
