"""Circles through the whole command."""

import h5py
import numpy as np
import pytest

import gbc_cli
from tests.jobs import mishaps
from tests.scans import Experiment

SCAN = {
    "projections": {"path": "scan.h5", "values": "line_integrals"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 120,
        "detector": {"pixel_size": [1, 0.8], "shape": [64, 72], "roll": 0.7},
        "trajectory": {"kind": "circle", "angle_step": 2, "views": 120, "centre": 4},
    },
    "simulation": {
        "phantom": {
            "ellipsoids": [
                {"centre": [4, 1, -1], "semi_axes": [12, 9, 10], "value": 0.02},
                {"centre": [7, -2, 3], "semi_axes": [4, 2, 3], "angle": 30, "value": 0.02},
            ]
        }
    },
    "volume": {"shape": [36, 44, 48], "voxel_size": 0.5},
    "output": {"path": "tomogram.h5", "preview": False},
    "compute": {"device": "cpu"},
}


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("circle"), SCAN).simulate()


def result(scan):
    with h5py.File(scan.folder / "tomogram.h5") as file:
        return file["entry/data/data"][...]


def test_the_summary_says_what_ran_and_how_far_to_trust_it(scan):
    done = gbc_cli.reconstruct(scan.config(), overwrite=True)
    rows = dict(done.summary())
    assert (rows["method"], rows["scan"], done.warnings) == ("FDK", "a short scan of 240°", [])
    assert "away from the mid-plane are approximate" in rows["accuracy"]
    assert done.as_json()["vertical_cone_angle"] == pytest.approx(29.86, abs=0.5)
    found, truth = result(scan), scan.truth({"volume.centre": [4, 0, 0]})
    assert np.corrcoef(found.ravel(), truth.ravel())[0, 1] > 0.99
    assert found[16:20].mean() == pytest.approx(truth[16:20].mean(), rel=0.005)


@pytest.mark.parametrize("window", ["ramp", "hann"])
def test_slabs_that_are_interrupted_and_resumed_give_the_same(scan, monkeypatch, window):
    changes = {"reconstruction.filter": window}
    whole = scan.reconstruct(changes)
    (scan.folder / "tomogram.h5").unlink()
    mishaps.thin_slabs(monkeypatch, 10)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        mishaps.save_always(patch)
        mishaps.strike(patch, "batch", 4, mishaps.interrupt)
        scan.reconstruct(changes)
    reads = mishaps.watch_reads(monkeypatch)
    gbc_cli.reconstruct(scan.config(changes), resume=True)
    np.testing.assert_allclose(result(scan), whole, atol=3e-7)
    assert len(reads) < 3 * 120 and max(rows.stop - rows.start for _, rows in reads) < 40
