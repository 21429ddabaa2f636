"""Frames and rows of the geometry that do not go one to one."""

import numpy as np
import pytest
import tifffile

from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.errors import InputError
from tests.scan.placing import SCANNER, config, pixels

VIEWS = 30
ANGLES, HEIGHTS = np.arange(VIEWS) * 137.5 % 360, np.linspace(-9, 9, VIEWS)
FRAMES = np.random.default_rng(0).integers(4000, 9000, (VIEWS, 8, 12), np.uint16)
IN_A_ROW, IN_PASSES, ONCE = (
    np.arange(VIEWS).repeat(3),
    np.tile(np.arange(VIEWS), 3),
    np.arange(VIEWS),
)


def written(folder, frames, rows, angles=ANGLES, heights=HEIGHTS):
    """The encoder jitters."""
    jitter = np.random.default_rng(1).normal(0, 1e-4, (len(rows), 2))
    logged = np.c_[angles, heights][rows] + jitter
    np.savetxt(
        folder / "stage.csv", logged, delimiter=",", header="angle (deg),z (mm)", comments=""
    )
    tifffile.imwrite(folder / "a.tif", frames, photometric="minisblack")
    return folder / "a.tif", SCANNER | {"table": folder / "stage.csv"}


def noisy(views):
    return FRAMES[views] + np.random.default_rng(2).integers(0, 200, (len(views), 8, 12), np.uint16)


def assert_views(scan, frames, angles=ANGLES):
    np.testing.assert_allclose(pixels(scan.frames), frames, rtol=1e-6)
    np.testing.assert_allclose(scan.views.source[:, 0], 20 * np.sin(np.radians(angles)), atol=1e-3)


def means(frames, views):
    return [frames[views == view].mean(axis=0) for view in range(VIEWS)]


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("views", [IN_A_ROW, IN_PASSES], ids=["in a row", "in passes"])
def test_repeats_are_averaged(tmp_path, caplog, views, logged):
    frames = noisy(views)
    scan = open_configured_scan(config(*written(tmp_path, frames, views if logged else ONCE)))
    assert_views(scan, means(frames, views))
    assert (scan.averaged_from, scan.count, caplog.text) == (np.uint16, 90, "")


def test_logged_repeats_may_be_uneven_or_kept_apart(tmp_path):
    views = ONCE.repeat(1 + ONCE % 3)
    files = written(tmp_path, frames := noisy(views), views)
    assert_views(open_configured_scan(config(*files)), means(frames, views))
    assert_views(open_configured_scan(config(*files, repeats=1)), frames, ANGLES[views])


def test_a_selection_counts_stored_frames(tmp_path):
    files = written(tmp_path, frames := noisy(IN_A_ROW), ONCE)
    scan = open_configured_scan(config(*files, views={"start": 6, "stop": 30}))
    assert_views(scan, means(frames, IN_A_ROW)[2:10], ANGLES[2:10])
    assert scan.numbers.tolist() == list(range(6, 30, 3))


def test_repeats_on_a_circle_with_no_table(tmp_path):
    path, _ = written(tmp_path, frames := noisy(IN_A_ROW), ONCE)
    for keys in ({}, {"angle_step": 12}, {"views": 30}):
        scan = open_configured_scan(
            config(path, SCANNER | {"trajectory": {"kind": "circle"} | keys})
        )
        assert_views(scan, means(frames, IN_A_ROW), 12.0 * ONCE)


def test_a_log_of_each_exposure_with_averaged_frames(tmp_path):
    assert_views(open_configured_scan(config(*written(tmp_path, FRAMES, IN_A_ROW))), FRAMES)


def test_very_fine_steps_are_no_repeats(tmp_path):
    files = written(tmp_path, FRAMES, ONCE, 0.5 * ONCE, 0 * ONCE)
    assert_views(open_configured_scan(config(*files)), FRAMES, 0.5 * ONCE)
    files = written(tmp_path, FRAMES[IN_A_ROW], IN_A_ROW, 0.5 * ONCE, 0 * ONCE)
    assert_views(open_configured_scan(config(*files)), FRAMES, 0.5 * ONCE)


