"""`gbc sweep`, `load_projections` and the other aids to trying values on one slice."""

import json
from collections import Counter

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import gbc_cli
from gbc_cli import InputError
from gbc_cli.cli.app import main
from gbc_cli.commands.sweep import sweep
from gbc_cli.config.variations import parse_variation
from gbc_cli.io.kept_rows import KeptRows
from gbc_cli.io.projections.tiff import TiffFrames
from scripts.benchmarks.harness import write_config
from tests.methods.fdk.beads import Stack
from tests.scans import Experiment

CENTRE = "geometry.detector.offset.horizontal"
BALLS = [  # none in the mid-plane
    {"centre": [5, 1, -2], "semi_axes": [3, 7, 8], "value": 0.02},
    {"centre": [5, -4, 6], "semi_axes": [2, 2, 1.5], "value": 0.05},
]
CIRCLE = {
    "projections": {"path": "scan.tif", "values": "line_integrals"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 120,
        "detector": {"pixel_size": [1.0, 0.8], "shape": [44, 72]},
        "trajectory": {"kind": "circle", "views": 120},
    },
    "simulation": {"phantom": {"ellipsoids": BALLS}},
    "output": {"path": "tomogram.h5"},
    "compute": {"device": "cpu"},
}


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """Its detector is 2 pixels off, which the config does not know."""
    folder = tmp_path_factory.mktemp("sweep")
    experiment = Experiment(folder, CIRCLE).simulate({CENTRE: "2 px"})
    experiment.file = write_config(folder, CIRCLE)
    return experiment


def on_slice(result, page):
    return {"volume": {"shape": [1, *page.shape], "voxel_size": 0.4, "centre": [result.z, 0, 0]}}


def test_it_finds_the_centre_on_a_slice_of_the_sample_and_each_page_is_a_plain_run(scan):
    result = sweep(scan.file, [], [f"{CENTRE}=-1:4:1.5px"], None)
    assert 2.5 < result.z < 7.5 and result.best == [f"{CENTRE}=2px"]
    assert dict(result.summary())["best"] == f"--set {CENTRE}=2px" and result.sheet.is_file()
    for page, value in zip(tifffile.imread(result.pages), (-1, 0.5, 2, 3.5), strict=True):
        plain = scan.reconstruct({CENTRE: f"{value} px"} | on_slice(result, page))
        np.testing.assert_array_equal(page, plain[0])


def test_two_keys_make_a_grid_and_no_filter_is_called_best(scan, capsys):
    vary = ["--vary", "reconstruction.filter=ramp,hann"]
    vary += ["--vary", "corrections.beam_hardening=[1], [1, 0.5], [2]"]
    with pytest.raises(SystemExit, match="0"):
        main(["sweep", str(scan.file), *vary, "--z", "5000 um", "--json"])
    found = json.loads(capsys.readouterr().out)
    pages = tifffile.imread(found["pages"])
    assert found["z"] == 5 and found["best"] is None and len(pages) == 6
    np.testing.assert_allclose(pages[2], 2 * pages[0], atol=1e-6)
    assert pages[1].sum() > 1.05 * pages[0].sum() and pages[3].std() < pages[0].std()


def test_more_values_read_no_more_frames(scan, monkeypatch):
    reads, read = Counter(), TiffFrames.read

    def counting(self, index, rows, out):
        reads[count] += 1
        read(self, index, rows, out)

    monkeypatch.setattr(TiffFrames, "read", counting)
    for count in (1, 5):
        sweep(scan.file, [], [f"{CENTRE}=1:{count}:1px"], "5")
    assert 120 <= reads[5] == reads[1]


def test_a_refused_value_leaves_a_blank_page_even_if_it_is_the_configs_own(scan, caplog):
    step = "geometry.trajectory.angle_step"
    result = sweep(scan.file, [f"{step}=1", f"{CENTRE}=2px"], [f"{step}=1,3,3.2"], "5")
    assert np.isnan(tifffile.imread(result.pages)[0]).all() and result.best == [f"{step}=3"]
    assert f"with {step}=1, " in caplog.text and "arc is too short" in caplog.text


