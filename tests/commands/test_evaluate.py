import json

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gbc_cli import reconstruct, simulate
from gbc_cli.analysis.evaluation.metrics import ErrorSums
from gbc_cli.commands import evaluate as pipeline
from gbc_cli.commands.evaluate import evaluate
from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.figures.comparison import draw_comparison, grey_window
from gbc_cli.figures.slices import MidPlanes
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from tests.tomograms import write_tomogram

GRID = Grid.centred((20, 5, 10), 0.5)
SUPPORT = Support((0, 0, 0), radius=100, height=5)  # slices 5 to 14
TRUTH = np.linspace(1, 3, GRID.size, dtype=np.float32).reshape(GRID.shape)


@pytest.fixture(autouse=True)
def skip_drawing(monkeypatch):
    monkeypatch.setattr(pipeline, "draw_comparison", lambda path, *_: path.touch())


def save(path, volume, grid=GRID):
    write_tomogram(Output(path=path, preview=False), volume, grid, SUPPORT, overwrite=True)


def prepare(folder, volume, compute=None, **evaluation):
    save(folder / "t.h5", volume)
    tifffile.imwrite(folder / "truth.tif", TRUTH)
    evaluation = {"reference": "truth.tif"} | evaluation
    settings = {"output": {"path": "t.h5"}, "evaluation": evaluation, "compute": compute}
    return config_from_dict(settings, folder)


def flawed():
    volume = TRUTH.copy()
    volume[7, 1, 2] += 3
    volume[19, 4, 9] -= 4
    return volume


def test_metrics_match_their_closed_forms(tmp_path):
    result = evaluate(prepare(tmp_path, flawed()))
    box = {"err_1": 7e-3, "err_inf": 4, "err_dc": 1e-3, "rmse": 0.025**0.5, "psnr": 22.0412}
    inside = {"err_1": 6e-3, "err_inf": 3, "err_dc": 6e-3, "rmse": 0.018**0.5, "psnr": 23.46787}
    assert {name: result.metrics[name] for name in box} == pytest.approx(box, rel=1e-5)
    assert result.metrics["support"] == pytest.approx(inside, rel=1e-5)
    assert json.loads(result.report.read_text()) == result.metrics
    assert ("largest error (err_inf)", "4 /mm (3 /mm in the field of view)") in result.summary()


@given(st.lists(st.integers(0, 20)))
def test_sums_do_not_depend_on_the_slabs(cuts):
    whole, pieces = ErrorSums(), ErrorSums()
    whole.add(flawed(), TRUTH)
    for pair in zip(np.split(flawed(), sorted(cuts)), np.split(TRUTH, sorted(cuts)), strict=True):
        pieces.add(*pair)
    assert pieces.metrics(pieces.peak) == pytest.approx(whole.metrics(2))


@pytest.mark.parametrize(
    ("limits", "failed"),
    [
        ({"err_1": 0.01, "err_inf": 3.5, "psnr": 20}, ["err_inf"]),
        ({"err_inf": 3.5, "psnr": 30, "region": "support"}, ["psnr"]),
    ],
)
def test_limits(tmp_path, limits, failed):
    failures = evaluate(prepare(tmp_path, flawed(), limits=limits)).failures
    assert [message.split()[0] for message in failures] == failed


def test_nan_fails_every_limit_and_is_null(tmp_path):
    volume = flawed()
    volume[3, 0, 0] = np.nan
    result = evaluate(prepare(tmp_path, volume, limits={"err_inf": 9, "err_1": 9, "psnr": 0}))
    assert len(result.failures) == 3
    assert result.metrics["err_inf"] is None


def test_a_perfect_tomogram_passes(tmp_path):
    result = evaluate(prepare(tmp_path, TRUTH, limits={"err_1": 0, "psnr": 200}))
    assert (result.failures, result.metrics["psnr"]) == ([], None)


def test_a_box_is_compared_with_its_part_of_a_larger_reference(tmp_path):
    config = prepare(tmp_path, TRUTH, reference="whole.tif")
    margins = (2, 1, 3), (1, 4, 0)
    save(tmp_path / "whole.tif", np.pad(TRUTH, np.transpose(margins)), GRID.padded(*margins))
    assert evaluate(config).metrics["err_inf"] == 0

    save(tmp_path / "whole.tif", np.zeros((23, 8, 12)), Grid.centred((23, 8, 12), 0.5))
    with pytest.raises(InputError, match=r"\(23, 8, 12\).*\(20, 5, 10\)"):
        evaluate(config)


def test_the_default_reference_is_the_phantom(tmp_path):
    from gbc_cli.commands.phantom import open_phantom

    scanner = {"source_to_axis": 20, "source_to_detector": 40, "trajectory": {"views": 200}}
    scanner["detector"] = {"pixel_size": 1, "shape": [24, 28]}
    config = config_from_dict({"geometry": scanner, "output": {"path": "t.h5"}}, tmp_path)
    truth = open_phantom(config).voxelised(GRID)
    assert np.ptp(truth) > 0
    save(tmp_path / "t.h5", truth + 0.25)
    metrics = evaluate(config).metrics
    assert (metrics["err_dc"], metrics["err_inf"]) == pytest.approx((0.25, 0.25), rel=1e-4)


def test_default_reports_are_refreshed_and_named_ones_kept(tmp_path):
    evaluate(prepare(tmp_path, flawed()))
    report = evaluate(prepare(tmp_path, TRUTH)).report
    assert json.loads(report.read_text())["err_1"] == 0

    named = prepare(tmp_path, flawed(), report=report.name)
    with pytest.raises(InputError, match="--overwrite"):
        evaluate(named)
    evaluate(named, overwrite=True)
    assert json.loads(report.read_text())["err_1"] > 0


