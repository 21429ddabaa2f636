"""Stacked circles, against the closed form of smooth beads along a tall sample."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gbc_cli
from gbc_cli import InputError
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.methods.fdk.blending import Blend
from tests.jobs.mishaps import interrupt, save_always, strike, thin_slabs
from tests.methods.fdk.beads import errors, method_for, projections, tomogram
from tests.scans import Experiment

TURN = np.arange(0, 360, 3)
HEIGHTS = [-8.0, -0.5, 9.0]
BEADS = np.array(
    [[1, -0.5, 0.3, 12, 0.02], [5, 3, -4.2, 5, 0.02], [-3, -6, 4.5, 4.5, 0.01], [2, 4, 11, 4, 0.02]]
)
VOLUME = {"shape": (56, 50, 54), "voxel_size": 0.5, "centre": (0.5, 0, 0)}


def stack(heights=HEIGHTS, turns=None, shape=(36, 80), **pose):
    turns = turns or [TURN] * len(heights)
    lifts = np.repeat(heights, [len(turn) for turn in turns])
    views = Scanner(60.0, 120.0, (1.0, 0.8), shape).on_cylinder(
        np.radians(np.concatenate(turns)), lifts
    )
    return Misalignment(**pose).applied_to(views)


@pytest.mark.parametrize(
    "views",
    [
        stack(),
        stack(HEIGHTS[::-1], [TURN, -TURN, TURN[::2] + 1]),
        stack(turns=[TURN[:76], 100 - TURN[:80], TURN]),
        stack()[np.random.default_rng(0).permutation(3 * len(TURN))],
        stack(shape=(42, 80), roll=0.02, horizontal=1.0, vertical=-1.5),
        stack(shape=(36, 52), horizontal=11),
    ],
    ids=["full", "downwards", "short", "shuffled", "crooked", "half-fan"],
)
def test_the_values_are_true_across_the_joints(views):
    method, frames = method_for(views, VOLUME), projections(views, BEADS)
    error = errors(tomogram(method, frames), method.grid, BEADS)
    assert method.report.name == "fdk" and not method.report.warnings
    assert method.report.field_of_view.mask(method.grid)[:, 25, 27].all()
    assert np.abs(error).max() < 0.04

    # Against each slice from its nearest circle alone, it is no less true and has less of a seam.
    alone = [views.source[:, 2] == height for height in HEIGHTS]
    volumes = np.array([tomogram(method_for(views[own], VOLUME), frames[own]) for own in alone])
    nearest = np.abs(np.subtract.outer(HEIGHTS, method.grid.axis(0))).argmin(axis=0)
    joined = errors(volumes[nearest, np.arange(len(nearest))], method.grid, BEADS)
    assert np.abs(error).mean() <= np.abs(joined).mean()
    joints = np.flatnonzero(np.diff(nearest))
    steps = [np.abs(np.diff(each, axis=0)[joints]).mean() for each in (error, joined)]
    assert steps[0] < 0.7 * steps[1]


def test_the_default_volume_holds_all_the_circles():
    method = method_for(stack(), {})
    reach = 18 / 120 * (60 - method.support.radius)
    ends = [method.grid.lower[0], method.grid.upper[0]]
    assert ends == pytest.approx([HEIGHTS[0] - reach, HEIGHTS[-1] + reach], abs=0.3)


def test_lost_frames_are_made_up_for_and_a_lost_circle_shortens_the_field():
    views, usable = stack(), np.ones(360, bool)
    usable[[5, 130, 131]] = usable[240:] = False
    method = method_for(views, VOLUME, usable)
    values = tomogram(method, projections(views, BEADS) * usable[:, None, None])
    inside = method.report.field_of_view.mask(method.grid)
    assert inside[:38, 25, 27].all() and not inside[42:].any()
    assert np.abs(errors(values, method.grid, BEADS)[inside]).max() < 0.06


def test_a_small_overlap_narrows_the_field_of_view():
    report = method_for(stack([0, 14.0]), {}).report
    assert report.field_of_view.radius == pytest.approx(60 - 1.05 * 14 / 0.3)
    assert "overlap too little" in dict(report.summary)["field of view"]


@pytest.mark.parametrize(
    ("views", "message"),
    [
        (stack([0, 9, 40]), "z 9 and 40 mm .* seen by neither.* up to 12.7"),
        (stack(turns=[TURN, TURN[:50], TURN]), "circle at z -0.5 mm, the arc is too short"),
    ],
)
def test_refusals(views, message):
    with pytest.raises(InputError, match=message):
        method_for(views)


@given(st.lists(st.floats(0.5, 9.9), min_size=1, max_size=6), st.floats(0.2, 0.8))
def test_shares_are_continuous_and_only_of_circles_that_see_the_slice(steps, below):
    heights = np.cumsum([0, *steps])
    blend = Blend(heights, heights - 11 * below, heights + 11 * (1 - below), None, None)
    z = np.arange(blend.bottoms[0] + 0.001, blend.tops[-1], 0.002)
    shares = blend.shares(z)
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    assert np.abs(np.diff(shares)).max() < 0.02
    assert not shares[(z < blend.bottoms[:, None]) | (z > blend.tops[:, None])].any()


CONFIG = {
    "projections": {"path": "scan.h5", "values": "line_integrals"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 120,
        "detector": {"pixel_size": [1.0, 0.8], "shape": [36, 80]},
        "trajectory": {"kind": "circle", "heights": HEIGHTS, "views": 120},
    },
    "simulation": {
        "phantom": {"ellipsoids": [{"centre": [0, 1, -1], "semi_axes": [40, 9, 10], "value": 0.02}]}
    },
    "volume": VOLUME,
    "output": {"path": "tomogram.h5", "preview": False},
    "compute": {"device": "cpu"},
}


def test_slabs_a_resumed_run_and_a_region_give_the_same_level_rod(tmp_path, monkeypatch, caplog):
    scan = Experiment(tmp_path, CONFIG).simulate()
    whole = scan.reconstruct()
    assert whole[:, 20:32, 19:31].mean(axis=(1, 2)) == pytest.approx(0.02, rel=0.005)
    assert not caplog.records
    region = scan.reconstruct({"volume.shape": [4, 50, 54], "volume.centre": [4.5, 0, 0]})
    np.testing.assert_allclose(region, whole[34:38], atol=2e-6)

    (tmp_path / "tomogram.h5").unlink()
    thin_slabs(monkeypatch, 15)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        save_always(patch)
        strike(patch, "batch", 7, interrupt)
        gbc_cli.reconstruct(scan.config())
    assert list(tmp_path.glob("*.resume/backprojection*"))
    with gbc_cli.open_tomogram(gbc_cli.reconstruct(scan.config(), resume=True).path) as resumed:
        np.testing.assert_allclose(resumed[:], whole, atol=2e-6)
