from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gbc_cli.calibration.calibrate import calibrate, calibrate_detector, calibrate_frames
from gbc_cli.commands.scan import description, open_configured_scan
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.loading import config_from_dict, load_config
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.scan.opening import open_projections
from gbc_cli.scan.readers import ReaderPool
from tests.calibration import rig

VIEWS, ROWS, COLUMNS = 120, 24, 60
HEIGHTS = (np.arange(VIEWS) * 0.618034 % 1 - 0.5) * 80


def ellipsoid(radius=20.0, half_height=15.0, peak=1.5):
    """Parallel line integrals; the views from the ends of the scan see only air."""
    z = HEIGHTS[:, None, None] + (ROWS / 2 - np.arange(ROWS))[:, None]
    x = np.arange(COLUMNS) - 31.0
    return peak * np.sqrt(np.maximum(1 - (x / radius) ** 2 - (z / half_height) ** 2, 0))


def counts(integrals, level=20_000, seed=0):
    return np.random.default_rng(seed).poisson(level * np.exp(-integrals)).astype(np.uint16)


def run(frames, corrections=None, sideways=False, values="counts", **references):
    views = Scanner(100, 150, (1, 1), (ROWS, COLUMNS)).on_cylinder(np.arange(VIEWS) * 2.4, HEIGHTS)
    if sideways:
        views, frames = views.transposed(), frames.swapaxes(1, 2)
    return rig.corrected(rig.scan_of(views, frames, values, **references), **corrections or {})


def test_flats_before_and_after_with_zingers_and_bad_pixels(caplog):
    truth, shape = ellipsoid(), (5, ROWS, COLUMNS)
    gain = np.random.default_rng(1).uniform(0.8, 1.2, shape[1:])
    gain[3, 7] = 0
    dark = np.full(shape, 100.0)
    dark[:, 20, 2] = 9000
    before, after = dark + 10_000 * gain, dark + 8000 * gain
    frames = dark[0] + np.linspace(10_000, 8000, VIEWS)[:, None, None] * gain * np.exp(-truth)
    before[1, 5, 5] = dark[2, 6, 6] = 60_000
    after[0, 8, 8] = np.nan
    calibration, out = run(frames, flats=before, flats_after=after, darks=dark)
    assert calibration.bad_pixels.tolist() == [[3, 7], [20, 2]]
    np.testing.assert_allclose(out, truth, atol=1e-5)
    assert not caplog.records


@pytest.mark.parametrize("level", [30, 20_000])
def test_noise_and_views_of_air_raise_no_alarm(caplog, level):
    flats = counts(np.zeros((10, ROWS, COLUMNS)), level, seed=1)
    calibration, _ = run(counts(ellipsoid(), level), flats=flats)
    assert calibration.usable.all() and not len(calibration.bad_pixels) and not caplog.records


@pytest.mark.parametrize("peak", [400, 1, 1e-6, 0, -3])
@pytest.mark.parametrize("half_height", [15, 1000])
def test_line_integrals_of_any_scale_pass_unchanged(caplog, peak, half_height):
    truth = ellipsoid(peak=peak, half_height=half_height).astype(np.float32)
    calibration, out = run(truth, values="line_integrals")
    assert calibration.usable.all() and ["negative" in x for x in caplog.messages] == [True] * (
        peak < 0
    )
    np.testing.assert_array_equal(out, truth)


@pytest.mark.parametrize("sideways", [False, True])
def test_drift_is_noticed_and_removed(caplog, sideways):
    beam = 0.92 + 0.08 * np.cos(np.arange(VIEWS) / 9)
    frames = counts(ellipsoid() - np.log(beam)[:, None, None])
    calibration, _ = run(frames, sideways=sideways, open_beam=20_000)
    assert "corrections.drift" in caplog.text and not calibration.truncated
    calibration, out = run(frames, {"drift": True}, sideways, open_beam=20_000)
    np.testing.assert_allclose(calibration.drift, beam, atol=0.004)
    np.testing.assert_allclose(out.mean(axis=(1, 2)), ellipsoid().mean(axis=(1, 2)), atol=0.004)


def test_drift_without_air_is_refused():
    with pytest.raises(InputError, match="needs air"):
        run(counts(ellipsoid(45, 1000)), {"drift": True}, open_beam=20_000)


@pytest.mark.parametrize("sideways", [False, True])
@pytest.mark.parametrize("radius", [30, 45])
def test_a_wide_object_is_named_as_truncation(caplog, sideways, radius):
    wide = ellipsoid(radius)
    assert run(wide, sideways=sideways, values="line_integrals")[0].truncated
    assert run(counts(wide), sideways=sideways, open_beam=20_000)[0].truncated
    assert "truncation" in caplog.text


