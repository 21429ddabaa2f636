"""What each time window holds, and which windows are refused."""

import re

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gbc_cli
from gbc_cli.commands.phantom import simulated_views
from gbc_cli.commands.sweep import sweep
from gbc_cli.config.time_windows import TimeWindows
from gbc_cli.errors import InputError
from scripts.benchmarks.harness import write_config
from scripts.benchmarks.time_windows import BODY
from tests.time_series.scans import KEY, BeadScan, load


def err_1(volume, truth):
    return np.abs(volume - truth).mean()


@pytest.mark.parametrize("kind", ["cylinder", "sweeps", "circle"])
def test_each_window_is_as_good_as_its_views_alone_and_has_its_own_bead(request, kind):
    scan, series = request.getfixturevalue(kind), request.getfixturevalue(f"{kind}_thirds")
    truths = [scan.truth_of_third(k) for k in range(3)]
    assert series.shape == (3, *truths[0].shape)
    for k, volume in enumerate(series):
        alone = scan.alone(k * scan.third, (k + 1) * scan.third)
        assert err_1(volume, truths[k]) < 1.02 * err_1(alone, truths[k])
        beads = [volume.flat[truth.argmax()] for truth in truths]
        assert beads == pytest.approx([0.04 if j == k else 0.01 for j in range(3)], abs=0.004)


