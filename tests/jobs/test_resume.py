import json
import os
import shutil
import signal
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from gbc_cli import GbcError, InputError
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.io.tomograms import open_tomogram
from gbc_cli.jobs.store import CheckpointStore
from tests.jobs.jobs import DEPTH, VIEWS, assert_matches
from tests.jobs.mishaps import full_disk, interrupt, save_always, strike, thin_slabs, watch_reads

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def stop(job, point="deconvolution", number=3, most=30, changes=None, **flags):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        thin_slabs(patch, most)
        save_always(patch)
        strike(patch, point, number, interrupt)
        job.run(changes, **flags)


@posix
@pytest.mark.parametrize(
    ("slices", "at", "name", "most_reads"),
    [
        (120, "batch:7", "SIGKILL", VIEWS - 6 * 64),
        (120, "sync:4", "SIGKILL", VIEWS - 64),  # between the two halves of a checkpoint
        (30, "deconvolution:4", "SIGKILL", 0),
        (30, "writing:100", "SIGKILL", 0),
        (30, "publishing:1", "SIGKILL", 0),
        (30, "deconvolution:3", "SIGTERM", VIEWS - 1),
        (120, "writing:2", "SIGINT", 0),
    ],
)
def test_a_killed_process_is_resumed(job, monkeypatch, slices, at, name, most_reads):
    died = job.start(mishaps=[f"slices={slices}", f"at={at}", f"signal={name}"])
    if name == "SIGKILL":
        assert died.returncode == -signal.SIGKILL
    else:
        assert died.returncode == 1
        assert "--resume" in died.stderr and "Traceback" not in died.stderr
    assert not job.output.exists()

    thin_slabs(monkeypatch, slices)
    reads = watch_reads(monkeypatch)
    job.run(resume=True)
    assert len(reads) <= most_reads
    job.assert_complete()


@pytest.mark.parametrize(("before", "after"), [(120, 25), (25, 120), (40, 30)])
def test_a_job_is_resumed_twice_with_other_limits(job, monkeypatch, before, after):
    stop(job, "batch", 5, before)
    stop(job, "batch", 7, after, resume=True)
    thin_slabs(monkeypatch, before)
    job.run(resume=True)
    job.assert_complete()


def test_one_piece_without_low_pad_is_resumed(job, monkeypatch):
    plain = {"reconstruction.low_pad.enabled": False}
    job.whole = job.reconstruct(plain)
    job.output.unlink()
    stop(job, "batch", 6, 120, plain)
    reads = watch_reads(monkeypatch)
    job.run(plain, resume=True)
    assert len(reads) == VIEWS - 5 * 64
    job.assert_complete()


def test_resume_starts_a_new_job_and_leaves_a_complete_one(job):
    job.run(resume=True)
    written = job.output.stat().st_mtime_ns
    assert "already complete" in job.run(resume=True)["tomogram"]
    assert job.output.stat().st_mtime_ns == written
    with pytest.raises(InputError, match="already exists"):
        job.run({"reconstruction.dc": "none"}, resume=True)


def test_resume_tidies_up_after_a_run_that_died_at_the_very_end(job):
    stop(job, "tidying", 2)
    assert job.output.exists() and job.kept()
    job.run(resume=True)
    job.assert_complete()


def test_a_changed_config_is_not_mixed_in(job):
    stop(job, number=2)
    kept = job.kept()
    for changes, named in [
        ({"volume.voxel_size": 3.31}, "the volume"),
        ({"geometry.detector.roll": 0.6}, "the geometry"),
        ({"reconstruction.fourier_correction": False}, "the reconstruction section"),
        ({"corrections.beam_hardening": [1, 0.1]}, "the corrections section"),
        ({"output.mask": True}, "the output section"),
        ({"projections.views": {"stop": 450}}, "the projections section"),
    ]:
        with pytest.raises(InputError, match=f"{named}.* changed"):
            job.run(changes, resume=True)
        assert job.kept() == kept


def test_a_changed_mask_is_not_mixed_in_while_slices_wait_for_their_range(job):
    stop(job, number=2, changes={"output.dtype": "uint16", "output.mask": True})
    with pytest.raises(InputError, match="the output section changed"):
        job.run({"output.dtype": "uint16"}, resume=True)


