import gc
import sys
import tracemalloc
from itertools import chain
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli import InputError
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.method import build_configured_method
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.io.tomograms import open_tomogram
from gbc_cli.jobs import engine, resources
from gbc_cli.jobs.checkpoints import CheckpointedAccumulator, Checkpointer
from gbc_cli.jobs.engine import Worker
from gbc_cli.jobs.slabs import Share, cut_slabs, share_slices
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.stream import Stream
from tests.jobs.jobs import CORE, DEPTH, VIEWS, assert_matches
from tests.jobs.mishaps import full_disk, strike, thin_slabs, watch_reads
from tests.scans import Experiment


@pytest.fixture(scope="module")
def method(core):
    with open_configured_scan(core.config()) as scan:
        return build_configured_method(core.config(), scan)


def test_one_piece_is_right_and_reads_each_frame_once(job, monkeypatch):
    reads = watch_reads(monkeypatch)
    monkeypatch.setattr(
        CheckpointedAccumulator, "save", lambda *_: pytest.fail("a needless checkpoint")
    )
    job.run()
    assert sorted(view for view, _ in reads) == list(range(VIEWS))
    assert job.result()[50:60, 8:14, 12:18].mean() == pytest.approx(0.01, rel=0.02)
    job.assert_complete()


@pytest.mark.parametrize(("most", "count"), [(70, 2), (12, 10), (7, 18)])
def test_slabs_match_one_piece(job, monkeypatch, most, count):
    thin_slabs(monkeypatch, most)
    assert job.run()["slabs"].startswith(f"{count} of up to")
    job.assert_complete()


@pytest.mark.parametrize("name", ["tomogram.tif", "slices", "tomogram.ome.zarr"])
def test_slabs_are_written_in_any_format(job, monkeypatch, name):
    thin_slabs(monkeypatch, 50)
    job.run({"output.path": name, "output.dtype": "uint16"})
    with open_tomogram(job.folder / name) as tomogram:
        assert_matches(tomogram.read(0, DEPTH), job.whole)


def test_a_slab_reads_only_the_views_and_rows_that_reach_it(job, monkeypatch):
    thin_slabs(monkeypatch, 12)
    reads = watch_reads(monkeypatch)
    job.run()
    rows = np.array([(rows.start, rows.stop) for _, rows in reads[VIEWS:]])
    assert (rows[:, 0] >= 0).all() and (rows[:, 0] < rows[:, 1]).all() and (rows[:, 1] <= 76).all()
    assert len(rows) < 0.8 * 9 * VIEWS
    assert np.diff(rows).mean() < 0.6 * 76


def test_slabs_beyond_the_reach_of_every_view(job, monkeypatch):
    beyond = {"volume.centre": [560, 0, 0], "volume.shape": [200, 12, 10]}
    whole = job.reconstruct(beyond)
    thin_slabs(monkeypatch, 40)
    assert np.abs(job.reconstruct(beyond) - whole).mean() < 1e-3 * job.whole.max()


def test_memory_does_not_grow_from_slab_to_slab(job, monkeypatch):
    thin_slabs(monkeypatch, 12, releasing=True)
    held = []

    def measured(*_):
        cycle = [sys._getframe()]  # as compiling a kernel leaves, with its callers' arrays
        cycle.append(cycle)
        held.append(tracemalloc.get_traced_memory()[0])

    monkeypatch.setattr(engine.log, "info", measured)  # which each finished slab calls
    tracemalloc.start()
    gc.disable()
    try:
        job.run({"compute.threads": 1})
    finally:
        gc.enable()
        tracemalloc.stop()
    assert len(held) == 10
    assert held[-1] - held[1] < 4 * 12 * 36 * 40 * 2  # two slabs, without their halos


def test_the_last_slab_of_more_than_2_to_the_31_voxels(core):
    def last_slices(depth):
        changes = {
            "volume": {
                "shape": [depth, 160, 160],
                "voxel_size": 0.8,
                "centre": [-0.4 * depth, 0, 0],
            },
            "reconstruction.low_pad": {"coarsening": 16, "halo": 2},
        }
        config, found = core.config(changes), {}
        with open_configured_scan(config) as scan:
            method, last = build_configured_method(config, scan), range(depth - 8, depth)
            correction = calibrate(scan, config.corrections).correction
            stream = Stream(scan.frames, correction, method.sampling, CpuBackend(2), 64)
            worker = Worker(method, stream, Share([last]), Checkpointer(), Communicator())
            worker.run(
                SimpleNamespace(write_slab=lambda z, parts, _: found.update({z: next(parts)}))
            )
        return found[range(depth - 8, depth)]

    expected = last_slices(64)
    assert expected[:, 40:60, 50:70].mean() == pytest.approx(0.01, rel=0.03)
    assert_matches(last_slices(84_032), expected)


def test_devices_of_one_process_share_the_slabs(job, monkeypatch):
    monkeypatch.setattr(resources, "select_backends", lambda _: [CpuBackend(1) for _ in range(3)])
    assert job.run()["device"].startswith("3 × CPU")
    job.assert_complete()


def test_a_failing_device_stops_the_others_and_leaves_the_job_resumable(job, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(resources, "select_backends", lambda _: [CpuBackend(1), CpuBackend(1)])
        strike(patch, "deconvolution", 2, full_disk)
        with pytest.raises(OSError, match="No space"):
            job.run()
    assert job.kept("coarse")
    job.run(resume=True)
    job.assert_complete()


def test_a_job_that_cannot_be_split_says_so(job, monkeypatch):
    thin_slabs(monkeypatch, 50)
    with pytest.raises(InputError, match=r"cannot be split.*compute.memory: \d+ MiB would do"):
        job.run({"reconstruction.low_pad.enabled": False, "compute.memory": "50 MiB"})


@given(
    finished=st.lists(st.tuples(st.integers(0, DEPTH), st.integers(0, 40)), max_size=4),
    begun=st.lists(st.integers(1, DEPTH), max_size=2),
    workers=st.integers(1, 200),
    first=st.integers(1, 130),
    more=st.integers(0, 50),
)
def test_each_unfinished_slice_is_in_one_slab(method, finished, begun, workers, first, more):
    finished = [range(start, start + length) for start, length in finished]
    shares = [
        cut_slabs(runs, first, first + more, [range(stop) for stop in begun])
        for runs in share_slices(method, finished, workers)
    ]
    slabs = list(chain(*shares))
    assert list(chain(*slabs)) == sorted(set(range(DEPTH)) - set(chain(*finished)))
    assert all(0 < len(slab) <= first + more for slab in slabs)
    assert all(len(share[0]) <= first or share[0].stop in begun for share in shares if share)


def test_slabs_of_a_sideways_detector_with_dropped_frames(tmp_path, monkeypatch, whole, caplog):
    faulty = {
        "projections": {"path": "scan.h5", "values": "counts", "transpose": True},
        "geometry.detector.shape": [88, 76],
        "simulation.photons": 10**7,
        "simulation.faults.blank_frames": 12,
    }
    scan = Experiment(tmp_path, CORE).simulate(faulty)
    one_piece = scan.reconstruct(faulty)
    assert "dropped 12 of 460 views" in caplog.text
    # The neighbours' weights make up for them, so that no value is biased.
    inside = whole > whole.max() / 4
    assert one_piece[inside].mean() == pytest.approx(whole[inside].mean(), rel=0.003)
    assert np.abs(one_piece - whole).mean() < 0.01 * whole.max()
    thin_slabs(monkeypatch, 30)
    assert_matches(scan.reconstruct(faulty), one_piece)
