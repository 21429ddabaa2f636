import tempfile
from collections import Counter, namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from gbc_cli.io import scratch
from gbc_cli.io.frames import read_frame
from tests.calibration import rig

FRAMES = np.random.default_rng(0).integers(0, 60_000, (40, 9, 13)).astype(np.uint16)
Mount = namedtuple("Mount", "mountpoint fstype")


class Encoded(rig.Stack):
    encoded = True

    def __init__(self, frames):
        super().__init__(frames)
        self.decoded = []

    def read(self, index, rows, out):
        self.decoded.append(index)
        super().read(index, rows, out)


@pytest.fixture(autouse=True)
def on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [Mount("/", "ext4")])


def decodings_for_three_passes():
    source = Encoded(FRAMES)
    frames = scratch.cache_decoded(source)
    for rows, kind in ((slice(3, 5), "f4"), (slice(0, 9), "u2"), (slice(6, 9), "f4")):
        out = np.empty_like(FRAMES[:, rows], kind)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(frames.read, range(40), [rows] * 40, out))
        np.testing.assert_array_equal(out, FRAMES[:, rows])
    count = len(source.decoded)
    frames.close()
    np.testing.assert_array_equal(read_frame(frames, 7), FRAMES[7])
    frames.close()
    return count


def test_each_frame_is_decoded_once_and_no_file_is_left(tmp_path):
    assert decodings_for_three_passes() == 40 and not list(tmp_path.iterdir())


def test_only_as_much_is_kept_as_the_system_can_cache(monkeypatch):
    monkeypatch.setattr("gbc_cli.system.machine.allowed_memory", lambda: FRAMES[:20].nbytes)
    assert 100 <= decodings_for_three_passes() <= 104


@pytest.mark.parametrize("obstacle", ["memory", "full", "missing"])
def test_without_a_roomy_disk_frames_are_decoded_again(obstacle, monkeypatch, tmp_path):
    if obstacle == "memory":
        mounts = [Mount("/", "ext4"), Mount(str(tmp_path.resolve().parent), "tmpfs")]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    elif obstacle == "full":
        usage = scratch.shutil.disk_usage(tmp_path)._replace(free=2 * FRAMES.nbytes)
        monkeypatch.setattr("shutil.disk_usage", lambda folder: usage)
    else:
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert decodings_for_three_passes() == 120


def test_the_survey_and_the_reconstruction_share_one_decoding():
    views = rig.trajectory(72, (12, 40), 17.0, sideways=True)
    source = Encoded(rig.integrals(views, [(5, 0.05)]))
    scan = rig.scan_of(views, source.frames)
    vars(scan)["frames"] = scratch.cache_decoded(source)
    with scan:
        _, tomogram = rig.reconstructed(scan, {"shape": (2, 8, 8)}, rings=True)
    assert Counter(source.decoded) == Counter(range(72))
    assert tomogram.mean() == pytest.approx(0.05, rel=0.02)
