import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel, pose_of
from gbc_cli.analysis.alignment.pose.verdict import judge_parameters
from gbc_cli.analysis.conjugate.patches import REACH, Patches
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.scanner import Misalignment, Scanner

tilts = st.floats(-0.1, 0.1)
shifts = st.floats(-REACH, REACH)


@given(st.builds(Misalignment, st.floats(-5, 5), st.floats(-5, 5), tilts, tilts, tilts), st.data())
def test_each_position_of_a_pair_lies_on_the_line_through_both_sources(crooked, data):
    random = np.random.default_rng(0)
    scanner = Scanner(20, 90, (1.5, 1.0), (50, 80))
    straight = scanner.on_cylinder(random.uniform(0, 7, 40), random.uniform(-9, 9, 40))
    flips = {axis: data.draw(st.booleans()) for axis in ("rows", "columns")}
    stored = crooked.applied_to(straight).transposed().flipped(**flips)
    stored = stored.cropped(range(3, 70), range(48))

    model = DetectorPoseModel.of(straight, pose_of(crooked), stored, TrajectoryKind.CYLINDER)
    pairs = model.find_pairs(pose_of(crooked), 1000)
    assert len(pairs) > 20
    for pair, positions in zip(pairs.views, model.positions(pose_of(crooked), pairs), strict=True):
        first, second = stored.source[pair]
        for view, (row, column) in zip(pair, positions, strict=True):
            pixel = stored.position(row, column)[view]
            assert np.abs(np.cross(pixel - first, second - first)).max() < 1e-8


@given(shifts, shifts)
def test_a_patch_gives_the_slopes_and_curvatures_of_a_quadratic(down, across):
    rows, columns = np.mgrid[-15:15, -20:20] / 10
    image = (rows**2 + 3 * rows * columns - 2 * columns**2).astype(np.float32)
    images = [(np.array([4]), image[None])]
    patches = Patches.cut(images, np.array([4]), np.array([[17.3, 24.6]]))
    sample = patches.sample(np.array([[down, across]]))[0]

    row, column = (2.3 + down) / 10, (4.6 + across) / 10
    slopes = [(2 * row + 3 * column) / 10, (3 * row - 4 * column) / 10]
    assert sample[[1, 0], [0, 1]] == pytest.approx(slopes, abs=1e-5)
    assert sample[[2, 1, 0], [0, 1, 2]] == pytest.approx([0.02, 0.03, -0.04], abs=1e-5)


def test_only_a_change_that_is_significant_and_felt_is_made():
    errors = np.array([0.1, 0.1, 5, 0.001])
    findings = judge_parameters(
        np.ones(4), np.array([2, 1.3, 9, 1.02]), np.diag(errors**2), np.ones(4)
    )
    assert [(finding.status, finding.value) for finding in findings] == [
        ("corrected", 2),
        ("confirmed", 1),
        ("undetermined", 1),
        ("confirmed", 1),
    ]


def test_a_parameter_that_is_left_alone_hands_its_share_to_the_one_that_mimics_it():
    # The sum of the two is 5 ± 0.01, and the second is 1 ± 1.
    covariance = np.array([[1 + 0.01**2, -1], [-1, 1]])
    first, second = judge_parameters(np.zeros(2), np.array([4.0, 1.0]), covariance, np.ones(2))
    assert (first.value, first.uncertainty) == pytest.approx((5, 0.01))
    assert (second.status, second.value) == ("undetermined", 0)
