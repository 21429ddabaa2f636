"""The time axis, as each format's own library reads it."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import gbc_cli
from gbc_cli.errors import InputError
from gbc_cli.figures.time_series import find_changing_slice
from gbc_cli.geometry.grid import Grid
from tests.time_series.scans import KEY, BeadScan, load

NAMES = ["t.h5", "t.tif", "t.nrrd", "t.ome.zarr", "slices"]


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    """A circle whose file says that a frame was begun every 250 ms."""
    scan = BeadScan(tmp_path_factory.mktemp("timed"), "circle", 60).simulate()
    with h5py.File(scan.folder / "scan.h5", "r+") as file:
        file["entry/instrument/detector/start_time"] = 7000 + 250 * np.arange(180)
        file["entry/instrument/detector/start_time"].attrs["units"] = "ms"
    return scan


@pytest.mark.parametrize("name", NAMES)
def test_every_format_opens_with_one_scale(timed, circle_thirds, name):
    changes = {"output.path": name, "output.dtype": "uint16"}
    result = timed.run(changes)
    assert not result.warnings
    with gbc_cli.open_tomogram(result.path) as series:
        assert series.shape == circle_thirds.shape and len(series) == 3
        assert [(w.first_view, w.last_view, w.time) for w in series.windows] == [
            (60 * k, 60 * k + 59, (60 * k + 29.5) / 4) for k in range(3)
        ]
        step = np.ptp(circle_thirds) / 65535
        for key in (..., np.s_[-1, 2], np.s_[::-2, 1:5, 3, ::3], np.s_[3:]):
            np.testing.assert_allclose(series[key], circle_thirds[key], rtol=0, atol=0.51 * step)
    again = timed.run(changes, resume=True)
    assert "already complete" in dict(again.summary())["tomogram"]
    assert again.as_json()["time_windows"] == result.as_json()["time_windows"]


def test_nxdata(timed, circle, circle_thirds):
    with h5py.File(timed.run().path) as file:
        data = file["entry/data"]
        np.testing.assert_array_equal(data["data"], circle_thirds)
        assert list(data.attrs["axes"]) == ["time", "z", "y", "x"]
        assert [data.attrs[f"{name}_indices"] for name in data.attrs["axes"]] == [0, 1, 2, 3]
        assert list(data["time"]) == [7.375, 22.375, 37.375] and data["time"].attrs["units"] == "s"
        assert file.attrs["format_version"] == 2
    with h5py.File(circle.run({"projections.views.start": 50}).path) as file:
        data = file["entry/data"]
        assert data.attrs["axes"][0] == "window" and "time" not in data
        assert (list(data["first_view"]), list(data["last_view"])) == ([50, 110], [109, 169])


def test_hyperstack(timed, circle_thirds):
    with tifffile.TiffFile(timed.run({"output.path": "t.tif"}).path) as file:
        assert file.series[0].axes == "TZYX" and file.imagej_metadata["finterval"] == 15
        np.testing.assert_array_equal(file.asarray(), circle_thirds)


def test_one_window_of_one_slice_keeps_its_axes(circle):
    changes = {KEY: {"views": 180}, "volume.shape": [1, 5, 7]}
    plain = circle.reconstruct(changes | {KEY: None})
    for name in NAMES:
        series = load(circle.run(changes | {"output.path": name, "output.preview": True}).path)
        np.testing.assert_array_equal(series, plain[None], strict=True)


def test_ome_zarr_has_a_pyramid_for_each_window(timed):
    tall = {"volume.shape": [18, 6, 70], "volume.voxel_size": 1.5}
    expected = load(timed.run(tall).path)
    path = timed.run(tall | {"output.path": "t.ome.zarr"}).path
    group = zarr.open_group(path, mode="r")
    image = group.attrs["ome"]["multiscales"][0]
    assert image["axes"][0] == {"name": "t", "type": "time", "unit": "second"}
    assert image["datasets"][1]["coordinateTransformations"][0]["scale"] == [15, 3, 3, 3]
    np.testing.assert_array_equal(group["0"], expected)
    means = expected.reshape(3, 9, 2, 3, 2, 35, 2).mean(axis=(2, 4, 6))
    np.testing.assert_allclose(group["1"], means, atol=1e-8)
    (path / "0/c/2/1/0/0").unlink()
    with pytest.raises(InputError, match="missing or cut short"):
        load(path)
    with pytest.raises(InputError, match="already exists"):
        timed.run(tall | {"output.path": "t.ome.zarr"}, resume=True)


def test_each_folder_is_a_tomogram(timed, circle_thirds):
    timed.run({"output.path": "slices", KEY: {"views": 60, "step": 40}})
    result = timed.run({"output.path": "slices"})
    assert not result.warnings  # the first is replaced, and not set aside
    path = result.path
    folders = sorted(each for each in path.iterdir() if each.is_dir())
    np.testing.assert_array_equal([load(folder) for folder in folders], circle_thirds)
    np.testing.assert_array_equal(
        tifffile.imread(folders[2] / "slice_00003.tif"), circle_thirds[2, 3]
    )


def test_nrrd(timed, circle_thirds):
    text, voxels = timed.run({"output.path": "t.nrrd"}).path.read_bytes().split(b"\n\n", 1)
    assert {b"dimension: 4", b"sizes: 20 18 8 3", b"kinds: domain domain domain list"} < set(
        text.splitlines()
    )
    assert voxels == circle_thirds.tobytes()


def _date(seconds):
    return (datetime(2025, 12, 31, 23, 59) + timedelta(seconds=seconds)).isoformat()


@pytest.mark.parametrize(
    ("title", "cell", "last"),
    [
        ("time (ms)", lambda k: 500 + 2000 * k, 358),
        ("elapsed_s", lambda k: 2 * k, 358),
        ("Timestamp", lambda k: _date(2 * k), 358),
        ("time", lambda k: 2 * k, None),
        ("exposure time (s)", lambda k: 2 + k, None),
    ],
)
def test_times_come_from_a_table_that_plainly_has_them(circle, tmp_path, title, cell, last):
    rows = [f"angle (deg),{title}", *(f"{6 * k},{cell(k)}" for k in range(180))]
    (tmp_path / "stage.csv").write_text("\n".join(rows))
    table = {"geometry.trajectory": None, "geometry.table.path": tmp_path / "stage.csv"}
    table["geometry.table.height_column"] = "none"
    windows = circle.run(table, dry_run=True).as_json()["time_windows"]
    assert windows[-1]["last_time"] == last


def test_times_come_from_data_exchange(circle, tmp_path):
    with h5py.File(circle.folder / "scan.h5") as scan, h5py.File(tmp_path / "dx.h5", "w") as file:
        file["exchange/data"] = scan["entry/instrument/detector/data"][...]
        file["process/acquisition/time_stamp"] = 1.7e9 + 3 * np.arange(180)
    result = circle.run({"projections.path": tmp_path / "dx.h5"}, dry_run=True)
    assert [each["first_time"] for each in result.as_json()["time_windows"]] == [0, 180, 360]


def test_the_preview_shows_the_bead_move(circle):
    path = circle.run({"output.preview": True}).path
    picture = np.asarray(Image.open(f"{path}.preview.png"))
    # The bead is at y, x = (-20, 25) and then (25, 10) in that slice, and y is drawn upwards.
    first, second = (
        np.argwhere(picture[60:, left : left + 288] > 200).mean(axis=0) for left in (16, 320)
    )
    assert (second - first) * 20 * 146.1 / 24 / 288 == pytest.approx([-45, -15], abs=4)


def test_a_still_sample_is_previewed_in_the_middle_unless_that_is_air():
    series = np.random.default_rng(0).normal(1, 0.1, (3, 21, 40, 50)).astype(np.float32)
    grid = Grid.centred(series.shape[1:], 1)
    assert find_changing_slice(lambda t, z: series[t, z], grid, 3) == 10
    series[:, 5:] -= 1
    assert find_changing_slice(lambda t, z: series[t, z], grid, 3) < 5
    series[2, 17, 10:14, 10:14] += 1
    assert find_changing_slice(lambda t, z: series[t, z], grid, 3) == 17
