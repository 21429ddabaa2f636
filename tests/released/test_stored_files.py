"""Files as earlier releases stored them, in a folder for each format version."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import gbc_cli
from gbc_cli.io.tomograms import open_tomogram

HERE = Path(__file__).parent
STORED_AT = 1_700_000_000  # a checkpoint knows its inputs by this, which git does not keep


@pytest.fixture
def stored(tmp_path):
    """Version 1 of everything. The later files go with this scan."""
    folder = shutil.copytree(HERE / "1", tmp_path / "stored")
    for file in folder.iterdir():
        os.utime(file, (STORED_AT, STORED_AT))
    return folder


def assert_is_the_stored_tomogram(path, tolerance):
    with h5py.File(path.with_name("tomogram.h5")) as file:
        expected = file["entry/data/data"][...]
    with open_tomogram(path) as tomogram:
        assert tomogram.grid.spacing == pytest.approx([0.6] * 3)
        error = np.abs(tomogram.read(0, len(expected)) - expected)
    assert error.mean() <= tolerance * expected.max()


@pytest.mark.parametrize("name", ["tomogram.h5", "tomogram.tif", "tomogram.ome.zarr"])
def test_tomograms_open(stored, name):
    assert_is_the_stored_tomogram(stored / name, 2**-16)


@pytest.mark.parametrize("scan", ["scan.h5", "scan.tif"])
def test_a_config_its_table_and_its_scan_reconstruct(stored, scan):
    settings = [f"projections.path={stored / scan}", f"output.path={stored / 'again.h5'}"]
    gbc_cli.reconstruct(gbc_cli.load_config(stored / "scan.yaml", settings))
    assert_is_the_stored_tomogram(stored / "again.h5", 1e-3)


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_checkpoint_resumes(stored, version, caplog):
    shutil.rmtree(stored / "resumed.h5.resume")
    shutil.copytree(HERE / version / "resumed.h5.resume", stored / "resumed.h5.resume")
    config = gbc_cli.load_config(stored / "scan.yaml", [f"output.path={stored / 'resumed.h5'}"])
    with caplog.at_level("INFO"):
        gbc_cli.reconstruct(config, resume=True)
    assert "resuming with 8 of 16 slices finished, and 2 saved sums" in caplog.text
    assert_is_the_stored_tomogram(stored / "resumed.h5", 1e-3)


def test_a_nrrd_opens(stored):
    assert_is_the_stored_tomogram(Path(shutil.copy(HERE / "nrrd-1/tomogram.nrrd", stored)), 2**-8)


def test_a_checkpoint_that_knows_its_inputs_by_content_resumes(stored, caplog):
    shutil.copytree(HERE / "by-content-1", stored, dirs_exist_ok=True)
    os.utime(stored / "stage.csv")
    config = gbc_cli.load_config(stored / "scan.yaml", [f"output.path={stored / 'resumed.nrrd'}"])
    with caplog.at_level("INFO"):
        gbc_cli.reconstruct(config, resume=True)
    assert "resuming with 8 of 16 slices finished" in caplog.text
    assert_is_the_stored_tomogram(stored / "resumed.nrrd", 1e-3)


@pytest.mark.parametrize(
    "name", ["series.h5", "series.tif", "series.nrrd", "series.zarr", "series"]
)
def test_a_time_series_opens(name):
    with h5py.File(HERE / "time-series-1/series.h5") as file:
        expected = file["entry/data/data"][...]
    with gbc_cli.open_tomogram(HERE / "time-series-1" / name) as series:
        assert series.shape == (2, 2, 10, 12) and series.spacing == pytest.approx([0.6] * 3)
        assert [(each.first_view, each.last_view) for each in series.windows] == [
            (0, 95),
            (10, 105),
        ]
        np.testing.assert_allclose(series, expected, atol=2**-16 * np.ptp(expected))


def test_a_time_series_resumes(stored, caplog):
    shutil.copytree(HERE / "time-series-1", stored, dirs_exist_ok=True)
    settings = ["volume.shape=[2, 10, 12]", f"output.path={stored / 'resumed.nrrd'}"]
    settings.append("reconstruction.time_windows={views: 96, step: 10}")
    with caplog.at_level("INFO"):
        path = gbc_cli.reconstruct(
            gbc_cli.load_config(stored / "scan.yaml", settings), resume=True
        ).path
    assert "resuming with 2 of 4 slices finished" in caplog.text
    with (
        gbc_cli.open_tomogram(path) as found,
        gbc_cli.open_tomogram(stored / "series.h5") as expected,
    ):
        assert np.abs(found[...] - expected).mean() < 1e-3 * np.max(expected)


def test_a_motion_file_displaces_the_views(stored):
    """It raises them all by a voxel, and the sample with them."""
    settings = [f"geometry.motion={HERE / 'motion-1' / 'raised.motion.h5'}"]
    settings += ["volume.centre=[0.6, 0, 0]", f"output.path={stored / 'raised.h5'}"]
    gbc_cli.reconstruct(gbc_cli.load_config(stored / "scan.yaml", settings))
    assert_is_the_stored_tomogram(stored / "raised.h5", 2e-3)


def test_a_checkpoint_of_an_offset_detector_resumes_within_its_overlap(tmp_path, caplog):
    """Its release knew no half-fan scans, so the work that it saved has a centred window."""
    folder = shutil.copytree(HERE / "offset-2", tmp_path / "stored")
    for file in folder.iterdir():
        os.utime(file, (STORED_AT, STORED_AT))
    with caplog.at_level("INFO"):
        gbc_cli.reconstruct(folder / "scan.yaml", resume=True)
    assert "resuming with 4 of 8 slices finished" in caplog.text
    with open_tomogram(folder / "resumed.h5") as found, h5py.File(folder / "tomogram.h5") as file:
        expected = file["entry/data/data"][...]
        assert np.abs(found.read(0, 8) - expected).mean() < 1e-3 * expected.max()