@pytest.mark.parametrize(("kind", "third"), [("low_discrepancy", 400), ("circle", 60)])
def test_a_still_level_is_the_same_in_overlapping_windows(tmp_path, kind, third):
    still = {"simulation.phantom": {"ellipsoids": [BODY]}}
    scan = BeadScan(tmp_path, kind, third).simulate(still)
    series = load(scan.run({KEY: {"views": third, "step": third * 2 // 3 + 1}}).path)
    core = scan.truth({"simulation.phantom.ellipsoids": [BODY | {"semi_axes": [40, 30, 38]}]}) > 0
    levels = series[:, core].mean(axis=1)
    assert len(levels) == 3 and np.ptp(levels) < 0.002 * levels.mean()


def test_refinement_keeps_to_each_window(circle):
    refined = {"reconstruction.refine.passes": 1}
    series = load(circle.run(refined).path)
    np.testing.assert_allclose(series[1], circle.alone(60, 120, refined), atol=1e-5)


def test_a_second_pass_over_the_same_positions_is_not_averaged_in(tmp_path):
    scan = BeadScan(tmp_path, "low_discrepancy", 150, size=16)
    np.savetxt(
        tmp_path / "views.txt", np.tile(simulated_views(scan.config())[:150].as_rows(), (3, 1))
    )
    shape = scan.mapping["geometry"]["detector"]["shape"]
    scan.mapping["geometry"] = {"vectors": "views.txt", "detector": {"shape": shape}}
    series = load(scan.simulate().run().path)
    assert [volume.argmax() for volume in series] == [
        scan.truth_of_third(k).argmax() for k in range(3)
    ]


def test_a_dropped_frame_is_left_out_of_its_window_alone(tmp_path, circle_thirds):
    scan = BeadScan(tmp_path, "circle", 60).simulate()
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        file["entry/instrument/detector/data"][70] = np.nan
    series = load(scan.run({"corrections.drop_unusable": True}).path)
    np.testing.assert_array_equal(series[::2], circle_thirds[::2])
    assert 0 < err_1(series[1], circle_thirds[1]) < 1e-4


@pytest.mark.parametrize(("kind", "views"), [("circle", 1), ("cylinder", 25)])
def test_short_windows_are_refused_with_the_shortest_that_will_do(request, kind, views):
    scan = request.getfixturevalue(kind)
    part = {"projections.views.stop": 180, "output.path": "refused.h5"}
    with pytest.raises(InputError, match=f"windows of {views} views do not determine") as refusal:
        scan.run(part | {KEY: {"views": views}})
    assert not list(scan.folder.glob("refused*"))
    shortest = int(re.search(r"about (\d+) views", str(refusal.value))[1])
    if kind == "circle":  # half a turn and the fan's 90°, in steps of 6°
        assert shortest in (44, 45)
    scan.run(part | {KEY: {"views": shortest}}, dry_run=True)
    with pytest.raises(InputError, match="do not determine"):
        scan.run(part | {KEY: {"views": shortest - 1}}, dry_run=True)


def test_windows_of_a_helix_share_only_part_of_its_height(tmp_path):
    scan = BeadScan(tmp_path, "helix", 300)
    helix = {"geometry.trajectory.kind": "helix", "volume.shape": None}
    with pytest.raises(InputError, match="windows of 700 views do not determine"):
        scan.run(helix | {KEY: {"views": 700, "step": 100}}, dry_run=True)
    whole, shared = (
        scan.run(helix | {KEY: windows}, dry_run=True).as_json()
        for windows in (None, {"views": 875})
    )
    assert whole["support_height"] - shared["support_height"] == pytest.approx(
        384 * 25 / 900, rel=0.1
    )
    assert whole["shape"][0] - shared["shape"][0] == 2


def test_the_iterative_method_takes_few_views_but_not_a_part_of_the_height(circle, tmp_path):
    iterative = {"reconstruction.method": "iterative"}
    assert (
        len(circle.run(iterative | {KEY: {"views": 20}}, dry_run=True).as_json()["time_windows"])
        == 9
    )
    with pytest.raises(InputError, match="mm along z"):
        helix = iterative | {"geometry.trajectory.kind": "helix"}
        BeadScan(tmp_path, "helix", 100).run(helix, dry_run=True)


def test_part_of_a_sweep_is_refused_in_favour_of_a_whole_one(sweeps):
    with pytest.raises(InputError, match="is about 150 views"):
        sweeps.run({KEY: {"views": 100}})


def test_a_window_longer_than_the_scan_is_refused(circle):
    with pytest.raises(InputError, match="views is 181, but the scan has only 180 views"):
        circle.run({KEY: {"views": 181}})


def test_the_summary_says_what_becomes_of_the_turns(circle):
    def summarise(changes):
        result = circle.run(changes, dry_run=True, overwrite=True)
        assert not result.warnings
        return dict(result.summary())

    assert summarise({KEY: None})["turns"].startswith("3, which are averaged")
    assert "turns" not in summarise({KEY: None, "projections.views.stop": 70})
    cut = summarise({KEY: {"views": 70, "step": 50}})
    assert cut["time windows"] == "3 of 70 views, every 50; the last 10 views are in none"
    assert "turns" not in cut


def test_a_moving_sample_is_not_taken_for_a_wrong_geometry(tmp_path):
    scan = BeadScan(tmp_path, "circle", 90, size=32)
    swelling = {"semi_axes": [30, 25, 28], "changes": [{"until": 1, "semi_axes": [55, 50, 55]}]}
    scan.simulate({"simulation.phantom.ellipsoids": [BODY | swelling]})
    assert not scan.run().warnings  # which a run with no windows has


def test_a_wrong_geometry_is_still_found(tmp_path):
    scan = BeadScan(tmp_path, "circle", 90, size=32)
    scan.simulate({"simulation.misalignment.offset.horizontal": "3 px"})
    assert any("the geometry is wrong" in text for text in scan.run().warnings)


def test_arrays_give_the_same_series(circle, circle_thirds):
    config = circle.config()
    with h5py.File(circle.folder / "scan.h5") as file:
        series = gbc_cli.reconstruct_arrays(
            file["entry/instrument/detector/data"],
            simulated_views(config).as_rows(),
            shape=config.volume.shape,
            voxel_size=config.volume.voxel_size,
            reconstruction={"time_windows": {"views": 60}},
        )
    np.testing.assert_allclose(series, circle_thirds, atol=1e-7)


def test_other_commands_say_that_they_do_not_take_windows(circle):
    circle.run()
    with pytest.raises(InputError, match=r"is a time series \(reconstruction.time_windows\)"):
        gbc_cli.evaluate(circle.config(circle.thirds))
    path = write_config(circle.folder, circle.mapping)
    swept = sweep(path, [f"{KEY}.views=60"], ["reconstruction.filter=ramp,hann"], "0")
    assert any(f"sweep takes no notice of {KEY}" in text for text in swept.warnings)


@given(st.integers(1, 40), st.integers(1, 40), st.none() | st.integers(1, 40))
def test_every_whole_window_is_cut_and_no_other(count, views, step):
    runs = [range(start, start + views) for start in range(count) if start % (step or views) == 0]
    whole = [run for run in runs if run[-1] < count]
    assert TimeWindows(views=views, step=step).cut(count) == whole
