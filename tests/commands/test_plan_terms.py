"""`gbc plan` in a scanner's terms: the lift, the time, what moves, half-fan scans and sweeps."""

import json
import re

import numpy as np
import pytest

from gbc_cli import reconstruct_arrays
from gbc_cli.commands.plan import plan
from gbc_cli.commands.reconstruct import reconstruct
from gbc_cli.commands.scan import description
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.scan.views import build_views
from tests.methods.gbc.cases import CPU, body
from tests.scans import Experiment

SHAPE = (44, 52)
READ_BACK = {"geometry.trajectory": None, "geometry.table": "plan.csv"}


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.setattr("gbc_cli.commands.plan.draw_plan", lambda path, *_: path.touch())
    detector = {"shape": SHAPE, "pixel_size": 4}
    settings = {
        "geometry": {"source_to_axis": 100, "source_to_detector": 250, "detector": detector},
        "plan": {"sample_diameter": 60, "sample_height": 120},
        "output": {"path": "tomogram.h5"},
    }
    return Experiment(tmp_path, settings)


def planned(scan, changes=None):
    return plan(scan.config(changes), overwrite=True)


def found(scan, changes):
    return reconstruct(scan.config(changes), dry_run=True).as_json()


def test_the_pitch_and_the_duration_are_those_of_the_table(scan):
    result = planned(scan, {"plan.view_time": "1500 ms"})
    figures = json.loads(json.dumps(result.as_json()))
    _, angles, heights = np.loadtxt(result.table, delimiter=",", skiprows=3).T
    assert figures["views_per_turn"] == pytest.approx(360 / (angles[1] - angles[0]))
    assert figures["pitch"] == pytest.approx(figures["views_per_turn"] * (heights[1] - heights[0]))
    assert figures["duration"] == 1.5 * len(angles)
    assert dict(result.summary())["views planned"].endswith(f"in {len(angles) / 40:.3g} min")


def test_each_alternative_holds_the_sample_with_the_views_and_lift_that_are_stated(scan):
    cylinder, *others = planned(scan).as_json()["comparison"]
    # Its window is the detector, less what curves away from the top and the bottom.
    assert cylinder["detector_used"] == pytest.approx((1 + 0.416**2 / 6) / 1.083, abs=0.002)
    assert [option["name"] for option in others] == ["ordinary helix", "stacked circles"]
    for option, method in zip(others, ("katsevich", "fdk"), strict=True):
        changes = {"geometry.trajectory": option["trajectory"]}
        result, views = found(scan, changes), build_views(description(scan.config(changes)), SHAPE)
        assert (result["method"], result["views"], result["warnings"]) == (
            method,
            option["views"],
            [],
        )
        assert 120 <= result["support_height"] < 126 and result["support_radius"] > 30
        assert result["views"] == pytest.approx(result["sufficient_views"], rel=0.02)
        assert np.ptp(views.source[:, 2]) == pytest.approx(option["lift"], rel=0.01)
        assert result.get("detector_used", 1) == pytest.approx(option["detector_used"])


def test_a_short_lift_narrows_the_cone_and_says_what_to_set(scan):
    free, limited = planned(scan).as_json(), planned(scan, {"plan.max_lift": "16 cm"})
    assert 159 < limited.as_json()["lift"] <= 160 < free["lift"]
    [warning] = limited.warnings
    key, value = re.search(r"set (\S+): (.+)$", warning).groups()
    result = found(scan, READ_BACK | {key: value})
    assert result["method"] == "gbc" and result["support_height"] >= 120 and not result["warnings"]
    assert result["views"] > free["views"]
    assert planned(scan, {"plan.max_lift": 500}).as_json() == free


def test_a_lift_that_is_too_short_is_refused_with_values_that_work(scan):
    with pytest.raises(InputError, match="does not fit in a lift") as refusal:
        planned(scan, {"plan.max_lift": 120})
    remedies = re.findall(r"(plan\.\w+) to ([\d.]+) mm", str(refusal.value))
    assert len(remedies) == 2
    for key, value in remedies:
        result = planned(scan, {"plan.max_lift": 120, key: value})
        assert result.field_of_view.height >= result.sample.height


@pytest.mark.parametrize(
    "changes",
    [
        {"plan.moves": "sample", "geometry.trajectory.views": 700},
        {"plan.views": 700, "geometry.table": {"path": "plan.csv", "moves": "sample"}},
    ],
)
def test_a_table_that_moves_the_sample_says_so_and_is_read_so(scan, changes):
    result = planned(scan, changes)
    _, angles, heights = np.loadtxt(result.table, delimiter=",", skiprows=3).T
    assert len(angles) == 700 and angles[1] < angles[0] and heights[1] < heights[0]
    views = build_views(description(scan.config(READ_BACK)), SHAPE)
    np.testing.assert_allclose(views.as_rows(), result.views.as_rows(), atol=1e-8)
    with pytest.raises(InputError, match=r"line 2.* says that the sample moves"):
        found(scan, {"geometry.table": {"path": "plan.csv", "moves": "source"}})


