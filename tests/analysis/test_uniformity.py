"""`corrections.beam_hardening: uniform`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gbc_cli import reconstruct
from scripts.benchmarks.cores import Stored, measured, rod, scan_views, two_energies
from scripts.benchmarks.grains import VALUE, packed

UNIFORM = {"beam_hardening": "uniform"}
PORES = packed(5.3, 8, (0.25, 0.7), 200)
SCANS = {
    "circle": scan_views("circle", 120, (20, 64)),
    "short": scan_views("short", 100, (20, 64)),
    "helix": scan_views("helix", 420, (40, 56), height=26),
    "ordinary helix": scan_views("ordinary helix", 240, (40, 56), height=22),
}


def fitted(folder, views, integrals, **corrections):
    config = Stored(folder, views, integrals).config(
        volume={"shape": [1, 8, 8]}, corrections=UNIFORM | corrections
    )
    return reconstruct(config, overwrite=True).as_json()["beam_hardening"]


@pytest.mark.parametrize("kind", SCANS)
def test_a_porous_rod_loses_its_cupping_and_one_energy_is_left_alone(tmp_path, kind, caplog):
    views, shape, voxel = SCANS[kind], (4, 52, 52), 0.24
    true = 0.17 * (rod(views, 5.6, 60) - PORES.projected(views.as_rows(), views.shape) / VALUE)
    radius = np.hypot(*(np.indices(shape[1:]) - 25.5)) * voxel
    solid = ndimage.binary_erosion(PORES.voxelised(shape, voxel) == 0, border_value=1)
    rim, middle = solid & (radius > 4.9) & (radius < 5.15), solid & (radius < 1.5)

    scan = Stored(tmp_path, views, measured(two_energies(true), 10_000))
    volume = {"shape": shape, "voxel_size": voxel}
    before, after = (scan.tomogram(volume=volume, corrections=each) for each in ({}, UNIFORM))
    assert before[rim].mean() > 1.3 * before[middle].mean()
    assert after[rim].mean() == pytest.approx(after[middle].mean(), rel=0.02)
    assert fitted(tmp_path, views, measured(true, 10_000)) == []
    assert "hardening" not in caplog.text


def test_a_small_sample_off_the_axis_and_above_the_mid_plane_is_found(tmp_path):
    views = scan_views("circle", 90, (64, 80))
    lowered = replace(views, source=views.source - [0, 0, 3], centre=views.centre - [0, 0, 3])
    true = 0.4 * rod(lowered, 2.2, 3.5, x=2.5, y=-1)
    assert fitted(tmp_path, views, two_energies(true))[1] == pytest.approx(0.31, abs=0.06)


def test_a_core_wider_than_the_cone_is_fitted_given_its_diameter(tmp_path):
    views = SCANS["circle"]
    hardened = two_energies(0.1 * rod(views, 8, 80))
    assert fitted(tmp_path, views, hardened) == []
    assert fitted(tmp_path, views, hardened, sample_diameter=16)[1] == pytest.approx(0.31, abs=0.1)


@pytest.mark.parametrize(
    ("rods", "cause"),
    [
        ([], "little but air"),
        ([(5, 0.3), (4.6, -0.3)], "voxels thick"),
        ([(5.6, 0.1), (2.5, 0.05)], "several materials"),
    ],
)
def test_what_is_not_one_thick_material_is_named(tmp_path, rods, cause, caplog):
    views = SCANS["circle"]
    integrals = sum(
        (value * rod(views, radius, 60) for radius, value in rods), 0 * rod(views, 1, 1)
    )
    assert fitted(tmp_path, views, integrals) == []
    assert cause in caplog.text