@pytest.mark.parametrize("dark", [12, 13, 14])
def test_a_repeat_without_a_beam_is_left_out(tmp_path, caplog, dark):
    frames = FRAMES[IN_A_ROW]
    frames[dark] = 100
    assert_views(open_configured_scan(config(*written(tmp_path, frames, IN_A_ROW))), FRAMES)
    assert f"left out frame {dark}" in caplog.text


@pytest.mark.parametrize(
    ("frames", "rows", "advice"),
    [
        (
            np.r_[FRAMES, FRAMES[::-1]],
            ONCE,
            "2 frames for each view, though they do not look alike",
        ),
        (FRAMES[IN_A_ROW], np.r_[ONCE, 0], "projections.repeats: 3"),
        (FRAMES[IN_A_ROW][:-5], ONCE, "projections.repeats: 3"),
        (FRAMES.swapaxes(0, 1), ONCE, "projections.sinograms: true"),
        (FRAMES.transpose(1, 2, 0), ONCE, "along the last axis"),
        (FRAMES[::2], ONCE, "by its step if frames were skipped"),
    ],
)
def test_no_range_is_advised_where_it_would_be_wrong(tmp_path, frames, rows, advice):
    with pytest.raises(InputError, match=advice) as caught:
        open_configured_scan(config(*written(tmp_path, frames, rows)))
    assert "{stop" not in str(caught.value)


def test_frames_of_different_positions_are_not_averaged(tmp_path):
    with pytest.raises(InputError, match="repeats is 2, but the geometry moves"):
        open_configured_scan(config(*written(tmp_path, FRAMES, ONCE), repeats=2))
    files = written(tmp_path, FRAMES, ONCE, 0.5 * ONCE, 0 * ONCE)
    pairs = FRAMES.reshape(-1, 2, 8, 12).mean(axis=1)
    assert_views(open_configured_scan(config(*files, repeats=2)), pairs, ONCE[:15] + 0.25)


def test_the_keys_that_are_advised(tmp_path):
    scan = open_configured_scan(
        config(*written(tmp_path, FRAMES.swapaxes(0, 1), ONCE), sinograms=True)
    )
    assert_views(scan, FRAMES)
    scan = open_configured_scan(config(*written(tmp_path, FRAMES[IN_A_ROW][:-2], ONCE), repeats=3))
    assert_views(scan, FRAMES)


def named(folder, names, frames):
    (folder / "views").mkdir()
    for name, frame in zip(names, frames, strict=True):
        tifffile.imwrite(folder / f"views/{name}.tif", frame)
    return folder / "views"


def test_files_that_are_named_by_their_angles_alone(tmp_path):
    folder = named(tmp_path, [f"core_{angle:.1f}" for angle in ANGLES], FRAMES)
    with pytest.raises(InputError, match="sort a table's rows"):
        open_configured_scan(config(folder, written(tmp_path, FRAMES, ONCE)[1]))
    rising = np.argsort(ANGLES)
    scan = open_configured_scan(config(folder, written(tmp_path, FRAMES, rising)[1]))
    assert_views(scan, FRAMES[rising], ANGLES[rising])


def test_a_second_number_counts_repeats_or_else_needs_a_choice(tmp_path):
    folder = named(tmp_path, [f"view{n % 15}_{n // 15}" for n in ONCE], FRAMES)
    geometry = written(tmp_path, FRAMES, ONCE)[1]
    with pytest.raises(InputError, match=r"projections\.order_by"):
        open_configured_scan(config(folder, geometry))
    assert_views(open_configured_scan(config(folder, geometry, order_by=[2, 1])), FRAMES)
    scan = open_configured_scan(
        config(folder, written(tmp_path, FRAMES, IN_A_ROW[:45:3].repeat(2))[1])
    )
    assert_views(scan, FRAMES.reshape(2, 15, 8, 12).mean(axis=0), ANGLES[:15])
