import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial import KDTree

from gbc_cli import InputError, evaluate
from gbc_cli.analysis.evaluation.quality import assessment
from gbc_cli.analysis.evaluation.quality.correlation import correlate_shells
from gbc_cli.analysis.subsets import halves, thin_views
from gbc_cli.commands import evaluate as pipeline
from gbc_cli.figures.quality import draw_quality
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from scripts.benchmarks.cores import Stored, measured, rod, scan_views
from scripts.benchmarks.grains import packed

VOLUME = {"shape": [20, 28, 26], "voxel_size": 0.32}  # within the support
SCANS = {
    "helix": scan_views("helix", 400, (36, 44), height=26),
    "sphere": scan_views("sphere", 200, (40, 44)),
    "circle": scan_views("circle", 120, (36, 44)),
    "short": scan_views("short", 91, (36, 44)),
}


@pytest.fixture(autouse=True)
def skip_drawing(monkeypatch):
    monkeypatch.setattr(pipeline, "draw_quality", lambda path, *_: path.touch())


def grains(views, height=7):
    return packed(4.5, height, (0.5, 1.0), 40 * height).projected(views.as_rows(), views.shape)


@cache
def exact(kind):
    return grains(SCANS[kind], 30 if kind == "helix" else 7)


def judged(folder, views, integrals, **sections):
    scan, sections = Stored(folder, views, integrals), {"volume": VOLUME} | sections
    scan.tomogram(**sections)
    return evaluate(scan.config(**sections))


def test_a_detector_of_one_row(tmp_path):
    views, volume = scan_views("circle", 120, (1, 44)), VOLUME | {"shape": [1, 28, 26]}
    clean = Stored(tmp_path, views, grains(views)).tomogram(volume=volume)
    scan = Stored(tmp_path, views, measured(grains(views), 150))
    true = np.std(scan.tomogram(volume=volume) - clean)
    assert evaluate(scan.config(volume=volume)).metrics["noise"] == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize(
    ("kind", "window"), [*((kind, "ramp") for kind in SCANS), ("circle", "hann")]
)
def test_noise_is_that_of_the_photons(tmp_path, kind, window, caplog):
    views, noisy = SCANS[kind], measured(exact(kind), 150)
    sections = {"volume": VOLUME, "reconstruction": {"filter": window}}
    clean = Stored(tmp_path, views, exact(kind)).tomogram(**sections)
    scan = Stored(tmp_path, views, noisy)
    true = np.std(scan.tomogram(**sections) - clean)
    caplog.clear()
    result = evaluate(scan.config(**sections))
    assert result.noise == pytest.approx(true, rel=0.15)
    assert (result.outliers, caplog.text) == ([], "")


def test_bad_frames_stand_out_at_the_ends_and_in_a_run(tmp_path):
    views, frames = SCANS["helix"], measured(exact("helix"), 5000)
    bad = [0, 77, *range(190, 215), 398]
    frames[[0, *range(190, 215)]] += 0.1
    frames[77], frames[398] = np.roll(frames[77], 2, axis=1), frames[390]
    result = judged(tmp_path, views, frames, corrections={"drop_unusable": False})
    assert sorted(result.outliers) == sorted(np.argsort(result.mismatch)[-len(bad) :]) == bad


def test_frames_keep_their_numbers_and_dropped_ones_escape_the_limit(tmp_path):
    frames = measured(exact("circle"), 5000)
    frames[50], frames[31] = np.nan, frames[31, :, ::-1]
    scan = Stored(tmp_path, SCANS["circle"], frames)
    projections = scan.config().projections.model_dump(exclude_unset=True) | {"views": {"start": 1}}
    result = judged(tmp_path, SCANS["circle"], frames, projections=projections)
    assert (result.outliers, result.dropped, result.frames[0]) == ([31], [50], 1)
    assert result.scores["mismatch"] == result.mismatch[30]


