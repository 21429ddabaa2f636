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
from gbc_cli.io import outputs
from gbc_cli.io.outputs import OutputFile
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
    with OutputFile(path, command, overwrite).write() as new:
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
    if path.is_file():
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
    outputs._sign(path, "plan")
    assert outputs._is_marked(path, "plan")
    changed = bytearray(path.read_bytes())
    changed[place % len(changed)] ^= 128
    path.write_bytes(changed)
    assert not outputs._is_marked(path, "plan")


WRITERS = {
    "signed-1/stage.csv": "plan",
    "signed-1/frame.tif": "simulate",
    "1/tomogram.h5": "reconstruct",
    "1/tomogram.tif": "reconstruct",
    "1/tomogram.ome.zarr": "reconstruct",
    "nrrd-1/tomogram.nrrd": "reconstruct",
    "motion-1/raised.motion.h5": "align",
    "1/scan.h5": None,  # from before scans were signed
    "1/scan.tif": None,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_released_file_is_known_to_its_writer_alone(name):
    path = Path(__file__).parents[1] / "released" / name
    commands = ["init", "plan", "simulate", "align", "reconstruct", "evaluate"]
    claims = [command for command in commands if not OutputFile(path, command).find_foreign()]
    assert claims == ([WRITERS[name]] if WRITERS[name] else [])


def test_labels_that_were_added_to_a_zarr_store_are_not_deleted(tmp_path):
    released = Path(__file__).parents[1] / "released/1/tomogram.ome.zarr"
    store = shutil.copytree(released, tmp_path / "t.ome.zarr")
    shutil.copytree(store / "0", store / "labels" / "0")
    with pytest.raises(InputError, match="holds labels"):
        OutputFile(store, "reconstruct", overwrite=True).check()


def test_a_failure_sets_nothing_aside(tmp_path):
    (path := tmp_path / "a.h5").write_text("measured")
    with pytest.raises(KeyboardInterrupt), OutputFile(path, "simulate", True).write():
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
