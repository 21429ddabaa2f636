"""Circles of every kind, against the exact truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.methods.fdk.ramp import make_ramp_taps
from gbc_cli.methods.filters import filter_gain
from tests.methods.fdk.beads import (
    BEADS,
    VOLUME,
    circle,
    errors,
    method_for,
    moved,
    projections,
    tomogram,
    truth,
)

TURN = np.arange(0, 360, 3.0)
FAN = np.degrees(2 * np.arctan(32 / 120))
SCANNER = Scanner(60.0, 120.0, (1.0, 0.8), (20, 80))
FULL, OFFSET = "a full turn", "a full turn with an offset detector"
SCANS = {
    "a full turn": (circle(TURN), FULL),
    "the other sense": (circle(37 - TURN), FULL),
    "a turn and a bit": (circle(np.arange(0, 395, 2.9)), FULL),
    "three turns": (circle(np.arange(0, 1080, 4)), FULL),
    "a closing view": (circle([*TURN, 360]), FULL),
    "uneven steps": (circle(TURN + 25 * np.sin(np.radians(TURN))), FULL),
    "lost frames": (
        circle(np.delete(np.arange(0, 360, 1.5), [5, 40, 41, *range(100, 110)])),
        "345° of a full turn",
    ),
    "two holes": (circle(np.delete(TURN, [*range(7, 20), *range(33, 42)])), "a short scan of 294°"),
    "the shortest scan": (circle(TURN[:70]), "a short scan of 210°"),
    "a short scan back": (circle(100 - TURN[:83]), "a short scan of 249°"),
    "a short scan, off centre": (circle(TURN[:73], horizontal=3), "a short scan of 219°"),
    "offset to the right": (circle(TURN, (20, 50), horizontal=12.3), OFFSET),
    "offset to the left": (circle(-TURN, (20, 50), horizontal=-12), OFFSET),
    "a slight offset": (circle(TURN, (20, 66), horizontal=1.1), FULL),
    "a crooked detector": (
        circle(TURN, (30, 84), vertical=-2, roll=0.1, pitch=0.1, yaw=-0.1),
        FULL,
    ),
    "the mid-plane near an edge": (circle(TURN, (40, 80), vertical=16), FULL),
    "a sideways detector": (circle(TURN, roll=0.01).transposed(), FULL),
    "a flipped detector": (circle(TURN).flipped(rows=True, columns=True), FULL),
}


def assert_true(views, volume=VOLUME, beads=BEADS, **options):
    method = method_for(views, volume, **options)
    wrong = errors(tomogram(method, projections(views, beads)), method.grid, beads)
    # Interpolation blurs the peaks by 1 %.
    assert np.abs(wrong).max() < 0.015 and abs(wrong.mean()) < 0.003
    return method


@pytest.mark.parametrize("name", SCANS)
def test_every_kind_of_scan_is_true_and_quiet(name):
    views, kind = SCANS[name]
    method = assert_true(views)
    assert method.report.warnings == []
    assert dict(method.report.summary)["scan"].split(",")[0] == kind


@settings(max_examples=8)
@given(
    start=st.floats(-400, 400),
    arc=st.floats(212, 500),
    sense=st.sampled_from([-1, 1]),
    shift=st.tuples(*[st.floats(-50, 50)] * 3),
    offset=st.floats(-2, 2),
)
def test_any_arc_about_any_axis(start, arc, sense, shift, offset):
    views = moved(circle(start + sense * np.arange(0, arc, 3), horizontal=offset), shift)
    method = assert_true(views, beads=BEADS + np.array([*shift, 0, 0]))
    np.testing.assert_allclose(method.grid.centre, shift[::-1], atol=1e-4)


def test_a_stage_that_wobbles_is_still_a_circle():
    wobble = np.random.default_rng(0).normal(0, 0.03, (len(TURN), 3))
    assert_true(moved(circle(TURN), wobble))


def test_a_region_and_a_single_slice_are_parts_of_the_whole():
    views = circle(TURN[:80], roll=0.02)
    frames = projections(views)
    whole = tomogram(method_for(views), frames)
    part = {"shape": (1, 10, 12), "voxel_size": 0.5, "centre": (0.5, 2.5, -3)}
    found = tomogram(method_for(views, part), frames)
    np.testing.assert_allclose(found, whole[3:4, 25:35, 15:27], atol=2e-7)


def test_a_detector_of_one_row_gives_one_slice():
    assert assert_true(circle(TURN, (1, 80)), {"voxel_size": 0.5}).grid.shape == (1, 62, 62)


def test_the_default_volume_is_the_support_wherever_the_mid_plane_is():
    method = method_for(circle(TURN, (40, 80), vertical=16), {})
    radius = 60 * np.sin(np.radians(FAN / 2))
    low, high = np.array([-4, 36]) / 120 * (60 - radius)
    assert method.support.radius == pytest.approx(radius)
    assert method.grid.spacing[0] == pytest.approx(0.4)
    np.testing.assert_allclose([method.grid.lower[0], method.grid.upper[0]], [low, high], atol=0.4)


def test_the_corners_are_zero_unless_they_are_asked_for():
    views, wide = circle(TURN), {"shape": (1, 70, 74), "voxel_size": 0.5}
    frames = projections(views)
    plain = tomogram(method_for(views, wide), frames)
    method = assert_true(views, wide, low_pad={"coarse_corners": False})
    full = tomogram(method, frames)
    assert not plain[0, :5, :5].any() and full[0, :5, :5].all() and method.report.warnings == []
    np.testing.assert_allclose(plain[plain != 0], full[plain != 0], atol=2e-7)


def test_the_reference_back_end_agrees():
    views = circle(TURN[::3], (20, 50), horizontal=12.3, roll=0.02)
    method, frames = method_for(views), projections(views)
    expected = tomogram(method, frames, ReferenceBackend())
    np.testing.assert_allclose(tomogram(method, frames), expected, atol=1e-6)


def test_frames_that_were_dropped_do_not_count_or_move_the_grid():
    views, usable = circle(TURN, horizontal=2), np.arange(len(TURN)) < 90
    frames = projections(views) * usable[:, None, None]
    method = method_for(views, usable=usable)
    assert np.abs(errors(tomogram(method, frames), method.grid)).max() < 0.015
    assert method_for(views, {}, usable).grid == method_for(views, {}).grid


def noise_of(views, volume=VOLUME, **options):
    noise = np.random.default_rng(0).standard_normal((len(views), *views.shape), np.float32)
    return tomogram(method_for(views, volume, **options), noise).std()


def test_the_dose_of_every_turn_counts():
    jitter = np.random.default_rng(0).normal(0, 0.01, 3 * len(TURN))
    ratio = noise_of(circle(np.arange(0, 1080, 3) + jitter)) / noise_of(circle(TURN))
    assert ratio == pytest.approx(3**-0.5, rel=0.04)


def test_a_slight_offset_adds_no_noise():
    middle = {"shape": (5, 36, 36), "voxel_size": 0.5}
    assert noise_of(circle(TURN, horizontal=1.6), middle) < 1.03 * noise_of(circle(TURN), middle)


@pytest.mark.parametrize("sideways", [False, True])
def test_coarse_voxels_get_the_whole_dose_and_the_right_level(sideways):
    angles = np.radians(TURN[::2])
    views = Scanner(60.0, 120.0, (0.3, 0.25), (64, 256)).on_cylinder(angles, 0 * angles)
    views = views.transposed() if sideways else views
    assert assert_true(views).sampling.detector.shape == (32, 128)
    assert noise_of(views) < 0.2 * noise_of(views, average_pixels=False)


def test_each_window_lowers_the_noise_and_keeps_the_level():
    views, noises = circle(TURN, (21, 80)), []
    for name in ("ramp", "shepp_logan", "cosine", "hamming", "hann"):
        method = method_for(views, {"shape": (1, 60, 60), "voxel_size": 0.5}, filter=name)
        inside = method.support.mask(method.grid)
        level = (
            tomogram(method, projections(views))[inside].sum() / truth(method.grid)[inside].sum()
        )
        assert level == pytest.approx(1, abs=1e-3)
        noises.append(noise_of(views, filter=name))
    assert np.all(np.diff(noises) < 0)


def test_the_ramps_are_those_of_the_textbooks():
    n = np.arange(-40, 60)
    ramp = np.sinc(n) / 2 - np.sinc(n / 2) ** 2 / 4
    np.testing.assert_allclose(make_ramp_taps(n, 0.5, "ramp"), ramp / 0.5, atol=1e-12)
    shepp_logan = 2 / (np.pi**2 * (1 - 4 * n**2))
    np.testing.assert_allclose(make_ramp_taps(n, 1, "shepp_logan"), shepp_logan, atol=1e-5)
    hann = np.convolve(ramp, [0.25, 0.5, 0.25], "valid")
    np.testing.assert_allclose(make_ramp_taps(n[1:-1], 1, "hann"), hann, atol=1e-12)
    np.testing.assert_allclose(filter_gain("hamming", np.array([0, -1, 3])), [1, 0.08, 0.08])


def helix(turns, rise):
    angles = np.radians(np.arange(0, 360 * turns, 1))
    return SCANNER.on_cylinder(angles, rise * angles / (2 * np.pi))


CYLINDER = SCANNER.on_cylinder(*low_discrepancy(900, 60, 60))


@pytest.mark.parametrize(
    ("views", "options", "message"),
    [
        (circle(TURN[:60]), {}, "arc is too short: the sources cover 180° .* needs 209.9°"),
        (circle(TURN[:68]), {}, "arc is too short"),
        (circle(np.radians(TURN)), {}, "arc is too short.*angle_unit"),
        (
            circle(TURN[:90], (20, 50), horizontal=12),
            {},
            "so far that it needs a full turn.*crop.columns",
        ),
        (circle([*TURN[:40], *TURN[60:100]]), {}, "opposite rays are missing too"),
        (circle(TURN[::20]), {}, "6 views .* too few"),
        (circle(0 * TURN), {}, "the sample must turn"),
        (circle(TURN, horizontal=33), {}, "axis is not seen on the detector"),
        (circle(TURN, vertical=60), {}, "too far above or below"),
        (circle(TURN, roll=0.5), {}, "rolled too far"),
        (helix(5, 8), {"method": "fdk"}, "sources that follow a helix"),
        (CYLINDER, {"method": "fdk"}, "needs sources on a circle or on a few"),
        (circle(TURN), {"method": "gbc"}, "gbc, which cannot .* single circle"),
    ],
)
def test_refusals(views, options, message):
    with pytest.raises(InputError, match=message):
        method_for(views, **options)


@pytest.mark.parametrize(
    ("views", "options", "words"),
    [
        (circle(TURN), {"dc": "none", "window": {"soften": False}}, "window and reconstruction.dc"),
        (circle(TURN[5:], (20, 50), horizontal=12), {}, "a gap of 18° about source angle 6°"),
        (circle(TURN[::4]), {}, "30 views are under half of the 98"),
    ],
)
def test_cautions(views, options, words):
    [caution] = method_for(views, **options).report.warnings
    assert words in caution


def far_circle(degrees, fan):
    """The same pixels on the axis as `circle` has, in a cone of so many degrees."""
    distance, angles = 16 / np.tan(np.radians(fan / 2)), np.radians(degrees)
    return Scanner(distance, 2 * distance, (1.0, 0.8), (20, 80)).on_cylinder(angles, 0 * angles)


@pytest.mark.parametrize("degrees", [np.arange(180.0), np.arange(0, 180.1, 0.5)])
def test_half_a_turn_will_do_in_a_narrow_cone(degrees):
    views = far_circle(degrees, 1.5)
    method = method_for(views)
    assert np.abs(errors(tomogram(method, projections(views)), method.grid)).max() < 0.02
    assert not method.report.warnings


def test_half_a_turn_is_warned_of_where_the_missing_rays_begin_to_show():
    views = far_circle(-np.arange(180.0), 5)
    method = method_for(views)
    assert 0.02 < np.abs(errors(tomogram(method, projections(views)), method.grid)).max() < 0.04
    assert ["short of 180°" in text for text in method.report.warnings] == [True]


@pytest.mark.parametrize(("degrees", "fan"), [(np.arange(176.0), 1.5), (np.arange(180.0), 8)])
def test_less_than_half_a_turn_or_a_wider_cone_will_not(degrees, fan):
    with pytest.raises(InputError, match="arc is too short"):
        method_for(far_circle(degrees, fan))