def test_flats_that_swap_roles_are_not_mixed_in(job):
    early, late = "early.tif", "late.tif"
    counts = {"projections.path": "counts.tif", "projections.values": "counts"}
    counts |= {"projections.darks": "darks.tif", "simulation.flat_frames": 2}
    roles = counts | {"projections.flats": early, "projections.flats_after": late}
    job.simulate(roles)
    stop(job, number=2, changes=roles)
    with pytest.raises(InputError, match="the choice of flats and darks changed"):
        job.run(counts | {"projections.flats": late, "projections.flats_after": early}, resume=True)


@posix
def test_records_that_a_live_run_replaces_meanwhile_are_passed_over(tmp_path):
    store = CheckpointStore(tmp_path / "tomogram.h5", {})
    store.folder.mkdir()
    (store.folder / "coarse-0.part").symlink_to("gone")  # it is listed, but cannot be opened
    assert store.list_records() == [] and store.size == 0


def alter_a_pixel(job):
    before = job.scan.stat().st_mtime_ns
    with job.scan.open("r+b") as file:
        file.seek(job.scan.stat().st_size // 2)
        file.write(b"\x01")
    os.utime(job.scan, ns=(before + 10**9,) * 2)  # however coarse the file system's clock


def test_a_changed_input_is_not_mixed_in(job):
    stop(job, "batch", 3)
    alter_a_pixel(job)
    with pytest.raises(InputError, match=r"the input files.* changed"):
        job.run(resume=True)


def test_an_input_that_changes_during_the_run_gives_no_tomogram(job, monkeypatch):
    strike(monkeypatch, "batch", 3, lambda: alter_a_pixel(job))
    with pytest.raises(InputError, match="changed during the run"):
        job.run()
    assert not job.output.exists()


def test_kept_work_is_discarded_only_with_overwrite(job):
    stop(job, changes={"corrections.beam_hardening": [2]})
    with pytest.raises(InputError, match=r"--resume.*--overwrite"):
        job.run({"corrections.beam_hardening": [2]})
    with pytest.raises(InputError, match="look like"):
        job.run({"projections.values": "transmission"}, overwrite=True)
    assert len(job.kept("slices")) == 2
    job.run(overwrite=True)
    job.assert_complete()


def test_an_older_output_survives_a_failed_overwrite(job):
    job.output.write_bytes(b"older")
    stop(job, "writing", 2, overwrite=True)
    assert job.output.read_bytes() == b"older"
    with pytest.raises(InputError, match="pass --resume --overwrite"):
        job.run(resume=True)
    job.run(resume=True, overwrite=True)
    (job.folder / "tomogram.kept-1.h5").unlink()
    job.assert_complete()


@pytest.mark.parametrize(("point", "number", "slabs"), [("sync", 6, 2), ("writing", 100, 3)])
def test_a_full_disk_loses_no_finished_slab(job, monkeypatch, point, number, slabs):
    thin_slabs(monkeypatch, 30)
    strike(monkeypatch, point, number, full_disk)
    with pytest.raises(GbcError, match="the disk is full"):
        job.run()
    assert len(job.kept("slices")) == slabs and not job.output.exists()
    job.run(resume=True)
    job.assert_complete()


def test_a_checkpoint_that_fails_does_not_end_the_job(job, monkeypatch, caplog):
    save_always(monkeypatch)
    strike(monkeypatch, "sync", 3, full_disk)
    job.run()
    assert "without a checkpoint" in caplog.text
    job.assert_complete()


def test_the_disk_is_checked_first_with_room_for_the_slabs(job, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2_000_000))
    with monkeypatch.context() as patch, pytest.raises(InputError, match="for work in progress"):
        thin_slabs(patch, 30)
        strike(patch, "batch", 1, lambda: pytest.fail("the work began"))
        job.run()
    job.run()
    job.assert_complete()


def test_a_second_run_at_one_output_is_refused(job, monkeypatch):
    intruders = []
    thin_slabs(monkeypatch, 60)
    strike(monkeypatch, "deconvolution", 2, lambda: intruders.append(job.start("--overwrite")))
    job.run()
    assert intruders[0].returncode == 2 and "another run" in intruders[0].stderr
    job.assert_complete()


def test_a_truncated_slab_is_done_again(job):
    stop(job)
    os.truncate(job.kept("slices")[0], 5000)
    job.run(resume=True)
    job.assert_complete()


def test_a_newer_format_is_refused_and_kept(job):
    stop(job, "batch", 3)
    path = job.kept()[0]
    record, values = path.read_bytes().split(b"\n", 1)
    assert json.loads(record)["format_version"] == 2
    path.write_bytes(json.dumps({"format_version": 3}).encode() + b"\n" + values)
    with pytest.raises(InputError, match="newer gbc"):
        job.run(resume=True)
    assert path.exists()


