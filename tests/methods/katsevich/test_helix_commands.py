"""A helix through the whole commands."""

import h5py
import numpy as np
import pytest

import gbc_cli
from gbc_cli.commands.phantom import open_phantom
from tests.jobs import mishaps
from tests.scans import Experiment

SCAN = {
    "projections": {"path": "scan.h5", "values": "line_integrals"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 120,
        "detector": {"pixel_size": [1.2, 1], "shape": [36, 64], "roll": 0.7},
        "trajectory": {"kind": "helix", "angle_step": -3, "height_step": 0.2, "views": 220},
    },
    "simulation": {"phantom": {"scale": 0.02}},
    "volume": {"shape": [30, 40, 44], "voxel_size": 0.6},
    "output": {"path": "tomogram.h5", "preview": False},
    "compute": {"device": "cpu"},
}


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("helix"), SCAN).simulate()


def test_the_summary_says_what_ran_and_how_much_of_the_detector_it_used(scan):
    done = gbc_cli.reconstruct(scan.config(), overwrite=True)
    rows, values = dict(done.summary()), done.as_json()
    assert (rows["method"], done.warnings) == ("Katsevich", [])
    assert rows["scan"] == "1.83 turns, left-handed"
    # On the axis the window is half a pitch high, and the detector 21.6 mm.
    assert values["detector_used"] == pytest.approx(12 / 21.6, rel=0.06)
    assert rows["detector used"].startswith(f"{values['detector_used']:.0%}")
    assert open_phantom(scan.config()).height < values["support_height"]


def test_passes_of_refinement_lower_the_error(scan):
    direct = scan.err_1()
    assert direct < 0.1 * scan.truth().mean()
    assert scan.err_1({"reconstruction.refine.passes": 2}) < 0.7 * direct


def test_slabs_that_are_interrupted_and_resumed_give_the_same(scan, monkeypatch):
    whole = scan.reconstruct()
    (scan.folder / "tomogram.h5").unlink()
    mishaps.thin_slabs(monkeypatch, 10)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        mishaps.save_always(patch)
        mishaps.strike(patch, "batch", 4, mishaps.interrupt)
        scan.reconstruct()
    reads = mishaps.watch_reads(monkeypatch)
    gbc_cli.reconstruct(scan.config(), resume=True)
    with h5py.File(scan.folder / "tomogram.h5") as file:
        np.testing.assert_allclose(file["entry/data/data"][...], whole, atol=3e-7)
    assert len(reads) < 2 * 220  # no slab needs every view, and the first is done


def test_ring_removal_takes_out_what_uneven_gains_add(tmp_path):
    counted = {"projections.values": "counts", "simulation.photons": 10**6}
    scan = Experiment(tmp_path, SCAN)
    clean = scan.simulate(counted).reconstruct(counted)
    scan.simulate(counted | {"simulation.faults.rings": 0.02})
    before, after = (
        (scan.reconstruct(counted | {"corrections.rings": rings}) - clean).std()
        for rings in (False, True)
    )
    assert after < 0.6 * before


@pytest.mark.parametrize("rows", [10, 16, 40])
def test_plan_keeps_the_turns_close_even_for_a_low_detector(tmp_path, monkeypatch, rows):
    monkeypatch.setattr("gbc_cli.commands.plan.draw_plan", lambda path, *_: path.touch())
    detector = {"pixel_size": 1, "shape": [rows, 64]}
    scanner = {"source_to_axis": 60, "source_to_detector": 120, "detector": detector}
    design = {"geometry": scanner, "plan": {"sample_height": 20, "table": "stage.csv"}}
    planned = gbc_cli.plan(Experiment(tmp_path, design).config())
    x, y, z = planned.views.source.T
    turns = np.ptp(np.unwrap(np.arctan2(x, -y))) / (2 * np.pi)
    assert np.ptp(z) / turns < 60 * rows / np.hypot(120, 32) / 3
    assert planned.warnings == []
