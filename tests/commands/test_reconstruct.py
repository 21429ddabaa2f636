"""What `reconstruct` tells a batch script, and what the tomogram keeps of that."""

import json
import math

import h5py
import pytest

import gbc_cli
from tests.scans import Experiment, paper_geometry


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    mapping = paper_geometry(24, 150) | {"corrections": {"beam_hardening": [1, 0.001]}}
    mapping["volume"]["shape"] = [10, 20, 18]
    return Experiment(tmp_path_factory.mktemp("sparse"), mapping).simulate()


def test_the_json_and_the_header_hold_the_same_warnings(sparse, caplog):
    found = json.loads(json.dumps(gbc_cli.reconstruct(sparse.config(), overwrite=True).as_json()))
    with h5py.File(found["tomogram"]) as file:
        header = json.loads(file["entry/reconstruction/header/data"][()])
    warned = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert found["warnings"] == header["warnings"] == warned and "150 views are fewer" in warned[0]
    assert found["method"] == header["method"] == "gbc"
    assert found["beam_hardening"] == header["beam_hardening"] == [1, 0.001]
    assert found["support_radius"] == pytest.approx(67.088, abs=1e-3)  # R sin(45° − 0.05 rad)
    assert (found["views"], found["shape"]) == (150, [10, 20, 18])


def test_the_dry_run_gives_the_real_runs_numbers(sparse):
    dry, real = (
        gbc_cli.reconstruct(sparse.config(), overwrite=True, dry_run=dry_run).as_json()
        for dry_run in (True, False)
    )
    for key in ("support_radius", "sufficient_views", "shape", "slabs", "disk", "warnings"):
        assert dry[key] == real[key]
    assert dry["sufficient_views"] == pytest.approx(math.pi * 2**0.5 * 3.84 / 1.461 * 24, rel=0.01)
