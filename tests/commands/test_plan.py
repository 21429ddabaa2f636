import re

import numpy as np
import pytest

from gbc_cli.commands.plan import plan
from gbc_cli.commands.scan import description
from gbc_cli.config.loading import config_from_dict
from gbc_cli.errors import InputError
from gbc_cli.methods.gbc.fitting import fit_locus
from gbc_cli.scan.views import configured_views

SCANNER = {
    "source_to_axis": 17.5,
    "source_to_detector": 450.5,
    "detector": {"shape": [104, 112], "pixel_size": 3.75},
}


def design(folder, diameter=10, **geometry):
    settings = {
        "geometry": SCANNER | geometry,
        "plan": {"sample_diameter": diameter, "sample_height": 20},
        "output": {"path": "tomogram.h5"},
    }
    return config_from_dict(settings, folder)


@pytest.mark.parametrize("moves", ["sample", "source"])
def test_the_table_reads_back_as_a_scan_that_holds_the_sample(tmp_path, moves):
    config = design(tmp_path, table={"path": "stage.csv", "moves": moves})
    result = plan(config)
    views = configured_views(description(config), (104, 112))
    np.testing.assert_allclose(views.as_rows(), result.views.as_rows(), atol=1e-8)
    locus = fit_locus(views)
    locus.judge(locus.coverage(views.source))
    assert 20 <= locus.support.height < 21
    assert len(views) == pytest.approx(locus.views_needed(3.75 * 17.5 / 450.5), abs=1)
    assert np.all(np.diff(views.source[:, 2]) > 0)
    assert np.linalg.norm(np.diff(views.source, axis=0), axis=1).max() < 3
    assert result.figure.read_bytes().startswith(b"\x89PNG")


def test_a_sphere_is_written_as_vectors_with_short_moves(tmp_path):
    result = plan(design(tmp_path, source_to_axis=40, trajectory={"kind": "sphere"}))
    views = configured_views(description(design(tmp_path, vectors=str(result.table))), (104, 112))
    assert fit_locus(views).support.is_ball
    assert np.linalg.norm(np.diff(views.source, axis=0), axis=1).mean() < 0.25 * 40


def test_a_wide_sample_is_told_a_distance_that_works(tmp_path):
    with pytest.raises(InputError, match="source_to_axis") as refusal:
        plan(design(tmp_path, diameter=30))
    distance = float(re.search(r"at ([\d.]+) mm", str(refusal.value))[1])
    support = plan(design(tmp_path, diameter=30, source_to_axis=distance)).locus.support
    assert 15 <= support.radius < 15.1


def test_a_stage_log_is_kept(tmp_path):
    (tmp_path / "stage.csv").write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        plan(design(tmp_path, table="stage.csv"))
    with pytest.raises(InputError, match="misread"):
        plan(design(tmp_path, table={"path": "stage.csv", "angle_column": 1}), overwrite=True)
    assert (tmp_path / "stage.csv").read_text() == "precious"
