"""Scans that RTK projected, which share no code or convention with this project."""

import h5py
import numpy as np
import pytest
import tifffile

import gbc_cli

# Errors are over the box, so its corners are not to be smoothed.
PLAIN = ["reconstruction.low_pad.coarse_corners=false", "output.preview=false"]


def reconstruct(folder, output, *settings):
    config = gbc_cli.load_config(folder / "scan.yaml", [f"output.path={output}", *PLAIN, *settings])
    gbc_cli.reconstruct(config, overwrite=True)
    with h5py.File(output) as file:
        return file["entry/data/data"][...]


@pytest.mark.parametrize(("name", "limit"), [("rtk-ellipsoids", 2.5e-4), ("rock-core", 3.5e-3)])
def test_values_are_right(shared_data, tmp_path, name, limit):
    tomogram = reconstruct(shared_data / name, tmp_path / "tomogram.h5")
    truth = tifffile.imread(shared_data / name / "truth.tif")
    inside = truth > 0.1 * truth.max()
    assert np.abs(tomogram - truth).mean() <= limit
    assert tomogram[inside].mean() == pytest.approx(truth[inside].mean(), rel=0.015)


def test_rtks_own_files_give_the_same_tomogram(shared_data, tmp_path):
    folder, output = shared_data / "rtk-ellipsoids", tmp_path / "tomogram.h5"
    expected = reconstruct(folder, output)
    actual = reconstruct(
        folder,
        output,
        f"projections.path={folder / 'projections.mha'}",
        f"geometry={{rtk: '{folder / 'geometry.xml'}'}}",
    )
    np.testing.assert_allclose(actual, expected, atol=1e-4 * expected.max())
