"""Following a scan on the GPU, against a plain run on the CPU."""

import logging

import pytest

from tests.live.scanner import Scanner, head_start


@pytest.mark.usefixtures("gpu")
def test_the_head_start_is_made_on_the_gpu(tmp_path, caplog):
    caplog.set_level(logging.INFO, "gbc_cli")
    on_cpu = {"compute.device": "cpu"}
    scanner = Scanner(
        tmp_path, {"kind": "low_discrepancy", "views": 100, "height": 330}, changes=on_cpu
    )
    scanner.follow(scanner.scan(each=35), {"compute.device": "cuda", "output.preview": True})
    assert head_start(caplog) > 0.6
    scanner.assert_plain(on_cpu, 1e-3)
