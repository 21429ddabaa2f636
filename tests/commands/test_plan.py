import re

import numpy as np
import pytest
from PIL import Image

from gbc_cli.commands.plan import plan
from gbc_cli.commands.reconstruct import reconstruct
from gbc_cli.commands.scan import description
from gbc_cli.config.loading import config_from_dict
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind, classify_trajectory
from gbc_cli.methods.gbc.coverage import judge_coverage
from gbc_cli.methods.gbc.fitting import fit_locus
from gbc_cli.scan.views import build_views
from tests.scans import Experiment

SCANNER = {
    "source_to_axis": 17.5,
    "source_to_detector": 450.5,
    "detector": {"shape": [104, 112], "pixel_size": 3.75},
}


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("gbc_cli.commands.plan.draw_plan", lambda path, *_: path.touch())


def design(folder, diameter=10, **geometry):
    settings = {
        "geometry": SCANNER | geometry,
        "plan": {"sample_diameter": diameter, "sample_height": 20},
        "output": {"path": "tomogram.h5"},
    }
    return config_from_dict(settings, folder)


@pytest.mark.parametrize("moves", ["sample", "source"])
def test_the_table_reads_back_as_a_scan_that_holds_the_sample(tmp_path, moves, undrawn):
    config = design(tmp_path, table={"path": "stage.csv", "moves": moves})
    result = plan(config)
    views = build_views(description(config), (104, 112))
    np.testing.assert_allclose(views.as_rows(), result.views.as_rows(), atol=1e-8)
    locus = fit_locus(views)
    assert judge_coverage(locus, views.source).warning is None
    assert 20 <= locus.support.height < 21
    assert len(views) == pytest.approx(locus.views_needed(3.75 * 17.5 / 450.5), abs=1)
    assert np.all(np.diff(views.source[:, 2]) > 0)
    assert np.linalg.norm(np.diff(views.source, axis=0), axis=1).max() < 3


def test_a_sphere_is_written_as_vectors_with_short_moves(tmp_path):
    result = plan(design(tmp_path, source_to_axis=40, trajectory={"kind": "sphere"}))
    views = build_views(description(design(tmp_path, vectors=str(result.table))), (104, 112))
    assert classify_trajectory(views) == TrajectoryKind.SPHERE
    assert np.linalg.norm(np.diff(views.source, axis=0), axis=1).mean() < 0.25 * 40
    assert result.figure.read_bytes().startswith(b"\x89PNG")


def test_a_wide_sample_is_told_a_distance_that_works(tmp_path, undrawn):
    with pytest.raises(InputError, match="source_to_axis") as refusal:
        plan(design(tmp_path, diameter=30))
    distance = float(re.search(r"at ([\d.]+) mm", str(refusal.value))[1])
    support = plan(design(tmp_path, diameter=30, source_to_axis=distance)).locus.support
    assert 15 <= support.radius < 15.1


def test_a_circle_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"is a circle.*--dry-run"):
        plan(design(tmp_path, trajectory={"kind": "circle", "angle_step": 1}))


CROOKED = {"offset": {"horizontal": "9 px", "vertical": "-12 px"}, "roll": 3}
REAL = [
    {"geometry.detector": SCANNER["detector"] | CROOKED, "geometry.table.moves": "sample"},
    {
        "projections": {"crop": {"rows": [4, 70], "columns": [0, 100]}, "binning": 2},
        "geometry.detector.offset": {"vertical": "-9 px"},
        "projections.transpose": True,
        "projections.flip_rows": True,
    },
    {"reconstruction.window": {"vertical_angle": 20, "horizontal_edge": "0.1 rad"}},
    {
        "geometry.table": None,
        "geometry.trajectory.kind": "low_discrepancy",
        "plan.table": "stage.csv",
        "projections.crop.columns": [8, 112],
    },
]