@pytest.mark.parametrize("note", ['"# moves: sample",,', "# Moves: Sample;;", "#moves = sample"])
def test_that_note_survives_a_spreadsheet(scan, note):
    result = planned(scan, {"plan.moves": "sample", "plan.views": 300})
    result.table.write_text(result.table.read_text().replace("# moves: sample", note))
    views = build_views(description(scan.config(READ_BACK)), SHAPE)
    np.testing.assert_allclose(views.source, result.views.source, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"plan.views": 600, "geometry.trajectory.views": 700}, "remove one"),
        (
            {"plan.moves": "sample", "geometry.table": {"path": "a.csv", "moves": "source"}},
            "remove one",
        ),
        ({"plan.moves": "sample", "geometry.vectors": "a.geom"}, "always place the source"),
        ({"plan.max_lift": 250, "geometry.trajectory.height": 300}, "plan.max_lift is 250"),
        ({"plan.sweeps": 4, "geometry.trajectory.kind": "helix"}, "low-discrepancy"),
        ({"plan.sweeps": 4, "plan.views": 601}, "604"),
    ],
)
def test_keys_at_odds_are_refused(scan, changes, reason):
    with pytest.raises(InputError, match=reason):
        planned(scan, changes)


@pytest.mark.parametrize("stated", ["0 px", "-1 px"])
def test_a_wide_sample_is_told_an_offset_that_works(scan, stated):
    changes = {"plan.sample_diameter": 95, "geometry.detector.offset.horizontal": stated}
    with pytest.raises(InputError, match="half-fan") as refusal:
        planned(scan, changes)
    key, value = re.search(r"(\S+): (\S+ px)$", str(refusal.value)).groups()
    assert value.startswith("-") == stated.startswith("-")
    promised, result = planned(scan, changes | {key: value}), found(scan, READ_BACK | {key: value})
    assert 47.5 <= promised.as_json()["support_radius"] == result["support_radius"] < 50
    assert promised.warnings == result["warnings"] == [] and result["support_height"] >= 120
    assert dict(promised.summary())["as ordinary helix"] == "cannot hold this sample"


def test_a_stated_helix_that_fills_no_cylinder_gets_its_own_methods_field_of_view(scan):
    helix = {"kind": "helix", "angle_step": 3, "height_step": 0.4}
    promised, result = (
        planned(scan, {"geometry.trajectory": helix}).as_json(),
        found(scan, READ_BACK),
    )
    assert promised["method"] == result["method"] == "katsevich"
    for key in ("support_radius", "support_height", "shape", "pitch"):
        assert promised[key] == pytest.approx(result[key]), key


def test_sweeps_go_up_and_down_and_each_fills_the_cylinder(scan):
    result = planned(scan, {"plan.sweeps": 4})
    figures, heights = result.as_json(), result.views.source[:, 2].reshape(4, -1)
    assert np.all(np.diff(heights) * [[1], [-1], [1], [-1]] > 0)
    assert figures["shortest_window"] == heights.shape[1] and figures["pitch"] is None
    assert figures["extra_travel"] == pytest.approx(3 * figures["lift"], rel=0.02)
    assert 0 <= figures["views"] - figures["sufficient_views"] < 8
    for start in range(0, heights.size, heights.shape[1]):
        rows = {"start": start, "stop": start + heights.shape[1]}
        window = found(scan, READ_BACK | {"geometry.rows": rows})
        assert window["method"] == "gbc" and window["support_height"] > 119


def test_the_shortest_window_is_the_shortest_that_reconstruct_takes(scan):
    views = planned(scan, {"plan.sweeps": 12, "plan.views": 360}).shortest_window
    found(scan, READ_BACK | {"reconstruction.time_windows": {"views": views, "step": 30}})
    with pytest.raises(InputError, match="do not determine"):
        found(scan, READ_BACK | {"reconstruction.time_windows": {"views": views - 30, "step": 30}})


def test_a_window_of_whole_sweeps_is_as_good_as_the_plain_sequence(scan):
    result = planned(scan, {"plan.sweeps": 6, "plan.views": 1200, "plan.sample_height": 60})
    scanner, phantom = Scanner(100, 250, (4, 4), SHAPE), body(29)
    plain = scanner.on_cylinder(*low_discrepancy(400, 100, result.locus.height))
    truth = phantom.voxelised(Grid.centred((28, 28, 30), 2.0))

    def err_1(views):
        frames = CPU.project_ellipsoids(phantom.as_rows(), views, 1)
        volume = {"shape": truth.shape, "voxel_size": 2, "centre": (0, 0, 0)}
        return np.abs(reconstruct_arrays(frames, views.as_rows(), **volume) - truth).mean()

    assert err_1(result.views[600:1000]) <= 1.03 * err_1(plain)
