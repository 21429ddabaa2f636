"""Flats and darks that cannot be trusted."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.commands.scan import description
from gbc_cli.config.loading import config_from_dict
from gbc_cli.errors import InputError
from gbc_cli.scan.opening import open_projections
from gbc_cli.system.warning_log import collect_warnings
from tests.calibration import rig

SHAPE, BEAM, DARK = (26, 44), 20_000, 1000
VIEWS = rig.trajectory(80, SHAPE, 17.0, height=30)
TRUTH = rig.integrals(VIEWS, [(4.5, 0.1)], [(1, 2, 3, 1.5, 0.2)])
Y, X = np.ix_(*(np.linspace(-1, 1, length) for length in SHAPE))
PROFILE = 1 - 0.15 * (X * X + Y * Y)


def counts(transmission, beam=BEAM, noisy=False):
    photons = beam * PROFILE * transmission
    photons = np.random.default_rng(len(photons)).poisson(photons) if noisy else photons
    return np.round(DARK + photons).astype(int).astype(np.uint16)


def field(level, frames=8, **how):
    return counts(np.full((frames, *SHAPE), level), **how)


def corrected(frames=None, corrections=None, **changed):
    frames = counts(np.exp(-TRUTH)) if frames is None else frames
    stacks = {"flats": field(1.0), "darks": field(0.0)} | changed
    return rig.corrected(rig.scan_of(VIEWS, frames, "counts", **stacks), **corrections or {})[1]


ODD = {
    "flats": [0.0, 0.6, 2.0, np.exp(-TRUTH[40]), np.exp(-0.1 * TRUTH[40]), 1.0 * (Y > 0)],
    "darks": [1.0, 0.03, np.exp(-TRUTH[40]), 1.0 * (Y > 0.5)],
}


@settings(max_examples=30)
@given(st.sampled_from(list(ODD)), st.data())
def test_odd_frames_are_left_out_and_reported(key, data):
    stack = field(float(key == "flats"), frames=9)
    odd = data.draw(
        st.dictionaries(st.integers(0, 8), st.sampled_from(ODD[key]), min_size=1, max_size=2)
    )
    for number, transmission in odd.items():
        stack[number] = counts(transmission)
    with collect_warnings() as warnings:
        np.testing.assert_allclose(corrected(**{key: stack}), TRUTH, atol=3e-4)
    (warning,) = warnings
    assert f"projections.{key}" in warning and warning.endswith(", ".join(map(str, sorted(odd))))


@pytest.mark.parametrize(("sound", "odd"), [(1, 1), (1, 2), (3, 5)])
def test_the_odd_frames_may_be_most_of_them(sound, odd, caplog):
    flats, darks = (np.r_[field(1.0 - level, odd), field(level, sound)] for level in (1.0, 0.0))
    np.testing.assert_allclose(corrected(flats=flats, darks=darks), TRUTH, atol=3e-4)
    assert caplog.text.count(f"left out {odd} of the {sound + odd}") == 2


@pytest.mark.parametrize("after", [0.0, np.exp(-TRUTH[40])], ids=["no beam", "sample in view"])
def test_a_whole_set_that_is_odd_is_left_out(after, caplog):
    np.testing.assert_allclose(corrected(flats_after=field(after)), TRUTH, atol=3e-4)
    assert "left out 8 of the 8 frames of projections.flats_after" in caplog.text


@pytest.mark.parametrize("tilt", [-0.4, 0.4])
def test_a_beam_that_has_moved_is_not_taken_for_a_sample(tilt, caplog):
    beam = 1 + tilt * (Y + 1) / 2 * np.linspace(0, 1, len(VIEWS))[:, None, None]
    out = corrected(counts(beam * np.exp(-TRUTH)), flats_after=field(beam[-1]))
    np.testing.assert_allclose(out, TRUTH, atol=5e-4)
    assert not caplog.records


def test_flats_whose_profile_jitters_are_all_kept(caplog):
    phases = np.random.default_rng(0).uniform(0, 7, (20, 1, 1))
    corrected(flats=counts(1 + 0.02 * np.sin(3 * Y + phases)))
    assert not caplog.records


def test_the_sample_in_every_flat_is_noticed(caplog):
    corrected(flats=field(np.exp(-rig.integrals(VIEWS[:1], [], [(5, 0, -15, 2, 0.2)])[0])))
    assert "sample in view" in caplog.text


@pytest.mark.parametrize("beam", [40, 1000, 40_000])
def test_noise_and_slight_flicker_raise_no_alarm(beam, caplog):
    flicker = 1 + 0.03 * np.array([1, -1, 0, 0.5, -0.5, 0.2, -0.2, 0])[:, None, None]
    flats = counts(flicker, beam, noisy=True)
    corrected(
        counts(np.exp(-TRUTH), beam, noisy=True),
        flats=flats,
        flats_after=field(1.0, 1, beam=beam, noisy=True),
    )
    assert not caplog.records


@pytest.mark.parametrize("exposure", [0.2, 0.5, 0.8, 1.25, 3.0])
@pytest.mark.parametrize("drift", [False, True])
def test_flats_of_another_exposure_are_scaled(exposure, drift, caplog):
    frames, flats = counts(np.exp(-TRUTH), noisy=True), field(exposure, noisy=True)
    out = corrected(frames, {"drift": drift}, flats=flats)
    assert abs((out - TRUTH).mean()) < 0.003
    assert ["another exposure" in text for text in caplog.messages] == [True] * (not drift)


def test_a_stated_exposure_is_used_without_a_word(caplog):
    exposure = np.linspace(0.5, 2, len(VIEWS))
    frames = counts(np.exp(-TRUTH) * exposure[:, None, None])
    np.testing.assert_allclose(corrected(frames, exposure=exposure), TRUTH, atol=5e-4)
    assert not caplog.records


@pytest.mark.parametrize("every", [1, 8])
def test_flats_throughout_the_scan_follow_the_beam(every, caplog):
    def beam(time):
        return 1 + 0.15 * np.exp(-time[:, None, None] / 30 - 3 * (X * X + Y * Y))

    times = np.arange(-0.5, 80, every)
    frames, flats = counts(beam(np.arange(80)) * np.exp(-TRUTH)), counts(beam(times))
    np.testing.assert_allclose(corrected(frames, flats=flats, flat_times=times), TRUTH, atol=2e-3)
    assert not caplog.records
    flats[3], flats[7] = counts(0.0), frames[40]
    np.testing.assert_allclose(corrected(frames, flats=flats, flat_times=times), TRUTH, atol=4e-3)
    assert caplog.messages[0].endswith(": 3, 7")


def test_signed_counts_that_wrapped_are_read_as_unsigned(tmp_path, caplog):
    stacks = {"path": counts(np.exp(-TRUTH), 36_000), "flats": field(1.8), "darks": field(0.0)}
    for key, stack in stacks.items():
        tifffile.imwrite(tmp_path / f"{key}.tif", stack.view(np.int16), photometric="minisblack")
    config = config_from_dict({"projections": {key: f"{key}.tif" for key in stacks}}, tmp_path)
    with open_projections(description(config)) as scan:
        np.testing.assert_allclose(rig.corrected(scan)[1], TRUTH, atol=3e-4)
    assert "signed" in caplog.text


@pytest.mark.parametrize("where", ["flats", "projections"])
def test_counts_that_overflowed_are_refused(where):
    flats = field(3.5 if where == "flats" else 1.0)
    with pytest.raises(InputError, match=f"counts of the {where} wrap around"):
        corrected(counts(np.exp(-TRUTH), 72_000), flats=flats)


def test_counts_that_went_below_zero_are_not_taken_for_bright_ones(caplog):
    noise = np.random.default_rng(0).normal(0, 20, TRUTH.shape)
    frames = np.round(BEAM * PROFILE * np.exp(-9 * TRUTH) + noise).astype(int).astype(np.uint16)
    out = corrected(frames, flats=field(1.0) - DARK, darks=None)
    assert np.mean(frames > 65_000) > 0.05 and out[frames > 65_000].min() > 3
    assert "wrapped around" in caplog.text


def test_a_repair_of_much_of_the_detector_names_its_cause(caplog):
    third = np.broadcast_to(Y > 0.33, SHAPE)
    dead = np.where(third, DARK, counts(np.exp(-TRUTH))).astype(np.uint16)
    for cause, changed in {
        "flats are no brighter than the darks": {"flats": field(1.0 * ~third)},
        "check that the flats had the beam and the darks had none": {"darks": field(1.0 * third)},
        "darks may have had a longer exposure": {"darks": field(0.5)},
        "part of the detector is dead": {"frames": dead},
        "are saturated": {"frames": np.where(third, np.uint16(65535), dead)},
        "are not finite": {"frames": np.where(third, np.nan, dead)},
        "zingers is within the noise": {
            "frames": counts(np.exp(-TRUTH), noisy=True),
            "corrections": {"zingers": 0.001},
        },
    }.items():
        caplog.clear()
        corrected(**changed)
        assert any(cause in text and "too many to fill" in text for text in caplog.messages), cause


def test_exchanged_flats_and_darks_are_refused():
    with pytest.raises(InputError, match="exchanged"):
        corrected(flats=field(0.0), darks=field(1.0))
