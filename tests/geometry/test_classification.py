"""The kind of a trajectory goes by its shape, whatever the order or the number of its views."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind, classify_trajectory, find_circles
from gbc_cli.geometry.helix import find_helix
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.trajectories import even_angle_step, helix, low_discrepancy
from tests.methods.requests import method_of, problem_for

SCANNER = Scanner(100.0, 250.0, (2.0, 2.0), (40, 88))
WINDOW = 2 * 100 * 40 / np.hypot(250, 88)  # GBC's, on the axis


def turns(pitch, count=2400, per_turn=240):
    return SCANNER.on_cylinder(*helix(count, 2 * np.pi / per_turn, pitch * WINDOW / per_turn))


def circles(heights, degrees=360):
    angles = np.radians(np.arange(0, degrees, 4.0))
    return SCANNER.on_cylinder(np.tile(angles, len(heights)), np.repeat(heights, len(angles)))


@pytest.mark.parametrize("every", [1, 4, 7, 16])
def test_a_coarse_helix_is_one_from_any_share_of_its_views(every):
    assert method_of(turns(0.64)[::every]).report.name == "katsevich"


@pytest.mark.parametrize("every", [1, 4])
def test_a_fine_helix_is_left_to_gbc_unless_it_is_too_short(every):
    assert classify_trajectory(turns(0.3)[::every]) == TrajectoryKind.CYLINDER
    assert problem_for(turns(0.3)[::every]).coverage.warning is None
    assert classify_trajectory(turns(0.3, 600)[::every]) == TrajectoryKind.HELIX


@pytest.mark.parametrize("every", [1, 4])
def test_a_coarse_helix_of_two_pitches_is_not_taken_by_gbc_in_silence(every):
    angles = np.arange(2400) * 2 * np.pi / 240
    heights = np.cumsum(np.repeat([0.64, 0.3], 1200)) * WINDOW / 240
    with pytest.raises(InputError, match="helix of one pitch"):
        method_of(SCANNER.on_cylinder(angles, heights)[::every])


def test_an_even_lattice_with_wide_turns_keeps_to_gbc_with_a_warning():
    views = SCANNER.on_cylinder(*helix(300, even_angle_step(100, 0.33), 0.33))
    assert classify_trajectory(views) == TrajectoryKind.CYLINDER
    assert "barely fill" in problem_for(views).coverage.warning


@given(count=st.just(300) | st.integers(20, 900), height=st.floats(50, 300))
@settings(max_examples=25)
def test_a_low_discrepancy_scan_is_never_called_a_helix(count, height):
    views = SCANNER.on_cylinder(*low_discrepancy(count, 100.0, height))
    assert classify_trajectory(views) == TrajectoryKind.CYLINDER
    assert problem_for(views).coverage.warning is None


@given(seed=st.integers(0, 999), rise=st.floats(0.5, 20), hand=st.sampled_from([-1, 1]))
@settings(max_examples=25)
def test_a_helix_is_found_from_shuffled_and_shaken_sources(seed, rise, hand):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, rng.uniform(5, 120), 900)
    sources = SCANNER.on_cylinder(angles, hand * rise * angles).source + np.array([3, -8, 500])
    found = find_helix(sources + rng.normal(0, 0.05 * rise, sources.shape))
    assert found.rise == pytest.approx(hand * rise, rel=0.01)
    assert found.centre[1:] == pytest.approx((-8, 3), abs=0.3)
    assert np.ptp(found.angles - angles) < 0.1


def test_each_circle_gets_its_own_views_in_any_order():
    rng = np.random.default_rng(0)
    order, views = rng.permutation(270), circles([40.0, -25.0, 0.0])
    views = replace(views, source=views.source + rng.normal(0, 0.1, (270, 3)))[order]
    assert classify_trajectory(views) == TrajectoryKind.STACKED_CIRCLES
    assert [set(order[numbers] // 90) for numbers in find_circles(views)] == [{1}, {2}, {0}]


def test_close_circles_fill_a_cylinder_only_if_they_are_whole():
    heights = np.arange(12) * 0.25 * WINDOW
    assert classify_trajectory(circles(heights)) == TrajectoryKind.CYLINDER
    assert classify_trajectory(circles(heights, 230)) == TrajectoryKind.STACKED_CIRCLES


def test_what_goes_round_no_upright_axis_or_looks_along_it_is_other():
    circle, angles = circles([0.0]), np.radians(np.arange(0, 360, 4.0))
    on_its_side = circle.as_rows().reshape(-1, 4, 3)[..., [0, 2, 1]].reshape(-1, 12)
    laminography = SCANNER.on_sphere(angles, np.full(90, np.radians(35)))
    for views in (laminography, circle.from_rows(on_its_side, circle.shape)):
        assert classify_trajectory(views) == TrajectoryKind.OTHER
    raised = Misalignment(vertical=80).applied_to(circle)
    assert classify_trajectory(raised) == TrajectoryKind.CIRCLE
