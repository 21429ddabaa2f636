"""What refinement gets from the engine: slabs, checkpoints, workers and a limit on memory."""

import re
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.method import build_configured_method
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.commands.summary import describe_iteration
from gbc_cli.errors import InputError
from gbc_cli.jobs.checkpoints import CheckpointedAccumulator, Checkpointer
from gbc_cli.jobs.engine import Worker
from gbc_cli.jobs.memory import MemoryModel, Overheads
from gbc_cli.jobs.slabs import Share
from gbc_cli.methods.base import IterationState
from gbc_cli.methods.gbc import method as gbc
from gbc_cli.methods.refinement import method as refinement
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.stream import Stream
from tests.jobs.jobs import CORE, DEPTH, VIEWS, Job, launch
from tests.jobs.mishaps import interrupt, save_always, thin_slabs, watch_reads
from tests.scans import Experiment

REFINED = {"reconstruction.refine": {"passes": 2, "total_variation": 1}}
HALF = DEPTH // 2


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("core"), CORE).simulate()


@pytest.fixture
def job(core, tmp_path):
    return Job(tmp_path, core.folder / "scan.h5", None)


def watched(core, most):
    """The tomogram, each pass's weight of total variation, and the reads."""
    weights, denoising = [], refinement._denoising

    def noting(task):
        weights.append(denoising(task))
        return weights[-1]

    with pytest.MonkeyPatch.context() as patch:
        thin_slabs(patch, most)
        patch.setattr(refinement, "_denoising", noting)
        reads = watch_reads(patch)
        return core.reconstruct(REFINED), weights, reads


@pytest.fixture(scope="module")
def whole(core):
    return watched(core, DEPTH)


@pytest.fixture(scope="module")
def halves(core):
    return watched(core, HALF)


def test_slabs_are_as_good_as_one_piece(core, whole, halves):
    truth = core.truth()
    one, two = (np.abs(run[0] - truth).mean(axis=(1, 2)) for run in (whole, halves))
    assert one.mean() < 0.7 * np.abs(core.reconstruct().clip(0) - truth).mean()
    assert two.mean() < 1.05 * one.mean() and (two < 1.15 * one).all()
    steps = np.diff((halves[0] - whole[0]).mean(axis=(1, 2)))
    assert np.abs(steps).max() < 1e-3 * truth.max()


def test_every_slab_is_denoised_alike(whole, halves):
    assert (len(whole[1]), len(halves[1])) == (3, 6)
    assert halves[1] == pytest.approx([whole[1][0]] * 6, rel=1e-4) and whole[1][0] > 0


def test_a_pass_reads_only_the_views_and_rows_that_reach_its_slab(halves):
    later = halves[2][VIEWS:]  # five passes, after the one that reads everything
    rows = CORE["geometry"]["detector"]["shape"][0]
    assert len(later) < 5 * VIEWS
    assert sum(part.stop - part.start for _, part in later) < 0.9 * rows * len(later)


def test_a_run_that_is_interrupted_in_each_pass_gives_the_same_values(job, halves, monkeypatch):
    thin_slabs(monkeypatch, HALF)
    save_always(monkeypatch)
    stops, save = [(HALF, 2), (HALF, 0), (0, 2), (0, 1)], CheckpointedAccumulator.save
    finished, normalise = [], gbc.normalise

    def saving(self, store):
        save(self, store)
        if stops and self.slices and (self.slices[0], self.state.passes) == stops[-1]:
            stops.pop()
            interrupt()

    monkeypatch.setattr(CheckpointedAccumulator, "save", saving)
    monkeypatch.setattr(gbc, "normalise", lambda *given: finished.append(normalise(*given)))
    for resume in (False, True, True, True):
        with pytest.raises(KeyboardInterrupt):
            job.run(REFINED, resume=resume)
    summary = job.run(REFINED, resume=True)
    assert len(finished) == 3 * 2  # none was done twice
    assert (summary["refinement"], summary["residuals"].count("%")) == ("2 of 2 passes", 2)
    np.testing.assert_allclose(job.result(), halves[0], atol=1e-5 * halves[0].max())


def test_two_ranks(job, halves):
    done = launch(2, job.command("--set", "reconstruction.refine={passes: 2, total_variation: 1}"))
    assert done.returncode == 0, done.stderr
    assert "2 of 2 passes" in done.stdout
    assert np.abs(job.result() - halves[0]).mean() < 2e-4 * halves[0].max()


def test_the_summary_of_slabs_that_stopped_at_different_passes(core):
    config = core.config({"reconstruction.refine.passes": 5})
    with open_configured_scan(config) as scan:
        method = build_configured_method(config, scan)
    squares = [((60, 3), (60, 0.5)), ((40, 1), (40, 0.94), (40, 0.5))]
    states = [IterationState(squares=each) for each in squares]
    assert dict(describe_iteration(method.report, states)) == {
        "refinement": "2 to 3 of 5 passes, after which the residual no longer fell",
        "residuals": "20 %, 12 %, 10 %",
    }


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"reconstruction.low_pad.enabled": False}, "without reconstruction.low_pad"),
        ({"geometry.trajectory": {"kind": "sphere", "views": 100}}, "refine.passes on a sphere"),
    ],
)
def test_what_cannot_be_split_says_why(tmp_path, changes, reason):
    large = {"volume.shape": [900] * 3, "volume.voxel_size": 0.15, "compute.memory": "4 GiB"}
    with pytest.raises(InputError, match=reason) as refusal:
        Job.run(Experiment(tmp_path, CORE), REFINED | changes | large, dry_run=True)
    gibibytes = float(re.search(r"compute\.memory: ([\d.]+) GiB would do", str(refusal.value))[1])
    assert 3 * 4 * 800**3 < gibibytes * 2**30 < 8 * 4 * 900**3


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.usefixtures("whole")  # which loads the kernels
def test_the_estimate_of_memory_is_enough_and_not_far_over(job, strength):
    fine = {"volume.shape": [60, 150, 160], "volume.voxel_size": 0.9}
    config = job.config(
        fine | {"reconstruction.refine": {"passes": 1, "total_variation": strength}}
    )
    with open_configured_scan(config) as scan:
        usable = np.arange(VIEWS) < VIEWS // 3
        method = build_configured_method(config, scan, usable)
        correction = calibrate(scan, config.corrections).correction
        stream = Stream(scan.frames, correction, method.sampling, CpuBackend(1), 8)
        worker = Worker(method, stream, Share([range(60)]), Checkpointer(), Communicator())
        tracemalloc.start()
        try:
            worker.run(SimpleNamespace(write_slab=lambda *_: None))
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        model = MemoryModel(method, Overheads(scan.frames.shape[1:], 4))
    assert peak <= max(map(sum, model.usage(60, 8, with_global=True))) <= 1.6 * peak
