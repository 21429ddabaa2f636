"""Uneven scans, coarse voxels, the sphere and a long object."""

import numpy as np
import pytest

from gbc_cli.geometry.trajectories import low_discrepancy
from scripts.benchmarks import harness
from tests.scans import Experiment

EQUAL = {"reconstruction.view_areas": "equal"}


def paper_geometry(size, views):
    """Errors are over the box here, so its corners are not to be smoothed."""
    settings = {"low_pad": {"coarse_corners": False}}
    return harness.paper_geometry(size, views) | {"reconstruction": settings}


def from_table(folder, angles, heights):
    table = np.column_stack([np.degrees(angles), heights])
    np.savetxt(folder / "stage.csv", table, delimiter=",", header="angle,height", comments="")
    mapping = paper_geometry(64, len(table))
    del mapping["geometry"]["trajectory"]
    mapping["geometry"]["table"] = {"path": "stage.csv"}
    return Experiment(folder, mapping).simulate()


def test_three_times_the_density_on_one_side(tmp_path):
    angles, heights = low_discrepancy(750, 100.0, 384.0)
    even = from_table(tmp_path, angles, heights).err_1()
    around = np.linspace(0, 2 * np.pi, 1000)
    # A density of 1 + cos(a) / 2, by inverting its integral.
    uneven = from_table(tmp_path, np.interp(angles, around + np.sin(around) / 2, around), heights)
    assert uneven.err_1() <= 1.2 * even
    assert uneven.err_1(EQUAL) > 2 * even


@pytest.mark.parametrize("kind", ["low_discrepancy", "helix"])
def test_an_even_scan_loses_nothing_by_its_own_areas(tmp_path, kind):
    mapping = paper_geometry(48, 560)
    mapping["geometry"]["trajectory"]["kind"] = kind
    experiment = Experiment(tmp_path, mapping).simulate()
    assert experiment.err_1() <= 1.001 * experiment.err_1(EQUAL)


def test_every_pixel_counts_when_voxels_are_coarse(tmp_path):
    mapping = paper_geometry(32, 150)
    mapping["geometry"]["detector"] = {"pixel_size": 2.16, "shape": [225, 225]}
    mapping["projections"]["values"] = "counts"
    mapping["simulation"] = {"photons": 500, "flat_frames": 100, "phantom": {"scale": 0.005}}
    experiment = Experiment(tmp_path, mapping)
    ways = [{}, {"reconstruction.average_pixels": False}, {"projections.binning": 3}]
    first, second = (
        np.array([experiment.reconstruct(way) for way in ways])
        for seed in (1, 2)
        if experiment.simulate({"simulation.seed": seed})
    )
    averaged, sampled, binned = np.std(first - second, axis=(1, 2, 3))
    assert averaged <= 1.01 * binned
    assert averaged < sampled / 2


def on_a_sphere(folder, views):
    mapping = paper_geometry(32, views)
    mapping["geometry"]["trajectory"] = {"kind": "sphere", "views": views}
    return Experiment(folder, mapping)


def test_a_ball_scanned_from_a_sphere_has_its_value(tmp_path):
    ball = {"centre": [12, -8, 15], "semi_axes": [35] * 3, "value": 0.02}
    experiment = on_a_sphere(tmp_path, 600).simulate({"simulation.phantom.ellipsoids": [ball]})
    tomogram = experiment.reconstruct({"geometry": {}})  # so that only the file's vectors tell
    z, y, x = (np.indices(tomogram.shape) - 15.5) * 146.1 / 32
    distance = np.sqrt((z - 12) ** 2 + (y + 8) ** 2 + (x - 15) ** 2)
    assert tomogram[distance < 28].mean() == pytest.approx(0.02, rel=0.005)


def test_the_error_on_a_sphere_falls_with_the_views(tmp_path):
    few, more, many = (on_a_sphere(tmp_path, n).simulate().err_1() for n in (60, 240, 960))
    assert few > 1.5 * more > 1.5**2 * many


def test_a_long_rod_has_its_value_where_voxels_resolve_the_windows_edge(tmp_path):
    """In the paper's experimental geometry, which the rod almost fills."""
    mapping = harness.paper_geometry(256, 0) | {
        "geometry": {
            "source_to_axis": 17.5,
            "source_to_detector": 450.5,
            "detector": {"pixel_size": 405 / 285, "shape": [285, 285]},
            "trajectory": {"kind": "helix", "height": 49.0, "views": 600},
        },
        "simulation": {"phantom": {"ellipsoids": [{"semi_axes": [2000, 6.3, 6.3], "value": 0.1}]}},
        "volume": {"shape": [8, 120, 140], "voxel_size": 14.5 / 256},
    }
    tomogram = Experiment(tmp_path, mapping).simulate().reconstruct()
    assert tomogram.mean() == pytest.approx(0.1, rel=0.003)
