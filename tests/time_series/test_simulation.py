"""Ellipsoids that move or grow while they are scanned."""

import h5py
import numpy as np
import pytest

from gbc_cli.errors import InputError
from tests.scans import Experiment

BALL = {"semi_axes": [2, 2, 2], "value": 0.1}
SCAN = {
    "projections": {"path": "scan.h5"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 120,
        "detector": {"shape": [21, 31], "pixel_size": 1},
        "trajectory": {"kind": "circle", "views": 20},
    },
    "volume": {"shape": [20, 22, 24], "voxel_size": 0.5},
}


def changing(*changes):
    return {"simulation.phantom.ellipsoids": [BALL | {"changes": list(changes)}]}


def test_the_central_ray_follows_each_change(tmp_path):
    grow = {"at": 0.1, "until": 0.5, "semi_axes": [4, 4, 4]}
    rise, fade = {"at": 0.6, "centre": [3, 0, 0]}, {"at": 0.8, "until": 1, "value": 0}
    Experiment(tmp_path, SCAN).simulate(changing(grow, rise, fade))
    with h5py.File(tmp_path / "scan.h5") as file:
        found = file["entry/instrument/detector/data"][:, 10, 15]
    time = (np.arange(20) + 0.5) / 20
    radius, value = np.interp(time, [0.1, 0.5], [2, 4]), np.interp(time, [0.8, 1], [0.1, 0])
    np.testing.assert_allclose(found, 2 * value * np.sqrt(radius**2 - 9 * (time > 0.6)), rtol=1e-4)


def test_the_reference_is_the_mean_over_the_scan(tmp_path):
    scan, moved = Experiment(tmp_path, SCAN), {"centre": [1, -2, 3]}
    before, after = (scan.truth({"simulation.phantom.ellipsoids": [BALL | c]}) for c in ({}, moved))
    mean = scan.truth(changing({"at": 0.25} | moved))
    np.testing.assert_allclose(mean, 0.25 * before + 0.75 * after, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([{"at": 0.5}], "give a new centre"),
        ([{"value": 1}], "say when"),
        ([{"at": 0.5, "until": 0.4, "value": 1}], "until must not be before at"),
        ([{"until": 0.6, "value": 1}, {"at": 0.5, "value": 2}], "in order"),
        ([{"at": 100, "value": 1}], "at"),
    ],
)
def test_a_senseless_change_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        Experiment(tmp_path, SCAN).config(changing(*changes))