def test_resolution_is_worse_when_the_sample_shakes(tmp_path):
    views = SCANS["circle"]
    shifts = np.random.default_rng(0).normal(0, 0.4, (len(views), 3))
    shaken = grains(replace(views, source=views.source + shifts, centre=views.centre + shifts))
    still, moving = (
        judged(tmp_path, views, measured(integrals, 5000)).resolution
        for integrals in (exact("circle"), shaken)
    )
    assert 2 * VOLUME["voxel_size"] <= still < moving / 1.5


def test_report_figure_and_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "draw_quality", draw_quality)
    limits = {"noise": 1e-4, "resolution": "0.1 mm", "mismatch": 1}
    result = judged(
        *(tmp_path, SCANS["circle"], measured(exact("circle"), 300)),
        evaluation={"limits": limits},
        output={"path": "échantillon 岩.h5", "preview": False},
    )
    assert [message.split()[0] for message in result.failures] == ["noise", "resolution"]
    report = json.loads(result.report.read_text())
    assert report == result.metrics
    assert (report["noise"], len(report["mismatch"])) == (result.noise, 120)
    assert "simul" not in str(result.summary())
    with Image.open(result.figure) as image:
        assert len(np.unique(image.convert("L"))) > 200


def test_a_tomogram_of_something_else_is_noticed(tmp_path, caplog):
    Stored(tmp_path, SCANS["circle"], exact("circle")[::-1]).tomogram(volume=VOLUME)
    evaluate(Stored(tmp_path, SCANS["circle"], exact("circle")).config())
    assert "is not what this config makes" in caplog.text


def test_a_large_volume_is_judged_where_the_sample_is(tmp_path, monkeypatch):
    monkeypatch.setattr(assessment, "_EFFORTS", [(False, 24, 12)])
    views = SCANS["circle"]
    result = judged(tmp_path, views, measured(0.2 * rod(views, 1, 2, x=2, y=-2.2), 3000))
    assert (result.part.shape, result.streaks_removed) == ((12, 12, 12), False)
    assert result.part.centre == pytest.approx([0, -2.2, 2], abs=1)


def test_too_little_memory_is_refused(tmp_path):
    scan = Stored(tmp_path, SCANS["circle"], exact("circle"))
    scan.tomogram(volume=VOLUME)
    with pytest.raises(InputError, match="MiB would do"):
        evaluate(scan.config(compute={"memory": "10 MiB"}))


@pytest.mark.parametrize("period", [1.5, 3.0, np.inf])
def test_resolution_is_where_the_halves_stop_sharing(period):
    grid, random = Grid.centred((36, 40, 44), 0.5), np.random.default_rng(0)
    frequency = np.sqrt(sum(f**2 for f in np.ix_(*(np.fft.fftfreq(n, 0.5) for n in grid.shape))))
    shared = np.fft.fftn(random.normal(0, 3, grid.shape)) * (frequency < 1 / period)
    pair = np.fft.ifftn(shared).real + random.normal(0, 1, (2, *grid.shape))
    found = correlate_shells(*pair, grid, Support((0, 0, 0), 12, 20)).resolution
    assert found == pytest.approx(period, rel=0.12)


@given(st.integers(0, 99), st.integers(8, 200), st.integers(1, 3))
def test_each_half_has_a_source_next_to_every_other(seed, count, repeats):
    positions = np.random.default_rng(seed).normal(size=(count, 3))
    sources = np.tile(positions, (repeats, 1))
    parts = halves(sources, np.arange(len(sources)))
    assert sorted(np.concatenate(parts)) == list(range(len(sources)))
    nearest = KDTree(sources).query(sources, 2)[0][:, 1]
    for part in parts:
        assert np.all(KDTree(sources[part]).query(sources)[0] <= nearest + 1e-4)


def test_halves_fill_a_cylinder_where_alternate_views_do_not():
    steps = np.arange(600)
    angles = steps * (np.pi + 0.002)  # so the even views keep to one side
    sources = np.c_[np.sin(angles), np.cos(angles), steps / 300]
    for part in (*halves(sources, steps), thin_views(sources, steps, 100)):
        assert KDTree(sources[part]).query(sources)[0].max() < 0.06