def test_metrics_survive_a_report_that_cannot_be_written(tmp_path, caplog):
    (tmp_path / "t.h5.evaluation.json" / "in the way").mkdir(parents=True)
    result = evaluate(prepare(tmp_path, TRUTH))
    assert (result.report, result.metrics["err_1"]) == (None, 0)
    assert "was not written" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reference": "absent.tif"}, "evaluation.reference"),
        ({"report": "truth.tif"}, "is an input"),
        ({"limits": {"noise": 1}}, "limits.noise cannot apply"),
        ({"figure": "figure.doc"}, "evaluation.figure"),
        ({"compute": {"memory": "1 MiB"}}, "MiB would do"),
    ],
)
def test_bad_input(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        evaluate(prepare(tmp_path, TRUTH, **keys), overwrite=True)


def test_a_16_bit_reference_is_calibrated(tmp_path):
    config = prepare(tmp_path, TRUTH, reference="levels.h5")
    with h5py.File(tmp_path / "levels.h5", "w") as file:
        file["volume"] = np.rint((TRUTH - 1) / 1e-4).astype(np.uint16)
        file["volume"].attrs.update(scale_factor=1e-4, add_offset=1.0)
    assert evaluate(config).metrics["err_inf"] < 1e-4


@pytest.mark.parametrize("size", [0.5, 0.4])
def test_another_voxel_size_is_named_beside_ours(tmp_path, caplog, size):
    config = prepare(tmp_path, TRUTH)
    stated = {"resolution": (1e-3 / size,) * 2, "metadata": {"spacing": 1e3 * size, "unit": "um"}}
    tifffile.imwrite(tmp_path / "truth.tif", TRUTH[:, None], imagej=True, **stated)
    evaluate(config)
    expected = ["the reference's voxel size is 0.4 mm and the tomogram's 0.5 mm"] * (size != 0.5)
    assert [message.split(";")[0] for message in caplog.messages] == expected


def test_which_scans_have_a_phantom(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(pipeline, "draw_quality", lambda path, *_: path.touch())
    geometry = {"source_to_axis": 20, "source_to_detector": 40}
    geometry["trajectory"] = {"kind": "circle", "views": 60}
    geometry["detector"] = {"pixel_size": 1, "shape": [20, 24]}

    def config(scan="scan.tif", **sections):
        files = {"projections": {"path": scan, "values": "line_integrals"}}
        files["output"] = {"path": "t.h5", "preview": False}
        return config_from_dict({"geometry": geometry, **files, **sections}, tmp_path)

    simulate(config())
    reconstruct(config())
    err_1, limited = evaluate(config()).metrics["err_1"], {"limits": {"err_1": 0}}
    assert evaluate(config(evaluation=limited), no_reference=True).noise > 0
    assert "not checking evaluation.limits.err_1" in caplog.text

    tifffile.imwrite(tmp_path / "foreign.tif", tifffile.imread(tmp_path / "scan.tif"))
    (tmp_path / "scan.tif").unlink()
    assert evaluate(config()).metrics["err_1"] == err_1

    reconstruct(config("foreign.tif"), overwrite=True)
    assert "err_1" not in evaluate(config("foreign.tif")).metrics
    described = config("foreign.tif", simulation={"phantom": {"scale": 1}})
    assert evaluate(described).metrics["err_1"] == pytest.approx(err_1)
    with pytest.raises(InputError, match="no reference"):
        evaluate(config("foreign.tif", evaluation=limited))
    (tmp_path / "foreign.tif").unlink()
    with pytest.raises(InputError, match=r"foreign\.tif does not exist"):
        evaluate(config("foreign.tif"))


def test_the_grey_window_is_on_faint_features_if_they_can_be_seen():
    def planes(volume):
        found = MidPlanes(volume.shape)
        for index, image in enumerate(volume):
            found.add(index, image)
        return found

    head = Ellipsoids.shepp_logan(1.0, (0, 0, 0), 1.0).voxelised(Grid.centred((48, 48, 40), 0.04))
    noise = np.random.default_rng(0).normal(size=head.shape)
    assert grey_window(planes(head + noise / 200), planes(head)) == pytest.approx((0.98, 1.06))
    assert grey_window(planes(head + noise / 10), planes(head)) == planes(head).grey_range()
    assert grey_window(planes(TRUTH), planes(TRUTH)) == planes(TRUTH).grey_range()


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("volume", [flawed(), TRUTH * np.nan], ids=["flawed", "nan"])
def test_the_figure_is_drawn(tmp_path, monkeypatch, volume):
    monkeypatch.setattr(pipeline, "draw_comparison", draw_comparison)
    config = prepare(tmp_path, volume)
    renamed = Output(path=config.output.path.rename(tmp_path / "échantillon 岩.h5"))
    with Image.open(evaluate(config.model_copy(update={"output": renamed})).figure) as image:
        assert len(np.unique(image.convert("L"))) > 200


def test_a_log_under_the_reports_name_is_set_aside(tmp_path):
    config = prepare(tmp_path, TRUTH, report="stage.csv")
    (tmp_path / "stage.csv").write_text("angle\n0\n")
    for _ in range(2):
        evaluate(config, overwrite=True)
    assert [path.read_text() for path in tmp_path.glob("*.kept-*")] == ["angle\n0\n"]
