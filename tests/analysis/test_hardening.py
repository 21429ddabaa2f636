from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

from gbc_cli import reconstruct
from gbc_cli.analysis.hardening.fit import fit_hardening
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.scan import open_configured_scan
from scripts.benchmarks.cores import Stored, measured, rod, scan_views, shape_error, two_energies
from scripts.benchmarks.grains import packed

# A low detector and a short scan keep the fits quick.
HELIX = scan_views("helix", 420, (36, 44), height=26)
CIRCLE = scan_views("circle", 90, (30, 44))


@cache
def cement():
    grains = packed(5, 30, (0.7, 1.2), 600).projected(HELIX.as_rows(), HELIX.shape)
    return 0.5 * grains + 0.12 * rod(HELIX, 5.4, 60, x=0.2)


def two_rods(views):
    return 0.2 * (rod(views, 2.5, 5, x=3) + rod(views, 2, 4, x=-3, y=1))


def fitted(folder, views, integrals, diameter=None):
    stored = Stored(folder, views, measured(integrals, 10_000))
    config = stored.config(corrections={"sample_diameter": diameter}, compute={"threads": 1})
    with open_configured_scan(config) as scan:
        calibration = calibrate(scan, config.corrections)
        return fit_hardening(
            scan, calibration, config.corrections, config.reconstruction, config.compute
        )


def gain(polynomial, true):
    """How many times smaller the error of shape has become."""
    true = true[true > 0.05].astype(float)
    hardened = two_energies(true)
    return shape_error(hardened, true) / shape_error(polyval(hardened, (0, *polynomial)), true)


def test_a_long_core_of_grains_in_cement_loses_its_cupping(tmp_path, caplog):
    volume = {"shape": [4, 26, 30], "voxel_size": 0.4}
    truth = Stored(tmp_path, HELIX, cement()).tomogram(volume=volume)
    scan, inside = Stored(tmp_path, HELIX, measured(two_energies(cement()), 10**5)), truth > 0.1
    before = scan.tomogram(volume=volume)
    after = scan.tomogram(volume=volume, corrections={"beam_hardening": "auto"})
    assert shape_error(before[inside], truth[inside]) > 4 * shape_error(
        after[inside], truth[inside]
    )
    assert "hardening" not in caplog.text


def test_one_energy_is_left_alone(tmp_path, caplog):
    assert fitted(tmp_path, HELIX, cement()) == ()
    assert not caplog.text


def test_misalignment_is_not_taken_for_hardening(tmp_path, caplog):
    assert fitted(tmp_path, replace(HELIX, centre=HELIX.centre + HELIX.u), cement()) == ()
    assert "hardening cannot be fitted" in caplog.text
    assert "gbc align" in caplog.text


def test_a_wide_rod_needs_its_diameter(tmp_path, caplog):
    true = 0.1 * rod(HELIX, 8, 80)
    assert fitted(tmp_path, HELIX, two_energies(true)) == ()
    assert "mistaken for hardening" in caplog.text
    assert gain(fitted(tmp_path, HELIX, two_energies(true), diameter=16), true) > 4


def test_sphere(tmp_path):
    views = scan_views("sphere", 150, (32, 32))
    true = two_rods(views)
    assert gain(fitted(tmp_path, views, two_energies(true)), true) > 4


@pytest.mark.parametrize("kind", ["circle", "short"])
def test_a_circle_serves_for_a_sample_that_is_not_round(tmp_path, kind, caplog):
    views = scan_views(kind, 90, (30, 44))
    true = two_rods(views)
    assert gain(fitted(tmp_path, views, two_energies(true)), true) > 4
    assert fitted(tmp_path, views, true) == ()
    assert not caplog.text


def test_a_circle_says_why_it_cannot_serve_for_a_rod(tmp_path, caplog):
    assert fitted(tmp_path, CIRCLE, two_energies(0.15 * rod(CIRCLE, 5.6, 60))) == ()
    assert "far from round" in caplog.text and "also takes uniform" in caplog.text


def test_nothing_is_fitted_to_air(tmp_path):
    assert fitted(tmp_path, CIRCLE, np.zeros((90, 30, 44))) == ()


def test_a_region_gets_the_polynomial_of_the_whole(tmp_path):
    scan = Stored(tmp_path, CIRCLE, two_energies(two_rods(CIRCLE)))

    def polynomial(**volume):
        config = scan.config(volume=volume, corrections={"beam_hardening": "auto"})
        return reconstruct(config, overwrite=True).as_json()["beam_hardening"]

    whole = polynomial()
    assert whole[0] == 1 < 1 + whole[1]
    assert polynomial(shape=[2, 5, 4], voxel_size=0.9, centre=[1, 0, 2]) == whole


@pytest.mark.parametrize("setting", ["auto", "uniform"])
def test_the_summary_tells_no_hardening_from_a_failed_fit(tmp_path, setting):
    def verdict(integrals):
        volume, corrections = {"shape": [1, 8, 8]}, {"beam_hardening": setting}
        config = Stored(tmp_path, CIRCLE, integrals).config(volume=volume, corrections=corrections)
        return dict(reconstruct(config, overwrite=True).summary())["beam hardening"]

    assert "none found" in verdict(two_rods(CIRCLE))
    assert "fit failed" in verdict(0.1 * rod(CIRCLE, 9, 80))
    assert verdict(two_energies(two_rods(CIRCLE))).endswith("], fitted")
