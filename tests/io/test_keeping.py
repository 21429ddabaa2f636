import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.errors import InputError
from gbc_cli.io import keeping
from gbc_cli.io.keeping import keeping_output
from gbc_cli.io.tables import write_stage_table

FRAMES = np.arange(5 * 6 * 7, dtype="u2").reshape(5, 6, 7)


def make(path):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["data"] = FRAMES
    elif path.suffix == ".tif":
        tifffile.imwrite(path, FRAMES)
    elif path.suffix == ".csv":
        write_stage_table(path, np.arange(3.0), np.arange(3.0))
    else:
        path.mkdir()
        for number, frame in enumerate(FRAMES):
            tifffile.imwrite(path / f"p{number}.tif", frame)


def write(path, command="simulate", overwrite=True):
    with keeping_output(path, overwrite, command) as new:
        make(new)


def content(path):
    return {f.name: f.read_bytes() for f in path.iterdir()} if path.is_dir() else path.read_bytes()


def kept(path):
    return [content(file) for file in sorted(path.parent.glob("*.kept-*"))]


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.csv", "frames"])
def test_only_our_own_is_replaced(tmp_path, name, caplog):
    make(path := tmp_path / name)
    measured = content(path)
    with pytest.raises(InputError, match="--overwrite would set it aside"):
        write(path, overwrite=False)
    write(path)
    ours = content(path)
    write(path)
    assert kept(path) == [measured]
    assert len(caplog.messages) == 1
    assert f"{path.stem}.kept-1{path.suffix}" in caplog.text
    write(path, "plan")
    assert kept(path) == [measured, ours]


def edit_frame(path):
    with h5py.File(path, "r+") as file:
        np.testing.assert_array_equal(file["data"], FRAMES)
        file["data"][2, 3, 4] = 0


EDITS = [
    ("a.h5", edit_frame),
    ("a.tif", lambda path: tifffile.memmap(path).__setitem__(0, 9)),
    ("a.csv", lambda path: path.write_text(path.read_text().replace(",2\n", ",3\n"))),
    ("frames", lambda path: tifffile.memmap(path / "p1.tif").__setitem__(0, 9)),
    ("frames", lambda path: (path / "notes.txt").write_text("mine")),
]


@pytest.mark.parametrize(("name", "edit"), EDITS)
def test_what_was_edited_is_no_longer_ours(tmp_path, name, edit):
    write(path := tmp_path / name)
    before = path.stat()
    edit(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    edited = content(path)
    write(path)
    assert kept(path) == [edited]


@given(st.binary(min_size=1, max_size=90), st.integers(0, 200), st.booleans())
def test_any_changed_byte_is_noticed(tmp_path_factory, data, place, is_text):
    path = tmp_path_factory.getbasetemp() / "signed"
    path.write_bytes(b"# gbc table\n" * is_text + data)
    keeping._sign(path, "plan")
    assert keeping._is_signed(path, "plan")
    changed = bytearray(path.read_bytes())
    changed[place % len(changed)] ^= 128
    path.write_bytes(changed)
    assert not keeping._is_signed(path, "plan")


@pytest.mark.parametrize(("name", "command"), [("stage.csv", "plan"), ("frame.tif", "simulate")])
def test_a_stored_signature_is_still_known(tmp_path, name, command):
    shutil.copy(Path(__file__).parents[1] / "released/signed-1" / name, tmp_path)
    write(tmp_path / name, command)
    assert not kept(tmp_path / name)


def test_a_failure_gives_the_name_back(tmp_path):
    (path := tmp_path / "a.h5").write_text("measured")
    with pytest.raises(KeyboardInterrupt), keeping_output(path, True, "simulate"):
        raise KeyboardInterrupt
    assert content(tmp_path) == {"a.h5": b"measured"}


def test_of_a_link_to_an_archive_only_the_link_moves(tmp_path):
    (archive := tmp_path / "archive").mkdir()
    (archive / "a.h5").write_text("measured")
    (path := tmp_path / "a.h5").symlink_to(archive / "a.h5")
    write(path)
    assert (content(archive), kept(path)) == ({"a.h5": b"measured"}, [b"measured"])


def test_the_folder_of_a_config_stays_where_it_is(tmp_path):
    (tmp_path / "scan.yaml").write_text("projections: {path: .}")
    with pytest.raises(InputError, match="holds a config"):
        write(tmp_path)
