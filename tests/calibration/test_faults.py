"""Faults of the frames that would give a wrong tomogram in silence."""

from dataclasses import replace

import numpy as np
import pytest

from gbc_cli import reconstruct, reconstruct_arrays
from gbc_cli.calibration.calibrate import calibrate, check_corrections
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.loading import load_config
from gbc_cli.errors import InputError
from scripts.benchmarks.cores import Stored
from tests.calibration import rig

SHAPE, BEAM = (40, 64), 20_000
BALLS = [(2, 1, 0.5, 2.5, 0.2), (-3, -1, -1, 1.6, 0.3), (0, 4, 2, 1.2, 0.25)]
VIEWS = rig.trajectory(48, SHAPE, 17.0)
TRUTH = rig.integrals(VIEWS, [], BALLS)


def noisy(transmission, photons=BEAM, seed=0):
    return np.random.default_rng(seed).poisson(photons * transmission) / photons


def counted(transmission, views=VIEWS, **more):
    frames = np.round(BEAM * noisy(transmission)).astype(np.uint16)
    return rig.scan_of(views, frames, "counts", open_beam=BEAM, **more)


def white(transmission, top, **more):
    frames = np.round(top * transmission).clip(0, top).astype(np.uint8 if top < 256 else np.uint16)
    return rig.scan_of(VIEWS, frames, "counts", **{"open_beam": top} | more)


@pytest.mark.parametrize("top", [255, 4095, 65535])
@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("stated", [1, 0.985])
def test_air_at_the_top_of_the_range_stays_air(top, noise, stated, caplog):
    scan = white(noisy(np.exp(-TRUTH)) if noise else np.exp(-TRUTH), top, open_beam=stated * top)
    _, out = rig.corrected(scan, saturation=top if top == 4095 else None)
    np.testing.assert_allclose(out, TRUTH + np.log(stated), atol=0.08 if noise else 0.02)
    assert not caplog.records


@pytest.mark.parametrize("top", [255, 65535])
@pytest.mark.parametrize(
    ("exposure", "stated", "noise"), [(1.1, 1, True), (1.1, 1.1, False), (1.5, 1, True)]
)
def test_overexposed_air_stays_air_and_is_named(top, noise, exposure, stated, caplog):
    transmission = exposure * (noisy(np.exp(-TRUTH)) if noise else np.exp(-TRUTH))
    _, out = rig.corrected(white(transmission, top, open_beam=stated * top))
    assert np.abs(out[TRUTH == 0]).max() < 1e-6
    (warning,) = caplog.messages
    assert "clipped" in warning


@pytest.mark.parametrize("top", [255, 65535])
def test_white_air_is_quiet_beside_pixels_that_the_sample_half_covers(top, caplog):
    fine = rig.integrals(rig.trajectory(48, (80, 128), 17.0), [], BALLS)
    rig.corrected(white(np.exp(-fine.reshape(48, 40, 2, 64, 2).mean(axis=(2, 4))), top))
    assert not caplog.records


def test_a_stuck_pixel_is_still_repaired_beside_white_air():
    truth = rig.integrals(VIEWS, [(4, 0.1)])
    transmission = np.exp(-truth)
    transmission[:, 11, 30] = 1
    calibration, out = rig.corrected(white(transmission, 65535))
    assert calibration.bad_pixels.tolist() == [[11, 30]]
    np.testing.assert_allclose(out, truth, atol=0.005)


def with_darks(level, pattern, summed, frames):
    rng = np.random.default_rng(2)
    offset, gain = level + rng.normal(0, pattern, SHAPE), rng.normal(1, 0.02, SHAPE)

    def exposed(transmission, seed):
        return offset + BEAM * gain * noisy(transmission, seed=seed)

    darks = summed * offset + rng.normal(0, 4 * np.sqrt(summed), (frames, *SHAPE))
    truth = rig.integrals(VIEWS, [(6, 0.07)], BALLS[2:])
    flats = exposed(np.ones((6, *SHAPE)), 1)
    return rig.scan_of(VIEWS, exposed(np.exp(-truth), 3), "counts", flats=flats, darks=darks)


