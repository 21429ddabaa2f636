"""What --resume makes of inputs that were saved again, and of an output that is already there."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import gbc_cli
from gbc_cli.jobs import fingerprint
from tests.jobs.mishaps import interrupt, strike, thin_slabs
from tests.scans import Experiment

VIEWS = 30
CIRCLE = {
    "projections": {"path": "frames", "flats": "flats.tif", "darks": "darks.tif"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 180,
        "detector": {"shape": [20, 32], "pixel_size": 1.5},
        "table": {"path": "stage.csv"},
    },
    "simulation": {
        "phantom": {"ellipsoids": [{"centre": [0, 1, -1], "semi_axes": [3, 4, 5], "value": 0.1}]},
        "flat_frames": 2,
    },
    "volume": {"shape": [12, 18, 20], "voxel_size": 0.5},
    "output": {"path": "t.nrrd", "preview": False},
    "compute": {"device": "cpu"},
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("circle")
    (folder / "stage.csv").write_text("angle\n" + "".join(f"{12 * k}\n" for k in range(VIEWS)))
    return Experiment(folder, CIRCLE).simulate().folder


@pytest.fixture
def scan(simulated, tmp_path):
    return Experiment(Path(shutil.copytree(simulated, tmp_path / "scan")), CIRCLE)


def stop(config):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        thin_slabs(patch, 4)
        strike(patch, "writing", 6, interrupt)
        gbc_cli.reconstruct(config)


def save_again(path):
    later = path.stat().st_mtime + 100
    path.write_bytes(path.read_bytes())
    os.utime(path, (later, later))


@pytest.mark.parametrize("stored", [{}, {"output.dtype": "uint8", "output.range": [-0.05, 0.15]}])
def test_files_that_were_saved_again_unchanged_do_not_stop_a_resume(scan, caplog, stored):
    config = scan.config(stored)
    stop(config)
    for name in ("stage.csv", "flats.tif", "frames/projections_00003.tif"):
        save_again(scan.folder / name)
    with caplog.at_level("INFO"):
        gbc_cli.reconstruct(config, resume=True)
    assert "resuming with 4 of 12 slices" in caplog.text
    whole = scan.reconstruct({"output.path": "whole.h5"})
    resumed = gbc_cli.open_tomogram(config.output.path)
    np.testing.assert_allclose(resumed, whole, atol=0.51 * 0.2 / 255)
    save_again(scan.folder / "stage.csv")
    assert "already complete" in gbc_cli.reconstruct(config, resume=True).rows[0][1]


@pytest.mark.parametrize("name", ["stage.csv", "flats.tif", "frames/projections_00017.tif"])
def test_a_changed_file_is_named(scan, name):
    stop(scan.config())
    if (path := scan.folder / name).suffix == ".csv":
        path.write_text(path.read_text().replace("\n24\n", "\n25\n"))
    else:
        tifffile.memmap(path)[..., 0, 0] += 1
    save_again(path)
    with pytest.raises(gbc_cli.InputError, match=f"{path.name}.* changed since"):
        gbc_cli.reconstruct(scan.config(), resume=True)


def test_a_tomogram_that_an_earlier_release_stamped_is_complete(scan, monkeypatch):
    def as_released(settings, scan):
        return fingerprint.in_older_form(complete(settings, scan), scan)

    complete = fingerprint.complete_fingerprint
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "complete_fingerprint", as_released)
        gbc_cli.reconstruct(scan.config())
    assert "already complete" in gbc_cli.reconstruct(scan.config(), resume=True).rows[0][1]


def test_a_complete_output_gives_the_first_runs_json(scan):
    config = scan.config({"output.dtype": "uint16", "output.range": [0, 0.05]})
    first, again = (gbc_cli.reconstruct(config, resume=True).as_json() for _ in range(2))
    assert "clipped" in first["warnings"][-1] and list(again) == list(first)
    varying = {"time", "peak_memory", "memory", "memory_limit", "free_disk", "batch"}
    assert {key for key in first if first[key] != again[key]} <= varying


@pytest.mark.parametrize("damage", ["lost", "cut short"])
@pytest.mark.parametrize(
    ("name", "part"),
    [("t.ome.zarr", "0/c/0/0/0"), ("slices", "slice_00011.tif"), ("slices", "slice_00004.tif")],
)
def test_a_damaged_output_is_not_complete(scan, name, part, damage):
    config = scan.config({"output.path": name})
    gbc_cli.reconstruct(config)
    path = scan.folder / name / part
    if damage == "lost":
        path.unlink()
    else:
        os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(gbc_cli.InputError, match="--overwrite"):
        gbc_cli.reconstruct(config, resume=True)
    gbc_cli.reconstruct(config, resume=True, overwrite=True)
    assert gbc_cli.open_tomogram(scan.folder / name)[6].max() == pytest.approx(0.1, rel=0.3)
