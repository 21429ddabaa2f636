from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.scan.stream import Stream
from tests.calibration import rig
from tests.methods.requests import method_of
from tests.scans import Experiment

VOLUME = {"shape": (6, 30, 34), "voxel_size": 0.45}
BALL = (2.5, -3.0, 0.3, 2.0, 0.04)
CROOKED = {"sideways": True, "roll": 0.03, "yaw": 0.08, "pitch": 0.05, "horizontal": 0.9}


def from_ball(grid):
    z, y, x = grid.mesh()
    return np.sqrt((x - BALL[0]) ** 2 + (y - BALL[1]) ** 2 + (z - BALL[2]) ** 2)


@cache
def core(radius, **geometry):
    views = rig.trajectory(260 if "height" in geometry else 72, (30, 40), 17.0, **geometry)
    return rig.scan_of(views, rig.integrals(views, [(radius, 0.05)], [BALL]))


@pytest.mark.parametrize(
    ("radius", "geometry"),
    [
        (14, {"height": 40}),
        (9, {"height": 40, **CROOKED}),
        (15.5, {}),
        (10, {"arc": 270, **CROOKED}),
        (16, {"horizontal": 9.0}),
    ],
    ids=["gbc", "gbc crooked", "fdk", "fdk short and crooked", "fdk offset"],
)
def test_a_wide_core_has_its_level(radius, geometry, caplog):
    scan = core(radius, **geometry)
    method, tomogram = rig.reconstructed(scan, VOLUME, sample_diameter=2 * radius)
    assert not caplog.records
    matrix = method.report.field_of_view.mask(method.grid) & (from_ball(method.grid) > 2.7)
    assert tomogram[matrix].mean() == pytest.approx(0.05, rel=0.02)
    assert tomogram[from_ball(method.grid) < 1.3].mean() == pytest.approx(0.09, rel=0.02)

    plain, biased = rig.reconstructed(scan, VOLUME)
    assert biased[matrix].mean() > 0.055 and "corrections.sample_diameter" in caplog.text
    assert method.report.field_of_view == plain.report.field_of_view


def test_the_default_volume_and_the_summary_are_of_what_was_measured():
    views = core(14, height=40).views
    plain, wide = (
        method_of(views, Volume(), Reconstruction(), sample_diameter=d) for d in (None, 28)
    )
    assert wide.grid.shape == plain.grid.shape and wide.report.field_of_view.radius < 7.5
    assert (
        wide.report.summary[:-1] == plain.report.summary and "28 mm" in wide.report.summary[-1][1]
    )


@settings(max_examples=12)
@given(
    st.floats(8.5, 15),
    st.booleans(),
    st.floats(-0.03, 0.03),
    st.floats(-0.5, 0.5),
    st.integers(1, 2),
    st.sampled_from([CpuBackend(2), ReferenceBackend()]),
)
def test_rows_are_those_of_a_wider_detector(radius, sideways, roll, offset, binning, backend):
    views = rig.trajectory(24, (31, 45), 17.0, sideways=sideways, roll=roll, horizontal=offset)
    scan = rig.scan_of(views, rig.integrals(views, [(radius, 0.05)]))
    method = method_of(
        views, Volume(), Reconstruction(), sample_diameter=2 * radius, binning=binning
    )
    sampling, numbers = replace(method.sampling, filters=()), np.arange(3, 8)
    ideal = sampling.views[numbers].as_vectors(sampling.detector)
    expected = rig.integrals(ideal, [(radius, 0.05)]) * sampling.weights
    assert not expected[..., [0, -1]].any()

    stream = Stream(scan.frames, Correction(), sampling, backend, 8)
    (whole,) = (batch.images for batch in stream.read_batches("", numbers))
    np.testing.assert_allclose(whole, expected, atol=0.025 * expected.max())
    rows = np.tile([7, 10], (len(views), 1))
    (slab,) = (batch.images for batch in stream.read_batches("", numbers, rows))
    np.testing.assert_allclose(slab[:, 7:10], whole[:, 7:10], atol=1e-5)


def test_a_diameter_that_the_cone_holds_changes_nothing_and_keeps_the_warning(caplog):
    scan = core(15.5)
    _, tomogram = rig.reconstructed(scan, VOLUME, sample_diameter=12)
    assert "truncation" in caplog.text and "sample_diameter is too small" in caplog.text
    np.testing.assert_array_equal(tomogram, rig.reconstructed(scan, VOLUME)[1])


def test_what_cannot_be_continued_is_refused_by_name():
    steps = np.arange(200)
    sphere = Scanner(20, 40, (1, 1), (30, 30)).on_sphere(
        steps * 2.4, np.arcsin(steps / 100 - 0.995)
    )
    for views, diameter, cause in [
        (core(15.5).views, 39, "too little room"),
        (rig.trajectory(72, (30, 40), 17.0, arc=235), 28, "arc is too short"),
        (sphere, 28, "sphere"),
    ]:
        with pytest.raises(InputError, match=f"sample_diameter .*{cause}"):
            method_of(views, Volume(), Reconstruction(), sample_diameter=diameter)
    scan = rig.scan_of(
        core(15.5).views, np.exp(-rig.integrals(core(15.5).views, [(15.5, 0.005)])), "transmission"
    )
    with pytest.raises(InputError, match="drift needs air"):
        rig.corrected(scan, sample_diameter=31, drift=True)


def test_refinement_still_helps():
    scan, errors = core(14, height=40), []
    for passes in (0, 2):
        settings = {"refine": {"passes": passes}}
        method, tomogram = rig.reconstructed(scan, VOLUME, settings, sample_diameter=28)
        truth = 0.05 + 0.04 * np.clip(0.5 + (BALL[3] - from_ball(method.grid)) / 0.45, 0, 1)
        inside = method.report.field_of_view.mask(method.grid)
        assert tomogram[inside].mean() == pytest.approx(truth[inside].mean(), rel=0.02)
        errors.append(np.abs(tomogram - truth)[inside].mean())
    assert errors[1] < errors[0]


@pytest.mark.parametrize("geometry", [{"height": 40, **CROOKED}, {}], ids=["gbc", "fdk"])
def test_the_command_gives_the_same_in_slabs(geometry, tmp_path, monkeypatch):
    scan = core(9 if geometry else 15.5, **geometry)
    tifffile.imwrite(tmp_path / "scan.tif", scan.frames._whole.frames, photometric="minisblack")
    np.savetxt(tmp_path / "vectors.txt", scan.views.as_rows())
    mapping = {
        "projections": {"path": "scan.tif", "values": "line_integrals"},
        "geometry": {"vectors": "vectors.txt"},
        "output": {"path": "tomogram.h5"},
        "corrections": {"sample_diameter": "18 mm" if geometry else "31 mm"},
        "volume": VOLUME | {"shape": (16, 18, 20)},
    }
    whole = Experiment(tmp_path, mapping).reconstruct()
    assert np.median(whole) == pytest.approx(0.05, rel=0.02)
    cuts = []
    monkeypatch.setattr(
        "gbc_cli.jobs.slabs.make_plan", lambda *_: cuts.append(1) or [[range(8), range(8, 16)]]
    )
    in_slabs = Experiment(tmp_path, mapping).reconstruct()
    assert cuts and np.abs(in_slabs - whole).mean() < 2e-4