@pytest.mark.parametrize(
    ("level", "pattern", "summed", "frames"),
    [(1000, 0, 4, 1), (1000, 50, 4, 1), (100, 15, 10, 2), (400, 60, 3, 4)],
)
def test_summed_darks_are_named(level, pattern, summed, frames, caplog):
    calibrate(with_darks(level, pattern, summed, frames), Corrections())
    (warning,) = caplog.messages
    assert "summed" in warning and "projections.darks" in warning


@pytest.mark.parametrize(("level", "pattern"), [(100, 0), (1000, 0), (1000, 5), (6000, 200)])
@pytest.mark.parametrize("frames", [1, 5])
def test_sound_darks_are_quiet_even_if_high(level, pattern, frames, caplog):
    calibrate(with_darks(level, pattern, 1, frames), Corrections())
    assert not caplog.records


def test_the_logarithm_without_its_minus_is_named_for_files_and_arrays(caplog):
    calibrate(rig.scan_of(VIEWS, np.log(noisy(np.exp(-TRUTH)))), Corrections())
    reconstruct_arrays(-TRUTH, VIEWS.as_rows(), shape=(1, 8, 8), voxel_size=1)
    assert ["-log(transmission)" in text for text in caplog.messages].count(True) == 2


@pytest.mark.parametrize("geometry", [{}, {"sideways": True}, {"horizontal": 1.0}], ids=str)
@pytest.mark.parametrize(("pixels", "value"), [(2, 1.0), (4, 1.0), (4, 0.2), (7, 0.5), (4, -0.2)])
def test_rings_keep_a_bead_on_the_axis(geometry, pixels, value, caplog):
    views = rig.trajectory(36, SHAPE, 17.0, **geometry)
    truth = rig.integrals(views, [(6, 0.05)], [(0, 0, 1, pixels * 17 / 128, value)])
    pattern = np.random.default_rng(1).normal(0, 0.01, views.shape)
    left = (rig.corrected(rig.scan_of(views, truth + pattern), rings=True)[1] - truth)[0]
    assert np.abs(left).max() < 0.04
    around = np.abs(np.arange(64) - 31.5) < 16  # stripes stay beside the rod's rim
    assert (left.T if "sideways" in geometry else left)[:, around].std() < 0.6 * pattern.std()
    assert not caplog.records


def test_rings_warn_of_erasing_a_bead_where_the_axis_is_wrongly_stated(caplog):
    truth = rig.integrals(VIEWS, [], [(0, 0, 1, 0.5, 1.0)])
    calibrate(rig.scan_of(VIEWS, np.roll(truth, 12, axis=2)), Corrections(rings=True))
    assert "far stronger than an error of gain" in caplog.text


def test_the_widest_stripe_works_or_is_refused():
    stripe = 0.04 * (np.abs(np.arange(64) - 20) < 3)
    truth = rig.integrals(VIEWS, [(20, 0.01)])
    scan = rig.scan_of(VIEWS, truth + stripe)
    np.testing.assert_allclose(rig.corrected(scan, rings=16)[1], truth, atol=0.004)
    with pytest.raises(InputError, match=r"corrections\.rings .* at most 16"):
        check_corrections(scan, Corrections(rings=17))


@pytest.mark.parametrize("geometry", [{}, {"height": 20}, {"horizontal": 4.0}], ids=str)
@pytest.mark.parametrize("stated", [9.0, 10.3, 11.0, 13.0, 14.0, 15.0])
def test_a_diameter_that_is_too_small_keeps_the_warning(geometry, stated, caplog):
    views = rig.trajectory(48, (12, 64), 10.4 - geometry.get("horizontal", 0), **geometry)
    truth = rig.integrals(views, [(7, 0.1)], [(1, 2, 0, 1, 0.1)])
    calibration = calibrate(counted(np.exp(-truth), views), Corrections(sample_diameter=stated))
    assert calibration.truncated == (stated < 12) == ("is too small" in caplog.text)


