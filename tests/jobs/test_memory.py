import re
import subprocess
import sys

import pytest

import gbc_cli
from gbc_cli import InputError
from gbc_cli.io.frames import Selection
from gbc_cli.system.machine import COMPILER_MEMORY
from gbc_cli.text.units import BYTES
from tests.jobs.jobs import ROOT

# The kernel's own count of a process's peak, on standard error when it ends.
MEASURED = """
import atexit, sys
from gbc_cli.cli.app import main
atexit.register(lambda: print(open("/proc/self/status").read(), file=sys.stderr))
main()
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def size(text):
    number, unit = re.search(r"([\d.]+) (\w+B)", text).groups()
    return float(number) * BYTES[unit.lower()]


def run(job, command, *settings):
    arguments = [*command.split(), job.file, *(f"--set={setting}" for setting in settings)]
    done = subprocess.run(
        [sys.executable, "-c", MEASURED, *arguments], capture_output=True, text=True
    )
    done.peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", done.stderr)[1])
    return done


def rock_core(*settings):
    config = gbc_cli.load_config(
        ROOT / "configs" / "rock-core.yaml", ["compute.device=cpu", *settings]
    )
    return dict(gbc_cli.reconstruct(config, dry_run=True).summary())


@linux
def test_a_volume_larger_than_the_limit_keeps_to_it(job):
    limit = 470 * 2**20
    large = ["volume.shape=[900, 280, 300]", "volume.voxel_size=0.3", f"compute.memory={limit}"]
    large += ["projections.views.stop=100", "compute.threads=2"]
    estimate = size(re.search("memory .*", run(job, "reconstruct --dry-run", *large).stdout)[0])
    done = run(job, "reconstruct", *large)
    assert done.returncode == 0, done.stderr
    assert done.peak <= estimate <= limit < done.peak + job.output.stat().st_size
    assert done.peak >= 0.9 * (estimate - COMPILER_MEMORY)  # the kernels are cached by now

    compared = run(job, "evaluate", f"evaluation.reference={job.output}", "compute.memory=300 MiB")
    assert compared.returncode == 0, compared.stderr
    assert compared.peak <= 300 * 2**20


@linux
@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("reconstruct", ["volume.shape=[40, 300, 320]", "volume.voxel_size=0.4"]),
        ("reconstruct", ["reconstruction.refine.passes=1"]),
        (
            "reconstruct --dry-run",
            ["projections.path=later.h5", "geometry.trajectory.views=100000"],
        ),
        (
            "simulate --overwrite",
            ["geometry.detector.shape=[1500, 1400]", "geometry.trajectory.views=6"],
        ),
    ],
)
def test_a_limit_that_is_too_small_says_what_would_do(job, command, settings):
    refused = run(job, command, *settings, "compute.memory=100 MiB")
    assert refused.returncode == 2
    enough = re.search(r"[\d.]+ MiB(?= would do| of memory, but)", refused.stderr)[0]
    done = run(job, command, *settings, f"compute.memory={enough}")
    assert done.returncode == 0, done.stderr
    assert done.peak <= size(enough)


def test_a_dry_run_reads_no_frame_and_writes_nothing(job, monkeypatch):
    monkeypatch.setattr(Selection, "read", lambda *_: pytest.fail("a frame was read"))
    before = set(job.folder.iterdir())
    found = job.run(dry_run=True)
    assert set(job.folder.iterdir()) == before
    assert found["views"].startswith("460, against a sufficiency estimate of")
    assert size(found["projections"]) == pytest.approx(4 * 460 * 76 * 88, rel=1e-3)

    monkeypatch.undo()
    job.run()
    assert 0 <= size(found["disk"]) - job.output.stat().st_size < 1.1 * 2**20


def test_a_dry_run_is_the_same_before_the_scan_exists(job):
    changes = {"projections.views": {"stop": 400}, "projections.crop": {"rows": [4, 70]}}
    real = job.run(changes, dry_run=True)
    job.scan.unlink()
    planned = job.run(changes, dry_run=True)
    assert planned["projections"] == real["projections"] + ", not yet written"
    for label in ("cone angles", "field of view", "views", "detector", "volume", "slabs"):
        assert planned[label] == real[label]
    with pytest.raises(InputError, match="does not exist"):
        job.run({"geometry.detector.shape": None}, dry_run=True)


def test_the_dry_run_of_the_rock_scan():
    """More than 2³² voxels, and as many pixels."""
    tomogram = 4 * 2565 * 1305**2
    whole, split = rock_core("compute.memory=64 GiB"), rock_core("compute.memory=6 GiB")
    assert re.fullmatch(r"48\.4\d° horizontal, 44\.[56]\d° vertical", whole["cone angles"])
    assert size(whole["projections"]) == pytest.approx(4 * 5930 * 1456 * 1458, rel=1e-3)
    assert whole["slabs"].startswith("1,")
    assert tomogram < size(whole["memory"]) < 1.5 * tomogram
    assert size(whole["disk"]) == pytest.approx(tomogram, rel=0.01)
    assert size(split["memory"]) <= 6 * 2**30
    assert size(split["disk"]) == pytest.approx(tomogram, rel=0.02)


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize(
    "volume", [{"voxel_size": "1 um"}, {"voxel_size": "0.001 nm"}, {"shape": [100_000] * 3}]
)
def test_an_absurd_volume_is_refused_at_once(job, monkeypatch, volume, dry_run):
    monkeypatch.setattr(Selection, "read", lambda *_: pytest.fail("a frame was read"))
    with pytest.raises(InputError, match="smaller volume"):
        job.run({"volume": volume}, dry_run=dry_run)
