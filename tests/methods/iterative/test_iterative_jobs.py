"""What the iterative method gets from the engine: slabs, checkpoints, ranks and a memory limit."""

import re
import tracemalloc

import numpy as np
import pytest

import gbc_cli
from gbc_cli.backends.correction import Correction
from gbc_cli.errors import InputError
from gbc_cli.jobs.checkpoints import CheckpointedAccumulator
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.jobs.memory import MemoryModel, Overheads
from gbc_cli.scan.stream import Stream
from tests.jobs.jobs import CORE, Job, launch
from tests.jobs.mishaps import interrupt, save_always, thin_slabs
from tests.methods.fdk.beads import CPU, Stack
from tests.methods.iterative.test_iterative import iterative, laminography, turn
from tests.scans import Experiment

SCAN = {
    "geometry.detector": {"pixel_size": [11, 10], "shape": [16, 40]},
    "geometry.trajectory": {"kind": "helix", "views": 150, "angle_step": 19, "height": 400},
    "volume": {"shape": [60, 28, 30], "voxel_size": 4.5},
    "reconstruction": {"method": "iterative", "refine": {"passes": 8, "total_variation": 1}},
}


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("core"), CORE).simulate(SCAN)


@pytest.fixture
def job(core, tmp_path):
    return Job(tmp_path, core.folder / "scan.h5", None)


@pytest.fixture(scope="module")
def halves(core):
    with pytest.MonkeyPatch.context() as patch:
        thin_slabs(patch, 30)
        return core.reconstruct(SCAN)


def test_slabs_are_as_good_as_one_piece(core, halves):
    truth, whole = core.truth(SCAN), core.reconstruct(SCAN)
    one, two = (np.abs(each - truth).mean(axis=(1, 2)) for each in (whole, halves))
    assert one.mean() < 0.02 * truth.max()
    assert two.mean() < 1.05 * one.mean() and (two < 1.15 * one).all()
    assert np.abs(np.diff((halves - whole).mean(axis=(1, 2)))).max() < 1e-3 * truth.max()


def test_a_run_that_is_interrupted_gives_the_same_values(job, halves, monkeypatch):
    thin_slabs(monkeypatch, 30)
    save_always(monkeypatch)
    stops, save = [(30, 3), (0, 5), (0, 1)], CheckpointedAccumulator.save

    def saving(self, store):
        if stops and (self.slices[0], self.state.passes) == stops[-1]:
            save(self, store)
            stops.pop()
            interrupt()

    monkeypatch.setattr(CheckpointedAccumulator, "save", saving)
    for resume in (False, True, True):
        with pytest.raises(KeyboardInterrupt):
            job.run(SCAN, resume=resume)
    summary = job.run(SCAN, resume=True)
    assert (summary["method"], summary["passes"]) == ("Iterative", "8 of 8 passes")
    np.testing.assert_array_equal(job.result(), halves)


def test_two_ranks(job, halves):
    overrides = [word for key, value in SCAN.items() for word in ("--set", f"{key}={value}")]
    done = launch(2, job.command(*overrides, "--set", "geometry.detector.roll=0"))
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(job.result(), halves, atol=1e-6)


def test_laminography_says_what_memory_would_do(tmp_path):
    views = laminography()
    np.savetxt(tmp_path / "views.geom", views.as_rows() * np.repeat([1, 1, 0.05, 0.05], 3))
    config = {
        "projections": {"path": str(tmp_path / "scan.h5"), "values": "line_integrals"},
        "geometry": {"vectors": str(tmp_path / "views.geom"), "detector": {"shape": [600, 800]}},
        "reconstruction": {"method": "iterative"},
        "output": {"path": str(tmp_path / "tomogram.h5")},
    }
    with pytest.raises(InputError, match="cannot be split into slabs") as refusal:
        gbc_cli.reconstruct(config | {"compute": {"memory": "1 GiB"}}, dry_run=True)
    enough = re.search(r"compute\.memory: ([\d.]+ GiB) would do", str(refusal.value))[1]
    planned = gbc_cli.reconstruct(config | {"compute": {"memory": enough}}, dry_run=True)
    assert planned.as_json()["slabs"] == 1


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.usefixtures("halves")  # which loads the kernels
def test_the_estimate_of_memory_is_enough_and_not_far_over(strength):
    views = turn(6, shape=(60, 130))
    method = iterative(views, {}, {"passes": 1, "total_variation": strength})
    frames = Stack(np.ones((6, 60, 130), np.float32))
    tracemalloc.start()
    try:
        reconstruct_small(method, Stream(frames, Correction(), method.sampling, CPU, 2))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak <= MemoryModel(method, Overheads(views.shape, 4)).total_in_memory(2) <= 1.7 * peak


def test_laminography_is_simulated_in_view_and_reconstructed_with_ring_removal(tmp_path):
    np.savetxt(tmp_path / "views.geom", laminography().as_rows())
    config = {
        "projections": {"path": "scan.h5", "values": "counts"},
        "geometry": {"vectors": "views.geom", "detector": {"shape": [30, 40]}},
        "corrections": {"rings": True},
        "volume": {"shape": [28, 30, 32], "voxel_size": 0.9},
        "reconstruction": {"method": "iterative", "refine": {"passes": 5}},
        "output": {"path": "tomogram.h5"},
    }
    scan = Experiment(tmp_path, config).simulate()
    assert np.corrcoef(scan.reconstruct().ravel(), scan.truth().ravel())[0, 1] > 0.85