@pytest.mark.parametrize("diameter", [10.3, 11.0, 14.0, 25.0])
def test_the_right_diameter_is_quiet_under_a_hard_beam(diameter, caplog):
    views = rig.trajectory(48, (12, 64), 10.4)
    truth = rig.integrals(views, [(diameter / 2, 2 / diameter)])
    hardened = (np.exp(-1.7 * truth) + np.exp(-0.3 * truth)) / 2
    calibrate(counted(hardened, views), Corrections(sample_diameter=diameter))
    assert not caplog.records


@pytest.mark.parametrize("sideways", [False, True])
@pytest.mark.parametrize(("first", "last", "light"), [(2, 2, 0.07), (0, 4, 0.6), (9, 1, 0.0)])
def test_a_collimators_shadow_is_named_with_its_crop(sideways, first, last, light, caplog):
    beam, truth, views = np.full(64, light), TRUTH * (np.abs(np.arange(64) - 32) < 20), VIEWS
    beam[first : 64 - last] = 1
    transmission = beam * np.exp(-truth)
    if sideways:
        views, transmission, truth = VIEWS.transposed(), *(x.mT for x in (transmission, truth))
    calibration, out = rig.corrected(counted(transmission, views))
    assert calibration.lit[not sideways] == range(first, 64 - last)
    (warning,) = caplog.messages
    assert f"crop.{'rows' if sideways else 'columns'}: [{first}, {64 - last}]" in warning
    np.testing.assert_allclose(out, truth, atol=0.1)


def test_a_shadow_in_a_cropped_scan_or_in_line_integrals_is_named(caplog):
    scan = rig.scan_of(VIEWS, TRUTH + 2.0 * (np.arange(64) > 60))
    calibrate(replace(scan, stored=rig.Stack(np.zeros((1, 40, 80)))), Corrections())
    (warning,) = caplog.messages
    assert "narrow projections.crop.columns by 0 at its start and 3 at its end" in warning


def test_a_dim_rim_a_round_beam_and_a_blade_are_neither_shadow_nor_truncation(caplog):
    y, x = np.ix_(*(np.linspace(-1, 1, length) for length in SHAPE))
    for beam in (1 - 0.04 * x**2 - 0.2 * y**2, 1 - 0.9 * (x**2 + y**2 > 1.6), 1 - 0.9 * (y > 0.9)):
        calibration = calibrate(counted(beam * np.exp(-TRUTH)), Corrections())
        assert len(calibration.lit[1]) == 64 and not caplog.records


@pytest.mark.parametrize("sideways", [False, True])
@pytest.mark.parametrize("holder", ["plate", "arm"])
def test_truncation_away_from_the_middle_rows_is_named(sideways, holder, caplog):
    views = rig.trajectory(48, SHAPE, 17.0)
    parts = ([(12, 0.05)], []) if holder == "plate" else ([], [(7, 0, -4, 2.5, 0.2)])
    truth = TRUTH + rig.integrals(views, *parts) * (np.arange(40) >= 32)[:, None]
    if sideways:
        views, truth = views.transposed(), truth.mT
    calibration = calibrate(counted(np.exp(-truth), views), Corrections())
    (warning,) = caplog.messages
    assert (
        "truncation" in warning and f"crop.{'columns' if sideways else 'rows'}: [0, 32]" in warning
    )
    assert not calibration.truncated and 35 in calibration.truncated_lines


def test_the_dentures_holder_is_named_until_it_is_cropped(shared_data, caplog):
    path = shared_data / "measured/denture/scan.yaml"
    for settings in ([], ["projections.crop.rows=[0, 120]"]):
        config = load_config(path, settings)
        with open_configured_scan(config) as scan:
            calibrate(scan, config.corrections)
    (warning,) = caplog.messages
    assert "holder" in warning and "projections.crop.rows: [0, 121]" in warning


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_dry_run_refuses_counts_without_an_open_beam_as_the_real_run_does(tmp_path, dry_run):
    scan = Stored(tmp_path, VIEWS, np.round(BEAM * np.exp(-TRUTH)))
    config = scan.config(projections={"path": "scan.h5", "dataset": "frames"})
    with pytest.raises(InputError, match=r"projections\.open_beam .* about 20000"):
        reconstruct(config, dry_run=dry_run)