def test_a_missing_slab_never_becomes_a_hole(job, monkeypatch):
    thin_slabs(monkeypatch, 30)
    strike(monkeypatch, "writing", 70, lambda: job.kept("slices")[1].unlink())
    with pytest.raises(GbcError, match="slice 30 is missing"):
        job.run()
    assert not job.output.exists()


@pytest.mark.parametrize("link", [False, True])
def test_an_output_that_names_an_input_is_refused(job, link):
    (job.folder / "link.h5").symlink_to(job.scan)
    with pytest.raises(InputError, match="which is an input"):
        job.run({"output.path": "link.h5" if link else "scan.h5"}, overwrite=True)
    with h5py.File(job.scan) as file:
        assert "entry/reconstruction" not in file
    assert not CheckpointStore(job.scan, {}).folder.exists()


def test_a_resumed_run_cuts_the_same_slabs_and_gives_the_same_values(job, monkeypatch):
    thin_slabs(monkeypatch, 35)
    uninterrupted = job.reconstruct()
    job.output.unlink()
    stop(job, "batch", 4, 35)
    thin_slabs(monkeypatch, 45)  # as if the program now held less
    assert job.run(resume=True)["slabs"].startswith("4 of up to 30")
    np.testing.assert_allclose(job.result(), uninterrupted, atol=1e-5 * uninterrupted.max())


def test_the_volume_is_on_disk_once(job):
    stop(job, "publishing", 1)
    files = [path for path in job.journal.rglob("*") if path.is_file()]
    volume = sum(path.stat().st_size for path in files if not path.name.startswith("coarse"))
    assert job.whole.nbytes < volume < 1.15 * job.whole.nbytes


@pytest.mark.parametrize(
    ("name", "pattern"),
    [("t.h5", "t.h5"), ("slices", "slice_00007.tif"), ("t.ome.zarr", "0/c/0/0/0")],
)
def test_what_a_draft_has_lost_is_done_again(job, name, pattern):
    changes = {"output.path": name}
    stop(job, "writing", 70, 60, changes)
    [lost] = (job.folder / f"{name}.resume").rglob(pattern)
    lost.unlink()
    job.run(changes, resume=True)
    with open_tomogram(job.folder / name) as tomogram:
        assert_matches(tomogram.read(0, DEPTH), job.whole)


def test_the_dry_run_foresees_what_the_real_run_says_of_the_output(job, caplog):
    def foreseen(**flags):
        caplog.clear()
        found = job.run(dry_run=True, **flags)
        return found, [text for text in caplog.messages if "would stop" in text]

    stop(job)
    assert "pass --resume to continue" in foreseen()[1][0]
    assert foreseen(resume=True)[1] == foreseen(overwrite=True)[1] == []
    assert foreseen(resume=True)[0]["slabs"].startswith("2 of")
    job.run(resume=True)
    with pytest.raises(InputError, match="--overwrite") as refusal:
        job.run()
    assert str(refusal.value) in foreseen()[1][0]
    assert foreseen(resume=True)[1] == foreseen(overwrite=True)[1] == []


def test_another_scan_under_the_outputs_name_is_set_aside(job, caplog):
    shutil.copy(job.scan, job.output)
    job.run(overwrite=True)
    assert (job.folder / "tomogram.kept-1.h5").read_bytes() == job.scan.read_bytes()
    assert "tomogram.kept-1.h5" in caplog.text
    job.run(overwrite=True)
    assert not (job.folder / "tomogram.kept-2.h5").exists()


@pytest.mark.parametrize("first_release", [False, True])
def test_a_job_whose_last_frames_are_unusable(job, first_release, caplog):
    """The first release kept the longer support, so its slices lie elsewhere."""
    with open_configured_scan(job.config()) as scan:
        high = scan.views.source[:, 2] > 270
    with h5py.File(job.scan, "r+") as file:
        file["entry/data/data"][high] = np.full((high.sum(), 76, 88), np.nan)
    default = {"volume": {"voxel_size": 6}}
    whole = job.reconstruct(default)
    job.output.unlink()
    with pytest.MonkeyPatch.context() as patch:
        if first_release:
            patch.setattr("gbc_cli.commands.method.calibrate", keeping_every_view)
        stop(job, "deconvolution", 3, 20, default)
    job.run(default, resume=True)
    assert_matches(job.result(), whole)
    assert ("done again" in caplog.text) == first_release


def keeping_every_view(*arguments):
    found = calibrate(*arguments)
    return replace(found, usable=np.ones_like(found.usable))
