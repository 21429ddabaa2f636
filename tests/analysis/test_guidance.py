"""What align, reconstruct and evaluate say of a geometry that is wrong, or right."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gbc_cli
from gbc_cli.analysis.alignment.pose.step import round_step
from gbc_cli.analysis.sample_slice import choose_slice
from gbc_cli.commands import evaluate as evaluate_command
from gbc_cli.geometry import trajectories
from gbc_cli.geometry.scanner import Misalignment, Scanner
from scripts.benchmarks.cores import Stored, measured
from scripts.benchmarks.guidance import OFFSET, STEP, geometry_warnings, open_measured

SCANNER = Scanner(40.0, 120.0, (0.9, 0.8), (36, 56))
# Rows of x, y, z, radius and attenuation.
BEADS = np.array(
    [
        [-2.5, 1.4, -0.4, 1.5, 0.2],
        [3.0, 2.2, 0.6, 1.1, 0.4],
        [0.8, -3.4, 0.1, 0.9, 0.5],
        [-1.0, -1.2, 2.4, 0.8, 0.3],
        [0.6, 0.5, -2.2, 0.7, 0.6],
    ]
)
ROUND = np.vstack([[0, 0, 0, 4.8, 0.2], BEADS * [1, 1, 1, 0.5, 0.5]])


def project(balls, views):
    """Exact chords, with photon noise."""
    rows, columns = np.indices(views.shape)[..., None]
    images = []
    for source, first, u, v in zip(
        views.source, views.position(0, 0), views.u, views.v, strict=True
    ):
        rays = first - source + rows * v + columns * u
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        to_balls = balls[:, :3] - source
        missed_by = (to_balls**2).sum(axis=1) - (rays @ to_balls.T) ** 2
        images.append(2 * np.sqrt(np.maximum(balls[:, 3] ** 2 - missed_by, 0)) @ balls[:, 4])
    return measured(np.array(images), 20_000)


def circle(step, count, offset=0.0, scanner=SCANNER):
    views = scanner.on_cylinder(np.radians(step) * np.arange(count), np.zeros(count))
    return Misalignment(horizontal=offset * scanner.pitch[1]).applied_to(views)


def described(step, scanner=SCANNER):
    return {
        "source_to_axis": scanner.source_to_axis,
        "source_to_detector": scanner.source_to_detector,
        "detector": {"pixel_size": list(scanner.pitch)},
        "trajectory": {"kind": "circle", "angle_step": step},
    }


def advice(config):
    return " ".join(geometry_warnings(gbc_cli.reconstruct(config, overwrite=True).warnings))


@pytest.fixture(autouse=True)
def _save_time(monkeypatch):
    monkeypatch.setattr("gbc_cli.analysis.alignment.budget._MOST_PAIRS", 12_000)
    monkeypatch.setattr(evaluate_command, "draw_quality", lambda path, *_: path.touch())


@pytest.mark.parametrize(("true", "logged"), [(-2.4, -2.52), (2.4, None)])
def test_a_wrong_step_is_named_and_corrected(tmp_path, true, logged):
    views = circle(true, 100, offset=1.5)
    config = Stored(tmp_path, views, project(BEADS, views)).config(geometry=described(logged))
    assert "the angle step is about 2.4" in advice(config)
    result = gbc_cli.align(config)
    assert list(result.changes) == [OFFSET, STEP]
    assert result.changes[STEP] == f"{true} deg"
    assert result.detector["offset.horizontal"].value == pytest.approx(1.5, abs=0.1)
    assert not advice(result.applied_to(config))


def test_wrong_angles_in_a_file_are_named_and_left(tmp_path):
    scan = Stored(tmp_path, circle(2.85, 120), project(BEADS, circle(3, 120)))
    result = gbc_cli.align(scan.config())
    assert (result.changes, result.angle_step.status) == ({}, "contradicted")
    assert "Multiply the logged angles by 1.0526" in result.warnings[0]


def test_a_wrong_centre_leaves_no_resolution(tmp_path):
    config = Stored(tmp_path, circle(3, 120), project(BEADS, circle(3, 120, offset=3))).config()
    assert "the centre is 3.0 px off" in advice(config)
    result = gbc_cli.evaluate(config)
    assert result.metrics["resolution"] is None
    assert dict(result.summary())["geometry"].startswith("wrong: the centre is 3.0 px off")


def test_slices_find_the_direction_where_the_mid_plane_is_empty(tmp_path):
    low = BEADS * [1, 1, 0.1, 0.7, 1] - [0, 0, 3.2, 0, 0]
    config = Stored(tmp_path, circle(2.5, 96), project(low, circle(-2.5, 96))).config()
    assert "the direction of rotation is reversed" in advice(config)
    result = gbc_cli.align(config)
    assert result.changes == {"geometry.reverse_rotation": True}
    assert not advice(result.applied_to(config))


def test_an_unstated_half_fan_that_turns_the_other_way(tmp_path):
    frames = project(ROUND, circle(-2, 180, offset=22.4))
    result = gbc_cli.align(Stored(tmp_path, circle(2, 180), frames).config())
    assert list(result.changes) == [OFFSET, "geometry.reverse_rotation"]
    assert result.detector["offset.horizontal"].value == pytest.approx(22.4, abs=0.15)
    assert not any("truncation" in text for text in result.warnings)


def test_half_a_turn_gives_its_centre_and_keeps_its_step(tmp_path):
    far = replace(SCANNER, source_to_axis=900.0, source_to_detector=2700.0)
    frames = project(BEADS, circle(1, 180, offset=2.5, scanner=far))
    result = gbc_cli.align(Stored(tmp_path, circle(1, 180, scanner=far), frames).config())
    assert result.detector["offset.horizontal"].value == pytest.approx(2.5, abs=0.3)
    assert result.angle_step.status in ("confirmed", "undetermined")


def test_a_shadow_is_cropped_and_leaves_the_centre(tmp_path):
    frames = project(BEADS, circle(3, 120, offset=-1.7))
    frames[:, :, -4:] += 2.7
    scan = Stored(tmp_path, circle(3, 120), frames)
    projections = scan.config().projections.model_dump(exclude_unset=True)
    result = gbc_cli.align(scan.config(projections=projections | {"crop": {"columns": [2, 56]}}))
    assert result.changes["projections.crop.columns"] == [2, 52]
    assert result.detector["offset.horizontal"].value == pytest.approx(-1.7, abs=0.1)


def cylinder(count=300):
    scanner = replace(SCANNER, source_to_axis=14.0, source_to_detector=42.0, shape=(48, 56))
    return scanner.on_cylinder(*trajectories.low_discrepancy(count, 14.0, 30.0))


@pytest.mark.parametrize("views", [circle(3, 120), cylinder()], ids=["circle", "cylinder"])
def test_a_round_sample_on_its_side_names_the_transposition(tmp_path, views):
    scan = Stored(tmp_path, views, project(ROUND, views).transpose(0, 2, 1))
    assert "projections.transpose" in advice(scan.config())
    result = gbc_cli.align(scan.config())
    assert result.changes == {"projections.transpose": True}
    assert not advice(result.applied_to(scan.config()))


@pytest.mark.parametrize("key", ["rotation", "travel"])
def test_small_beads_in_a_large_ball_show_the_direction(tmp_path, key):
    scan = Stored(tmp_path, cylinder(), project(ROUND, cylinder()))
    config = scan.config(geometry={"vectors": "scan.geom", f"reverse_{key}": True})
    assert f"the direction of {key} is reversed" in advice(config)
    assert gbc_cli.align(config).changes == {f"geometry.reverse_{key}": False}


def test_measured_bones_are_sharp_only_with_their_own_geometry(shared_data, tmp_path):
    path, _ = open_measured(shared_data / "measured", "bones")
    settings = [f"output.path={tmp_path / 'bones.h5'}", "output.preview=false"]
    settings += [f"{OFFSET}=-0.6 px", "volume.shape=[2, 148, 148]"]
    assert not advice(gbc_cli.load_config(path, settings))
    assert "step is about 0.8°" in advice(gbc_cli.load_config(path, [*settings, f"{STEP}=0.84"]))


@given(st.floats(0.05, 10), st.floats(1e-4, 0.01), st.integers(30, 4000))
def test_a_rounded_step_stays_within_its_error(step, share, views):
    assert abs(round_step(step, share * step, views) - step) <= 2 * share * step


def test_a_step_is_rounded_to_what_a_scanner_would_use():
    assert round_step(1.2841, 0.002, 280) == 360 / 280
    assert round_step(0.7991, 0.001, 300) == 0.8


def test_the_slice_that_is_shown_holds_the_sample():
    volume = np.random.default_rng(0).normal(0, 0.01, (21, 16, 18))
    volume[2:5, 4:9, 5:12] += np.array([0.7, 1, 0.7])[:, None, None]
    inside = np.ones((16, 18), bool)
    assert choose_slice(volume, inside) == 3
    volume[10, 6:10, 6:12] += 0.9
    assert choose_slice(volume, inside) == 10


def test_a_short_arc_is_aligned_and_judged_by_the_iterative_method(tmp_path):
    scanner = replace(SCANNER, pitch=(1.2, 1.2), shape=(6, 36))
    frames = project(BEADS[:3], circle(4, 32, offset=2, scanner=scanner))
    frames[11] = np.roll(frames[11], 4, axis=1)
    settings = {"method": "iterative", "refine": {"passes": 5}}
    config = Stored(tmp_path, circle(4, 32, scanner=scanner), frames).config(
        reconstruction=settings
    )
    result = gbc_cli.align(config)
    assert result.detector["offset.horizontal"].value == pytest.approx(2, abs=0.5)

    config = result.applied_to(config)
    assert not advice(config)
    quality = gbc_cli.evaluate(config)
    assert (quality.geometry_faults, quality.outliers) == ([], [11])
    assert "at best" in dict(quality.summary())["resolution"]