@pytest.mark.parametrize("changes", REAL)
def test_reconstruct_finds_what_was_promised(tmp_path, changes, undrawn):
    settings = {
        "geometry": SCANNER | {"table": {"path": "stage.csv"}},
        "plan": {"sample_diameter": 4, "sample_height": 6},
        "output": {"path": "tomogram.h5"},
    }
    scan = Experiment(tmp_path, settings)
    promised = plan(scan.config(changes)).as_json()
    if "plan.table" in changes:
        changes = changes | {"geometry.trajectory": None, "geometry.table": "stage.csv"}
    found = reconstruct(scan.config(changes), dry_run=True).as_json()
    for key in ("support_radius", "support_height", "sufficient_views", "views", "voxel_size"):
        assert promised[key] == pytest.approx(found[key], rel=1e-9), key
    assert promised["shape"] == found["shape"]
    assert promised["warnings"] == found["warnings"] == []
    assert 6 <= found["support_height"] < 6.3
    assert 0 <= found["views"] - found["sufficient_views"] <= 3


def test_a_sample_that_the_offset_detector_misses_is_refused_unless_it_is_a_wide_core(
    tmp_path, undrawn
):
    slightly_offset = CROOKED | {"offset": {"horizontal": "6 px", "vertical": "-12 px"}}
    config = design(tmp_path, 12, detector=SCANNER["detector"] | slightly_offset)
    with pytest.raises(InputError, match=r"12 mm across, but the field of view only 1[01]\."):
        plan(config)
    wide = config.corrections.model_copy(update={"sample_diameter": 12})
    assert not plan(config.model_copy(update={"corrections": wide})).warnings


def test_a_selection_of_the_planned_views_is_pointed_out(tmp_path, undrawn):
    result = plan(design(tmp_path, rows={"start": 100}))
    assert f"only {len(result.views) - 100} of" in result.warnings[0]
    assert result.locus.support.height < 20


def test_overwrite_sets_aside_all_but_our_own(tmp_path, monkeypatch):
    for name in ("stage.csv", "stage.png"):
        (tmp_path / name).write_text(name)
    warnings = plan(design(tmp_path, table="stage.csv"), overwrite=True).warnings
    assert sorted(warning.split()[-1] for warning in warnings) == [
        str(tmp_path / name) for name in ("stage.kept-1.csv", "stage.kept-1.png")
    ]
    assert (tmp_path / "stage.kept-1.csv").read_text() == "stage.csv"
    assert Image.open(tmp_path / "stage.png").convert("L").getextrema()[0] < 99
    monkeypatch.setattr("gbc_cli.commands.plan.draw_plan", lambda path, *_: path.touch())
    assert not plan(design(tmp_path, table="stage.csv"), overwrite=True).warnings


def test_a_stage_log_is_kept(tmp_path):
    (tmp_path / "stage.csv").write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        plan(design(tmp_path, table="stage.csv"))
    with pytest.raises(InputError, match="misread"):
        plan(design(tmp_path, table={"path": "stage.csv", "angle_column": 1}), overwrite=True)
    assert (tmp_path / "stage.csv").read_text() == "precious"


def test_the_table_that_a_measured_scan_followed_survives_another_plan(tmp_path, undrawn):
    def planned(diameter):
        config = design(tmp_path, diameter, table="stage.csv")
        stored = config.projections.model_copy(update={"path": tmp_path / "scan.png"})
        wanted = config.plan.model_copy(update={"sample_height": diameter})
        changes = {"projections": stored, "plan": wanted}
        return plan(config.model_copy(update=changes), overwrite=True).warnings

    assert planned(9) == planned(10) == []
    followed = (tmp_path / "stage.csv").read_bytes()
    Image.new("L", (112, 104)).save(tmp_path / "scan.png")
    assert planned(10) == []
    assert planned(8)[0].endswith("stage.kept-1.csv")
    assert (tmp_path / "stage.kept-1.csv").read_bytes() == followed
