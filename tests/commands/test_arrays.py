"""`reconstruct_arrays`, on a ball whose line integrals are chords."""

import sys

import h5py
import numpy as np
import pytest

from gbc_cli import InputError, reconstruct_arrays
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.scan.arrays import _ArrayFrames
from tests.jobs.jobs import launch
from tests.jobs.mishaps import thin_slabs

SCANNER = Scanner(20.0, 50.0, (1.2, 1.1), (36, 44))
CENTRE, RADIUS, VALUE = np.array([1.5, -1.0, 0.5]), 3.5, 0.2  # x, y, z
VOLUME = {"shape": (20, 24, 26), "voxel_size": 0.5, "centre": (0, 0, 0)}


def scan(views):
    rows, columns = np.indices(views.shape).reshape(2, -1, 1, 1)
    rays = views.position(rows, columns) - views.source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    miss = np.linalg.norm(np.cross(CENTRE - views.source, rays), axis=-1)
    chords = 2 * VALUE * np.sqrt(np.maximum(RADIUS**2 - miss**2, 0))
    return chords.T.reshape(len(views), *views.shape), views.as_rows()


def cylinder():
    return scan(SCANNER.on_cylinder(*low_discrepancy(300, 20.0, 40.0)))


@pytest.fixture(scope="module")
def ball():
    return cylinder()


@pytest.fixture(scope="module")
def tomogram(ball):
    return reconstruct_arrays(*ball, **VOLUME)


def assert_is_the_ball(volume):
    assert (volume.shape, volume.dtype) == (VOLUME["shape"], np.float32)
    points = 0.5 * (np.argwhere(volume > VALUE / 2) - (np.array(volume.shape) - 1) / 2)
    np.testing.assert_allclose(points.mean(axis=0)[::-1], CENTRE, atol=0.05)
    assert volume[8:14, 7:13, 13:19].mean() == pytest.approx(VALUE, rel=0.02)


def test_the_ball_has_its_value_and_its_place(tomogram):
    assert_is_the_ball(tomogram)


def test_a_circle():
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    assert_is_the_ball(reconstruct_arrays(*scan(SCANNER.on_cylinder(angles, 0 * angles)), **VOLUME))


def test_settings_apply_and_no_file_is_written(ball, tomogram, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thin_slabs(monkeypatch, 8)
    volume = {"shape": np.array(VOLUME["shape"]), "voxel_size": "500 um", "centre": np.zeros(3)}
    in_slabs = reconstruct_arrays(*ball, **volume, compute={"threads": np.int64(1)})
    assert 0 < np.abs(in_slabs - tomogram).mean() < 1e-3 * VALUE
    monkeypatch.undo()
    refined = reconstruct_arrays(*ball, **VOLUME, reconstruction={"refine": {"passes": 1}})
    assert_is_the_ball(refined)
    assert tomogram.min() < 0 <= refined.min() and not any(tmp_path.iterdir())


def test_arrays_on_disk_are_read_a_frame_at_a_time(ball, tomogram, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", ball[0].astype(">f4").transpose(1, 0, 2))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r").transpose(1, 0, 2)
    np.testing.assert_allclose(reconstruct_arrays(mapped, ball[1], **VOLUME), tomogram, atol=1e-6)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"] = ball[0]
        monkeypatch.setattr(h5py.Dataset, "__array__", lambda *_, **__: pytest.fail("read whole"))
        found = reconstruct_arrays(file["frames"], ball[1], **VOLUME)
    np.testing.assert_allclose(found, tomogram, atol=1e-6)


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_changes_to_a_memory_map_survive_reading(tmp_path, mode):
    np.save(tmp_path / "a.npy", np.zeros((3, 4, 5), np.float32))
    mapped = np.load(tmp_path / "a.npy", mmap_mode=mode)
    mapped[1] = 7
    _ArrayFrames(mapped).read(0, slice(0, 4), np.empty((4, 5)))
    assert (mapped[1] == 7).all()


def test_the_callers_array_is_left_alone(ball):
    spoilt = ball[0].astype(np.float32)
    spoilt[5, 20, 20] = np.nan
    before = spoilt.copy()
    assert_is_the_ball(reconstruct_arrays(spoilt, ball[1], **VOLUME))
    np.testing.assert_array_equal(spoilt, before)


def test_bad_arguments_are_named(ball):
    frames, vectors = ball
    good = {"line_integrals": frames, "vectors": vectors, **VOLUME}
    for change, message in [
        ({"line_integrals": frames[0]}, r"must be \[view, row, column\]"),
        ({"line_integrals": "scan.h5"}, r"must be \[view, row, column\]"),
        ({"line_integrals": frames + 0j}, "real numbers"),
        ({"line_integrals": frames.transpose(1, 0, 2)}, r"300 views.* has 36; ASTRA"),
        ({"line_integrals": np.exp(-frames)}, "looks like transmission"),
        ({"vectors": vectors[:, :9]}, r"must be \[view, 12\]"),
        ({"vectors": vectors * np.nan}, "vectors: .*NaN"),
        ({"shape": (4, 4)}, "shape: too few"),
        ({"voxel_size": -1}, "voxel_size: must be greater"),
        ({"reconstruction": {"filtre": "hann"}}, "did you mean reconstruction.filter"),
        ({"compute": {"memory": "10 MiB"}}, "MiB would do"),
    ]:
        with pytest.raises(InputError, match=message):
            reconstruct_arrays(**good | change)


def test_a_dataset_of_a_closed_file_is_named(ball, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        frames = file.create_dataset("frames", data=ball[0])
    with pytest.raises(InputError, match=r"line_integrals is a dataset .* closed"):
        reconstruct_arrays(frames, ball[1], **VOLUME)


def test_ranks_share_it_and_each_gets_the_whole():
    done = launch(2, [sys.executable, "-m", "tests.commands.test_arrays"])
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("right") == 2


if __name__ == "__main__":
    assert_is_the_ball(reconstruct_arrays(*cylinder(), **VOLUME, ranks=True))
    print("right")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("count", [1, 2])
def test_a_view_or_two_are_refused_in_our_own_words(count):
    vectors = [[0, -60, 0, 0, 60, 0, 1, 0, 0, 0, 0, -1], [60, 0, 0, -60, 0, 0, 0, 1, 0, 0, 0, -1]]
    images = np.pad(np.ones((count, 4, 6)), [(0, 0), (4, 4), (5, 5)])
    with pytest.raises(InputError, match=f"{count} views? .* too few"):
        reconstruct_arrays(images, vectors[:count], shape=(2, 8, 8), voxel_size=0.5)
