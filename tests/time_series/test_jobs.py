"""Time windows in slabs, resumed, and shared between ranks."""

import sys

import numpy as np
import pytest

from gbc_cli.errors import InputError
from gbc_cli.methods.time_series import TimeSeries
from scripts.benchmarks.harness import write_config
from tests.jobs.jobs import assert_matches, launch
from tests.jobs.mishaps import interrupt, save_always, strike, thin_slabs
from tests.time_series.scans import KEY, load


@pytest.mark.parametrize(("name", "dtype"), [("t.ome.zarr", "float32"), ("slices", "uint16")])
def test_an_interrupted_series_resumes(
    cylinder, cylinder_thirds, tmp_path, monkeypatch, name, dtype
):
    changes = {"output.path": tmp_path / name, "output.dtype": dtype}
    thin_slabs(monkeypatch, 11)
    with monkeypatch.context() as failing, pytest.raises(KeyboardInterrupt):
        save_always(failing)
        strike(failing, "deconvolution", 4, interrupt)  # in the second slab of the second window
        cylinder.run(changes)
    kept = {path.name.rpartition("-")[0] for path in tmp_path.glob("*.resume/*.part")}
    assert {"window-00001-coarse", "window-00001-backprojection-00011-00021"} < kept
    assert "window-00000-coarse" not in kept
    with pytest.raises(InputError, match="the reconstruction section"):
        cylinder.run(changes | {KEY: {"views": 400}}, resume=True)

    built, build = [], TimeSeries.build_method
    monkeypatch.setattr(TimeSeries, "build_method", lambda *a: built.append(a[1]) or build(*a))
    series = load(cylinder.run(changes, resume=True).path)
    assert built == [1, 2] and [path.name for path in tmp_path.iterdir()] == [name]
    for volume, whole in zip(series, cylinder_thirds, strict=True):
        assert_matches(volume, whole)


def test_two_ranks_take_a_window_each_and_share_the_third(cylinder, cylinder_thirds, tmp_path):
    config, output = write_config(cylinder.folder, cylinder.mapping), tmp_path / "t.ome.zarr"
    settings = ["--set", f"{KEY}.views=300", "--set", f"output.path={output}"]
    done = launch(2, [sys.executable, "-m", "gbc_cli", "reconstruct", str(config), *settings])
    assert done.returncode == 0, done.stderr
    series = load(output)
    np.testing.assert_allclose(series[:2], cylinder_thirds[:2], atol=1e-6)
    assert_matches(series[2], cylinder_thirds[2])


def test_the_disk_is_estimated_for_every_window(circle):
    changes = {"volume.shape": [8, 1000, 1000], "volume.voxel_size": 0.05}
    one, three = (
        circle.run(changes | {KEY: {"views": views}}, dry_run=True).as_json()["disk"]
        for views in (180, 60)
    )
    assert one > 32e6 and three == 3 * one
