"""`gbc reconstruct --follow` behind a scanner that fills one file."""

import logging
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

import gbc_cli
from gbc_cli.errors import InputError
from tests.live.scanner import CIRCLE, Scanner, head_start, pause

IN_FILE = {"projections.path": "scan.nx", "projections.flats": None, "projections.darks": None}


@pytest.fixture
def circle(tmp_path, caplog):
    caplog.set_level(logging.INFO, "gbc_cli")
    return Scanner(tmp_path, CIRCLE)


@contextmanager
def swmr_writer(scanner, layout, closing=False):
    """Yield a function that has the file filled up to a frame, and one that has it closed."""
    stacks = [scanner.darks, scanner.flats, scanner.frames]
    stacks += [(0.95 * scanner.flats).astype("u2")] if closing else []
    keys = np.repeat([2, 1, 0, 1][: len(stacks)], [len(stack) for stack in stacks])
    angles = np.where(keys == 0, -3.0 * (np.arange(len(keys)) - 4), 0)
    np.savez(scanner.folder / "source.npz", frames=np.concatenate(stacks), keys=keys, angles=angles)
    command = [sys.executable, Path(__file__).with_name("swmr_writer.py"), scanner.folder, layout]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:

        def fill(stop):
            child.stdin.write(b"%d\n" % stop)
            child.stdin.flush()
            assert child.stdout.readline()

        yield fill, child.communicate


@pytest.mark.parametrize("layout", ["all_grow", "frames_grow", "full_size"])
def test_a_file_that_grows_in_swmr_mode(circle, caplog, layout):
    changes = IN_FILE if layout == "all_grow" else IN_FILE | {"geometry.trajectory": None}
    with swmr_writer(circle, layout) as (fill, close):

        def steps():
            for stop in (0, 3, 5, 40, 75, 110, 110, 110, 124):
                fill(stop)
                yield
            close()

        result = circle.follow(steps(), changes)
    assert head_start(caplog) > 0.8
    assert not [warning for warning in result.warnings if "closed" in warning]
    circle.assert_plain(changes)


def test_closing_flats_in_the_file_are_waited_for(circle, caplog):
    with swmr_writer(circle, "all_grow", closing=True) as (fill, close):

        def steps():
            for stop in (60, 100, 124, 124, 124, 126):
                fill(stop)
                yield
            close()

        circle.follow(steps(), IN_FILE)
    assert "this takes longer: the flat field" in caplog.text
    circle.assert_plain(IN_FILE)


def test_a_file_that_is_left_open_is_taken_with_a_warning_but_only_by_follow(circle):
    with swmr_writer(circle, "all_grow") as (fill, close):
        fill(124)
        with pytest.raises(InputError, match="still being written"):
            gbc_cli.reconstruct(circle.config(IN_FILE))
        result = circle.follow([], IN_FILE)
        close()
    assert any("has not closed" in warning for warning in result.warnings)
    circle.assert_plain(IN_FILE)


def test_a_geometry_that_grows_with_the_frames_is_refused(circle):
    with swmr_writer(circle, "all_grow") as (fill, _):
        fill(90)
        with pytest.raises(InputError, match="give the planned views"):
            circle.follow(map(fill, (100, 124)), IN_FILE | {"geometry.trajectory": None})


def test_a_plain_dataset_that_is_filled_between_openings(circle, caplog):
    changes = {"projections.path": "stack.h5"}

    def steps():
        with h5py.File(circle.folder / "stack.h5", "w") as file:
            file.create_dataset("frames", circle.frames.shape, "u2")
        for stop in (30, 60, 119, 120):
            with h5py.File(circle.folder / "stack.h5", "r+") as file:
                file["frames"][:stop] = circle.frames[:stop]
            yield from pause(8 if stop < 120 else 0)

    circle.follow(steps(), changes)
    assert head_start(caplog) > 0.9
    circle.assert_plain(changes)