@pytest.mark.parametrize(
    ("vary", "z", "message"),
    [
        (["volume.voxel_size=1,2"], None, "takes a key of geometry"),
        (["centre_of_rotation=1,2"], None, "offset.horizontal"),
        (["reconstruction.filter=ramp,han"], None, "hann"),
        ([CENTRE], None, "KEY=A,B,C"),
        ([f"{CENTRE}=1,,2"], None, "empty value"),
        ([f"{CENTRE}=1:3"], None, "START:STOP:STEP"),
        ([f"{CENTRE}=1mm:3px:1"], None, "one unit"),
        ([f"{CENTRE}=3:1:1"], None, "never leads"),
        ([f"{CENTRE}=0:1:0.001"], None, "1001 values"),
        ([f"{CENTRE}=1,2"] * 2, None, "different keys"),
        ([f"{CENTRE}=1,2"], "40", "field of view is from"),
        ([f"{CENTRE}=1,2"], "top", "--z"),
    ],
)
def test_refusals(scan, vary, z, message):
    with pytest.raises(InputError, match=message):
        sweep(scan.file, [], vary, z)


def test_a_range_has_round_values_and_includes_its_stop():
    assert parse_variation("a=0.3 deg:-0.1:-0.1").values == [
        f"{n}deg" for n in (0.3, 0.2, 0.1, 0, -0.1)
    ]
    assert parse_variation("a=100:120:10").values == ["100", "110", "120"]


@given(st.integers(0, 3000), st.lists(st.tuples(*[st.integers(0, 60)] * 2), max_size=8))
def test_kept_rows_are_the_frames_own_whatever_the_room(room, requests):
    frames = np.random.default_rng(0).integers(0, 9999, (2, 60, 7), np.uint16)
    kept = KeptRows(Stack(frames))
    kept.room = room
    for start, stop in map(sorted, requests):
        out = np.empty((stop - start, 7), np.float32)
        kept.read(stop % 2, slice(start, stop), out)
        np.testing.assert_array_equal(out, frames[stop % 2, start:stop])
    assert sum(band.nbytes for _, band in kept._bands.values()) <= room


def test_a_null_side_of_the_volume_has_its_default(scan):
    whole = scan.reconstruct()
    assert scan.reconstruct({"volume.shape": [1, None, None]}).shape == (1, *whole.shape[1:])
    np.testing.assert_allclose(
        scan.reconstruct({"volume.shape": [None, 11, None]}), whole[:, 30:41], atol=1e-6
    )


@pytest.mark.parametrize("binning", [1, 2])
def test_loaded_projections_give_the_commands_tomogram(tmp_path, binning):
    volume = {"shape": [4, 30, 34], "voxel_size": 0.8, "centre": [5, 0, 0]}
    counts = {
        "projections": {"path": "scan.h5", "values": "counts", "binning": binning},
        "geometry.detector": {"pixel_size": [1.0, 0.8], "shape": [45, 73], "roll": 1},
        "simulation.faults.blank_frames": 2,
        "corrections.beam_hardening": [1, 0.3],
        "reconstruction.average_pixels": False,
        "volume": volume,
    }
    scan = Experiment(tmp_path, CIRCLE).simulate(counts)
    line_integrals, vectors = gbc_cli.load_projections(scan.config(counts))
    assert line_integrals.shape == (118, 45 // binning, 73 // binning)
    settings = {"reconstruction": {"average_pixels": False}, "compute": {"device": "cpu"}}
    found = gbc_cli.reconstruct_arrays(line_integrals, vectors, **volume, **settings)
    expected = scan.reconstruct(counts)
    assert np.abs(found - expected).max() < 0.01 * expected.max()
