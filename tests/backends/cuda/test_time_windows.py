"""A time series on the GPU, against the same on the CPU."""

import numpy as np
import pytest

from tests.time_series.scans import BeadScan, load


@pytest.mark.usefixtures("gpu")
def test_time_windows_match_the_cpu(tmp_path):
    scan = BeadScan(tmp_path, "low_discrepancy", 80, size=12).simulate({"compute.device": "cpu"})
    found, expected = (load(scan.run({"compute.device": each}).path) for each in ("cuda", "cpu"))
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())