def test_unusable_frames_are_dropped_by_number(caplog):
    first, second, third = sorted(np.argsort(np.abs(HEIGHTS))[[0, 5, 10]])
    frames = counts(ellipsoid())
    frames[first], frames[second], frames[third] = 0, 65535, counts(np.zeros((ROWS, COLUMNS)))
    calibration, _ = run(frames, open_beam=20_000)
    assert np.flatnonzero(~calibration.usable).tolist() == [first, second, third]
    assert f"without beam (counting from 0): {first}" in caplog.text
    assert run(frames, {"drop_unusable": False}, open_beam=20_000)[0].usable.all()

    frames = ellipsoid()
    frames[first], frames[second], frames[third, 9:15] = 0, np.nan, np.nan
    calibration, out = run(frames, values="line_integrals")
    assert np.flatnonzero(~calibration.usable).tolist() == [first, second]
    assert np.isfinite(out).all()


@pytest.mark.parametrize("declared", ["counts", "transmission", "line_integrals"])
@pytest.mark.parametrize("actual", ["counts", "transmission", "line_integrals"])
def test_misdeclared_values_are_named(declared, actual):
    truth = ellipsoid()
    frames = {"counts": counts(truth), "transmission": np.exp(-truth), "line_integrals": truth}
    level = {"open_beam": 20_000} if declared == "counts" else {}
    if declared == actual:
        np.testing.assert_allclose(run(frames[actual], values=actual, **level)[1], truth, atol=0.08)
    else:
        with pytest.raises(InputError, match=f"look like {actual.replace('_', ' ')}"):
            run(frames[actual], values=declared, **level)


def test_counts_without_an_open_beam_suggest_one():
    with pytest.raises(InputError, match=r"open_beam .* about 20\d\d\d"):
        run(counts(ellipsoid()))


def test_a_scan_of_nothing_usable_is_refused():
    with pytest.raises(InputError, match="every frame"):
        run(ellipsoid() * np.nan, values="line_integrals")


@pytest.mark.parametrize(
    ("name", "bad"),
    [("rock-core", [[30, 41], [52, 56], [61, 38], [77, 70]]), ("rtk-ellipsoids", [])],
)
def test_sound_scans_raise_no_alarm(shared_data, caplog, name, bad):
    config = load_config(shared_data / name / "scan.yaml")
    calibration = calibrate(open_configured_scan(config), config.corrections)
    assert calibration.bad_pixels.tolist() == bad
    assert calibration.usable.all() and not caplog.records


@pytest.mark.parametrize(
    "projections",
    [
        {"path": "tooth.h5"},
        {"path": "diamond-k11/k11-18014.nxs"},
        {"path": "circular-scan/cylinder_360views_bin3.tif", "open_beam": 50_000},
        {"path": "diamond-tiff/tiffs", "flats": "diamond-tiff/flat_00001.tiff"}
        | {"darks": "diamond-tiff/dark_00001.tiff"},
    ],
    ids=lambda projections: projections["path"].split("/")[0],
)
def test_public_files_are_corrected(shared_data, projections, caplog):
    config = config_from_dict({"projections": projections}, shared_data / "public")
    scan = open_projections(description(config))
    calibration, out = rig.corrected(scan)
    assert calibration.usable.all() and len(calibration.bad_pixels) < 0.01 * out[0].size
    assert np.isfinite(out).all() and 0 < out.mean() < 3 and not caplog.records


def test_the_first_step_reads_no_projection_and_outlasts_the_second():
    views = rig.trajectory(36, (8, 40), 17.0)
    truth = rig.integrals(views, [], [(2, 1, 0, 2, 0.1)])
    gain = np.random.default_rng(0).uniform(0.8, 1.2, (3, 8, 40)).mean(axis=0, keepdims=True)
    gain[0, 3, 7] = 0
    beam = np.linspace(1, 0.9, 36)[:, None, None]
    scan = rig.scan_of(views, 9000 * beam * gain * np.exp(-truth), "counts", flats=9000 * gain)
    settings = Corrections(drift=True, rings=True, beam_hardening=(2,))

    unwritten = replace(scan, frames=SimpleNamespace(shape=scan.frames.shape, dtype=np.dtype("f4")))
    first = calibrate_detector(unwritten, settings)
    second = calibrate_frames(scan, settings, first, ReaderPool())
    assert first.bad_pixels.tolist() == second.bad_pixels.tolist() == [[3, 7]]
    for calibration, expected in ((first, truth - np.log(beam)), (second, truth)):
        out = rig.line_integrals(scan, calibration)
        np.testing.assert_allclose(out, 2 * expected, atol=1e-5 if calibration is first else 0.01)
