"""`gbc reconstruct --follow` behind a scanner that writes a file for each frame."""

import logging
import re

import numpy as np
import pytest
import tifffile
from PIL import Image

import gbc_cli
from gbc_cli.commands import reconstruct as command
from gbc_cli.commands.follow import follow_scan
from gbc_cli.config.loading import dump_config, load_config
from gbc_cli.errors import GbcError, InputError
from gbc_cli.jobs import checkpoints
from gbc_cli.jobs.memory import Budget
from gbc_cli.parallel.communicator import ThreadCommunicator
from scripts.benchmarks.following import encode_tiff
from tests.live.scanner import (
    CIRCLE,
    HELIX,
    LOW_DISCREPANCY,
    PREVIEWS,
    STACKED,
    Scanner,
    head_start,
    pause,
)


@pytest.fixture(autouse=True)
def _log_progress(caplog):
    caplog.set_level(logging.INFO, "gbc_cli")


@pytest.fixture
def circle(tmp_path):
    return Scanner(tmp_path, CIRCLE)


@pytest.mark.parametrize(
    ("trajectory", "values"),
    [
        (LOW_DISCREPANCY, "line_integrals"),
        (CIRCLE, "line_integrals"),
        (STACKED, "counts"),
        (HELIX, "line_integrals"),
    ],
)
def test_each_direct_method_works_during_the_scan_and_gives_a_plain_tomogram(
    tmp_path, caplog, trajectory, values
):
    scanner, previews = Scanner(tmp_path, trajectory, values), set()

    def steps():
        yield from pause(3)  # not even the folder is there
        for _ in scanner.scan(each=len(scanner.frames) // 6):
            yield
            if scanner.preview.exists():
                previews.add(Image.open(scanner.preview).tobytes())
                assert not scanner.output.exists()

    result = scanner.follow(steps(), PREVIEWS)
    assert len(previews) >= 3
    assert head_start(caplog) > 0.6
    assert "estimated to be sufficient" in caplog.text
    assert len(list((tmp_path / "frames").iterdir())) == len(scanner.frames)
    assert result.warnings == scanner.assert_plain().warnings


@pytest.mark.parametrize(
    "changes",
    [
        {"reconstruction.refine.passes": 1},
        {"projections.crop.rows": [2, 33], "projections.views.step": 2, "volume.centre": [9, 3, 0]},
        {"corrections.sample_diameter": 150, "corrections.beam_hardening": [1, 0.1]},
    ],
)
def test_the_head_start_serves_other_settings(tmp_path, caplog, changes):
    scanner = Scanner(tmp_path)
    scanner.follow(scanner.scan(), changes)
    assert head_start(caplog) > 0.5
    assert not scanner.preview.exists()
    scanner.assert_plain(changes, 1e-4)


def test_slabs_are_finished_from_the_files(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(Budget, "thickest", lambda *_, **__: 12)
    scanner = Scanner(tmp_path)
    assert scanner.follow(scanner.scan()).as_json()["slabs"] == 2
    assert "several slabs: 11 of its 22 slices" in caplog.text
    assert head_start(caplog) > 0.6
    scanner.assert_plain()


def test_frames_may_be_late_out_of_order_or_renamed_into_place(circle, caplog):
    def steps():
        yield from circle.scan([*range(1, 30), *range(31, 50)], each=20)
        yield from pause(4)
        circle.write(0)  # the others were taken to start the scan
        for number in np.random.default_rng(0).permutation(range(50, 120)):
            hidden = circle.path(number).with_suffix(".tif.tmp")
            hidden.write_bytes(encode_tiff(circle.frames[number]))
            yield from pause(int(number % 15 == 0))
            hidden.rename(circle.path(number))
        yield from pause(20)
        circle.write(30)

    circle.follow(steps())
    assert "changed the order" in caplog.text
    assert head_start(caplog) > 0.9
    circle.assert_plain()


def test_files_that_are_made_at_full_size_and_then_filled(tmp_path, caplog):
    scanner = Scanner(tmp_path, CIRCLE)

    def steps():
        for number, frame in enumerate(scanner.frames):
            scanner.write(number, 0 * frame)
        yield from pause(8)
        for number, frame in enumerate(scanner.frames):
            if number in (0, 40, 80, 119):
                scanner.write(number, frame * (np.arange(36) < 20)[:, None].astype(frame.dtype))
                yield from pause(8)  # for longer than follow.settle
            scanner.write(number)

    scanner.follow(steps())
    assert "taken again" not in caplog.text
    assert head_start(caplog) > 0.9
    scanner.assert_plain()


def test_half_a_frame_is_told_from_one_that_is_half_air(tmp_path, caplog):
    """On a filled cylinder, line integrals without noise have any number of blank rows."""
    scanner = Scanner(tmp_path, LOW_DISCREPANCY | {"views": 299}, "line_integrals")

    def steps():
        for number, frame in enumerate(scanner.frames):
            if number in (50, 100, 150, 200, 298):
                scanner.write(number, frame * (np.arange(36 * 40) < 730).reshape(36, 40))
                yield from pause(3)
            scanner.write(number)

    scanner.follow(steps())
    assert "taken again" not in caplog.text
    assert head_start(caplog) > 0.9
    scanner.assert_plain()


def test_a_header_whose_strips_are_missing(circle, caplog):
    def steps():
        yield from circle.scan(range(119))
        tifffile.imwrite(circle.path(119), circle.frames[119], rowsperstrip=18, compression="zlib")
        with tifffile.TiffFile(circle.path(119), mode="r+") as tiff:
            lengths = tiff.pages.first.tags["StripByteCounts"]
            lengths.overwrite((lengths.value[0], 0))
        yield from pause(10)
        circle.write(119)

    circle.follow(steps())
    assert head_start(caplog) > 0.9
    circle.assert_plain()


def test_headerless_files_in_a_folder_for_each_circle(tmp_path, caplog):
    scanner = Scanner(tmp_path, STACKED)
    changes = {"projections.path": None, "projections.parts": ["lower", "upper"]}
    changes["projections.raw"] = {"shape": [36, 40]}

    def steps():
        for number, frame in enumerate(scanner.frames):
            file = tmp_path / changes["projections.parts"][number // 80] / f"{number % 80}.raw"
            file.parent.mkdir(exist_ok=True)
            if number % 50 == 0:
                file.write_bytes(frame.tobytes()[:1000])
                yield
            file.write_bytes(frame.tobytes())

    scanner.follow(steps(), changes)
    assert head_start(caplog) > 0.6
    scanner.assert_plain(changes)


def test_a_frame_that_is_taken_again_replaces_the_first(circle, caplog):
    def steps():
        yield from circle.scan(range(90))
        yield from pause(4)
        circle.write(7, circle.frames[50])
        yield from pause(4)
        yield from circle.scan(range(90, 120))

    circle.follow(steps())
    assert "view 7 changed" in caplog.text
    assert head_start(caplog) > 0.6
    circle.assert_plain()


@pytest.mark.parametrize("level", [0, 1])
def test_a_dead_beam_is_warned_of_at_once_and_its_frames_are_dropped(tmp_path, caplog, level):
    scanner = Scanner(tmp_path, CIRCLE)

    def steps():
        yield from scanner.scan(range(50))
        yield
        for number in range(50, 54):
            scanner.write(number, level * scanner.darks[0])
            yield
        assert "no beam since frame 50" in caplog.text
        yield from scanner.scan(range(54, 120))

    result = scanner.follow(steps())
    assert "this takes longer: the set of usable frames changed" in caplog.text
    assert result.as_json()["views"] == 116
    scanner.assert_plain()


@pytest.mark.parametrize(("trajectory", "by"), [(LOW_DISCREPANCY, 0.55), (CIRCLE, 0.85)])
def test_a_wrong_centre_is_warned_of_during_the_scan(tmp_path, caplog, trajectory, by):
    fault = {"simulation.misalignment.offset.horizontal": "2 px"}
    scanner = Scanner(tmp_path, trajectory, changes=fault)

    def steps():
        yield from scanner.scan(range(int(by * len(scanner.frames))), each=25)
        yield from pause(2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scanner.follow(steps())
    assert "gbc align" in caplog.text


def test_closing_flats_are_waited_for(circle, caplog):
    changes = {"projections.flats_after": "after.tif"}

    def steps():
        yield from circle.scan()
        yield from pause(10)
        assert circle.preview.exists()
        tifffile.imwrite(circle.folder / "after.tif", (0.95 * circle.flats).astype("u2"))

    circle.follow(steps(), changes | PREVIEWS)
    assert "takes longer, as it is begun when the scan ends: projections.flats_after" in caplog.text
    circle.assert_plain(changes)


def test_another_exposure_is_found_at_the_end(circle, caplog):
    tifffile.imwrite(circle.folder / "flats.tif", circle.flats // 2)
    circle.follow(circle.scan())
    assert "this takes longer: the views' exposure changed" in caplog.text
    circle.assert_plain()


@pytest.mark.parametrize(
    "changes",
    [
        {"corrections.rings": True},
        {"reconstruction.method": "iterative", "reconstruction.refine.passes": 1},
    ],
)
def test_what_needs_every_view_has_previews_and_says_why_it_waits(circle, caplog, changes):
    def steps():
        yield from circle.scan()
        assert circle.preview.exists()

    circle.follow(steps(), changes | PREVIEWS)
    assert re.search("takes longer.*needs every view", caplog.text)
    circle.assert_plain(changes)


def test_repeated_exposures_of_a_table_are_averaged_as_they_come(circle, caplog):
    (circle.folder / "stage.csv").write_text("angle\n" + "".join(f"{3 * n}\n" for n in range(120)))
    changes = {"geometry.trajectory": None, "geometry.table": "stage.csv", "projections.repeats": 2}
    circle.frames = np.stack([circle.frames, circle.frames + 9], axis=1).reshape(240, 36, 40)
    circle.follow(circle.scan(each=35), changes)
    assert head_start(caplog) > 0.6
    circle.assert_plain(changes)


@pytest.mark.parametrize("follow", [True, False])
def test_an_interrupted_run_is_resumed(tmp_path, caplog, monkeypatch, follow):
    monkeypatch.setattr(checkpoints.Checkpointer, "_interval", lambda *_: 0)
    scanner = Scanner(tmp_path)

    def steps():
        yield from scanner.scan(range(200), each=70)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scanner.follow(steps())
    with pytest.raises(InputError, match="pass --resume"):
        scanner.follow([])
    if follow:
        scanner.follow(scanner.scan(range(200, 300)), resume=True)
        assert re.search(r"resuming with \d\d+ views", caplog.text)
    else:
        list(scanner.scan(range(200, 300)))
        gbc_cli.reconstruct(scanner.config(), resume=True)
    assert head_start(caplog) > 0.2
    scanner.assert_plain()


def test_a_frame_that_changed_while_gbc_was_stopped_is_not_kept(circle, caplog):
    with pytest.raises(GbcError, match="no frame has come"):
        circle.follow(circle.scan(range(100)))
    circle.write(7, circle.frames[50])
    list(circle.scan(range(100, 120)))
    circle.follow([], resume=True)
    assert "this takes longer: the pixels of view 7 changed" in caplog.text
    circle.assert_plain()


@pytest.mark.parametrize("trajectory", [{"kind": "circle", "angle_step": 3}, LOW_DISCREPANCY])
def test_a_scan_that_stops_ends_with_advice_that_works(tmp_path, trajectory):
    scanner = Scanner(tmp_path, trajectory)
    count = len(scanner.frames) - 10
    with pytest.raises(GbcError, match=rf"30 s \(follow.timeout\), with {count} of") as stopped:
        scanner.follow(scanner.scan(range(count), each=100))
    assert not scanner.output.exists()
    (tmp_path / "config.yaml").write_text(dump_config(scanner.config()))
    settings = re.findall(r"--set (\S+)", str(stopped.value))
    result = gbc_cli.reconstruct(load_config(tmp_path / "config.yaml", settings))
    assert result.as_json()["views"] == count


def test_frames_beyond_the_geometry_that_come_after_a_pause_are_an_error(circle, monkeypatch):
    monkeypatch.setattr(
        command, "discard_head_start", lambda _: circle.write(120, circle.frames[0])
    )
    with pytest.raises(GbcError, match="more frames have come than the 120"):
        circle.follow(circle.scan(each=100))


def test_time_windows_are_made_when_the_scan_ends(tmp_path, caplog):
    scanner, changes = Scanner(tmp_path), {"reconstruction.time_windows": {"views": 150}}
    scanner.follow(scanner.scan(each=120), changes)
    assert "scan ends: reconstruction.time_windows" in caplog.text
    scanner.assert_plain(changes)


def test_a_scan_that_never_starts(circle):
    with pytest.raises(GbcError, match=r"none yet: .*frames does not exist"):
        circle.follow([])


def test_what_cannot_be_followed_is_refused_by_name(circle):
    circle.write(0)
    for changes, words in [
        ({"output.path": "frames/tomogram.h5"}, "never writes into the scanner's folder"),
        ({"projections.sinograms": True}, "projections.sinograms"),
        ({"geometry.trajectory.views": None}, "set geometry.trajectory.views"),
        ({"projections.flats": None}, "projections.flats"),
        ({"output.path": "simulated.h5"}, "already exists"),
    ]:
        with pytest.raises(InputError, match=words):
            circle.follow([], changes)
    rank, flags = (
        ThreadCommunicator.make_group(2)[0],
        dict.fromkeys(["overwrite", "resume", "dry_run"]),
    )
    with (
        pytest.raises(InputError, match="several ranks"),
        follow_scan(circle.config(), rank, **flags),
    ):
        pass
    assert [file.name for file in (circle.folder / "frames").iterdir()] == ["view_0001.tif"]
