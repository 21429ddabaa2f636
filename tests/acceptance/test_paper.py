"""The Shepp-Logan phantom in the paper's geometry, against a separate, plain implementation."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from scripts.benchmarks.harness import ABLATION, FULL_CORNERS
from tests.scans import Experiment, paper_geometry


@pytest.fixture(scope="module")
def at_96(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("paper"), paper_geometry(96, 1200)).simulate()


@pytest.fixture(scope="module")
def at_32(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("paper"), paper_geometry(32, 380)).simulate()


@pytest.fixture(scope="module")
def truth(at_96):
    return at_96.truth()


@pytest.fixture(scope="module")
def whole(at_96):
    return at_96.reconstruct(FULL_CORNERS)


def brain(truth):
    return binary_erosion(np.isclose(truth, 1.02), iterations=3)


def within_support(size):
    y, x = (np.indices((size, size)) - (size - 1) / 2) * 146.1 / size
    return np.s_[:, np.hypot(y, x) <= 100 * np.sin(np.pi / 4 - 0.05)]


def test_the_defaults(at_96, whole, truth):
    assert np.abs(whole - truth).mean() <= 0.031
    default = at_96.reconstruct()
    for tomogram in (whole, default):
        assert tomogram[brain(truth)].mean() == pytest.approx(1.020, abs=0.003)
    errors = [np.abs(each - truth)[within_support(96)].mean() for each in (default, whole)]
    assert errors[0] <= 1.02 * errors[1]


@pytest.fixture(scope="module")
def ablation(at_96):
    shared = {"reconstruction.low_pad.coarsening": 3}
    return {step: at_96.reconstruct(settings | shared) for step, settings in ABLATION.items()}


@pytest.mark.parametrize(
    ("step", "err_1", "brain_mean", "brain_deviation"),
    [
        ("none", 0.086, 1.106, 0.140),
        ("+ antialiasing", 0.064, 1.114, 0.026),
        ("+ weight normalisation", 0.066, 1.112, 0.019),
        ("+ Fourier correction", 0.061, 1.112, 0.019),
        ("+ low-pad", 0.030, 1.022, 0.002),
    ],
)
def test_the_ablation(truth, ablation, step, err_1, brain_mean, brain_deviation):
    inside = ablation[step][brain(truth)]
    assert np.abs(ablation[step] - truth).mean() <= 1.05 * err_1
    assert abs(inside.mean() - 1.02) <= 1.05 * (brain_mean - 1.02)
    assert inside.std().round(3) <= 1.05 * brain_deviation  # to the digits that are given


ONE_VOXEL = pytest.mark.xfail(
    strict=True, reason="0.459 here, and 0.41 to 0.46 over other runs of 1200 views of the sequence"
)


@pytest.mark.parametrize(
    ("step", "err_inf"),
    [
        ("none", 0.72),
        ("+ antialiasing", 0.48),
        ("+ weight normalisation", 0.48),
        pytest.param("+ Fourier correction", 0.43, marks=ONE_VOXEL),
        ("+ low-pad", 0.44),
    ],
)
def test_the_worst_voxel_of_the_ablation(truth, ablation, step, err_inf):
    assert np.abs(ablation[step] - truth).max() <= 1.05 * err_inf


@pytest.mark.parametrize(("size", "views", "err_1"), [(64, 750, 0.034), (64, 190, 0.084)])
def test_smaller_scans(tmp_path, size, views, err_1):
    experiment = Experiment(tmp_path, paper_geometry(size, views)).simulate()
    assert experiment.err_1(FULL_CORNERS) <= 1.05 * err_1


def test_the_fast_path_is_as_accurate_as_the_plain_one(at_32):
    """The plain one also accumulates S_A on every voxel."""
    plain = {"compute.device": "reference", "reconstruction.normalisation.stride": 1}
    small = {"projections.views.stop": 120, "reconstruction.low_pad": {"halo": 2, "reach": 2}}
    fast, slow = (
        np.abs(at_32.reconstruct(small | way) - at_32.truth())[within_support(32)].mean()
        for way in ({}, plain | FULL_CORNERS)
    )
    assert fast <= 1.02 * slow


@pytest.mark.parametrize(
    "box",
    [np.s_[46:50, :, :], np.s_[30:54, 50:80, 20:41], np.s_[80:96, 3:60, 40:96]],
    ids=["preview", "inside", "corner"],
)
def test_a_box_matches_that_part_of_the_whole(at_96, whole, box):
    ends = np.array([side.indices(96)[:2] for side in box])
    centre = (ends.mean(axis=1) - 48) * at_96.config().volume.voxel_size
    volume = {"volume.shape": whole[box].shape, "volume.centre": centre.tolist()}
    part = at_96.reconstruct(volume | FULL_CORNERS)
    assert np.abs(part - whole[box]).mean() <= 1e-3 * whole.max()


def test_limits_of_the_scan_are_warnings(at_32, caplog):
    at_32.reconstruct({"projections.views.stop": 100, "volume.shape": [60, 20, 20]})
    assert "100 views are fewer than the 3" in caplog.text
    assert "reaches past the field of view" in caplog.text
