"""Ways in which a tomogram could be lost at the very end, or be taken for whole when it is not."""

import os
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.tomograms import nrrd, open_tomogram, tiff
from gbc_cli.io.tomograms.hdf5 import Hdf5Output
from gbc_cli.io.tomograms.header import Header, Scaling
from gbc_cli.parallel.communicator import Communicator
from tests.tomograms import write_tomogram

SUPPORT = Support((0, 0, 0), 9, 9)
posix = pytest.mark.skipif(os.name != "posix", reason="needs sparse files and O_DSYNC")


def header_of(shape):
    return Header(Grid.centred(shape, 0.01), SUPPORT, "a: 1\n", Scaling(2.0, 0.0), {"warnings": []})


@posix
@pytest.mark.parametrize(
    ("name", "kind"), [("t.tif", tiff.TiffStackOutput), ("t.nrrd", nrrd.NrrdOutput)]
)
@pytest.mark.parametrize(
    ("config", "warnings", "kept"),
    [("a: 1\n", 1, [1]), ("a: 1\n" * 500, 10, [10]), ("a: 1\n", 100, range(16, 21))],
    ids=["a warning", "a longer config", "too many warnings"],
)
def test_a_header_grows_in_a_file_over_4_gib(tmp_path, name, kind, config, warnings, kept):
    partial = kind(tmp_path / name, header_of((2100, 1024, 1024)))
    partial.create()
    with partial.open_writer(shared=False) as write:
        for index in (0, 2099):
            write(index, np.full((1024, 1024), 2.0 * (index + 1)))
    late = [f"{number:1000}" for number in range(warnings)]
    grown = replace(partial.header, config_text=config, notes={"warnings": late})
    replace(partial, header=grown).update_header()
    with open_tomogram(partial.path) as tomogram:
        found = tomogram.notes["warnings"]
        assert tomogram.config_text == config and len(found) in kept and found == late[: len(found)]
        assert (tomogram.read(0, 1) == 2).all() and (tomogram.read(2099, 2100) == 4200).all()
    partial.path.unlink()


@posix
def test_a_huge_stack_from_a_release_that_left_no_room_is_finished(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "SPARE_ROOM", 0)
    partial = tiff.TiffStackOutput(tmp_path / "t.tif", header_of((2100, 1024, 1024)))
    partial.create()
    replace(partial, header=replace(partial.header, config_text="a: 1000\n")).update_header()
    assert tifffile.memmap(partial.path).shape == (2100, 1024, 1024)
    assert tiff.read_header(partial.path).config_text == "a: 1\n"
    partial.path.unlink()


@posix
@pytest.mark.parametrize("kind", [tiff.TiffStackOutput, nrrd.NrrdOutput, Hdf5Output])
@pytest.mark.parametrize("shared", [False, True])
def test_a_shared_file_is_written_synchronously(tmp_path, monkeypatch, kind, shared):
    """Only then does Linux's NFS client send the bytes that were written, and not whole pages."""
    import fcntl

    partial, flags = kind(tmp_path / "t", header_of((3, 5, 7))), []
    partial.create()
    monkeypatch.setattr(os, "fsync", lambda file: flags.append(fcntl.fcntl(file, fcntl.F_GETFL)))
    with partial.open_writer(shared) as write:
        write(1, np.ones((5, 7), "<u2"))
    assert [bool(each & os.O_DSYNC) for each in flags] == [shared]


@posix
def test_the_writer_says_that_a_file_is_shared_if_there_are_several_ranks(tmp_path, monkeypatch):
    opened, open_storage = [], nrrd.NrrdOutput._open_storage

    def watched(self, shared):
        opened.append(shared)
        return open_storage(self, shared)

    monkeypatch.setattr(nrrd.NrrdOutput, "_open_storage", watched)
    monkeypatch.setattr(Communicator, "size", 2)
    volume, output = np.ones((4, 3, 5), np.float32), Output(path=tmp_path / "t.nrrd", preview=False)
    write_tomogram(output, volume, Grid.centred(volume.shape, 1), SUPPORT, slab=2)
    assert set(opened) == {True}


def cut_short(path):
    os.truncate(path, path.stat().st_size - 10)


@pytest.mark.parametrize("damage", [os.unlink, cut_short])
@pytest.mark.parametrize("part", ["0/c/1/0/0", "1/c/0/0/0"])
def test_a_zarr_store_that_lost_a_chunk_is_not_read_as_zeros(tmp_path, damage, part):
    volume = np.zeros((20, 70, 9), np.float32)
    output = Output(path=tmp_path / "t.ome.zarr", preview=False)
    write_tomogram(output, volume, Grid.centred(volume.shape, 1), SUPPORT)
    assert open_tomogram(output.path).shape == volume.shape
    damage(output.path / part)
    with pytest.raises(InputError, match=part):
        open_tomogram(output.path)
