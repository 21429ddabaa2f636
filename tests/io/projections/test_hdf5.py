import errno
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import h5py
import hdf5plugin
import numpy as np
import pytest

from gbc_cli.errors import InputError
from gbc_cli.io.frames import read_frame
from gbc_cli.io.projections.formats import open_frames, open_raw_dataset
from gbc_cli.io.projections.hdf5 import chunks, virtual
from tests.io.stacks import STACK, assert_holds, leave_edges_unfiltered

LEFT, RIGHT = np.s_[:, :, :16], np.s_[:, :, 16:]
HALVES = {"a": np.s_[:6], "b": np.s_[6:]}
MODULES = {"a": LEFT, "b": RIGHT}


def write(path, data, **options):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=data, **options)
    return path


def write_virtual(path, parts, folder=""):
    """Each part has its file, which is named relative to the master unless `folder` is absolute."""
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for name, where in parts.items():
        write(path.parent / f"{folder}{name}.h5", STACK[where])
        layout[where] = h5py.VirtualSource(f"{folder}{name}.h5", "data", STACK[where].shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": ">u2"},
        {"chunks": (5, 24, 40)},
        {"chunks": (1, 10, 16), "compression": "gzip"},
        {"chunks": (5, 1, 40), **hdf5plugin.Bitshuffle()},
        {"chunks": (1, 24, 40), **hdf5plugin.Bitshuffle(nelems=128, cname="zstd")},
        {"chunks": (2, 24, 40), **hdf5plugin.Bitshuffle(nelems=512, cname="none")},
        {"chunks": (1, 5, 7), **hdf5plugin.Bitshuffle()},
        {"chunks": (5, 7, 40), "compression": "gzip", "shuffle": True, "fletcher32": True},
        {"chunks": (12, 2, 40), "compression": "lzf", "dtype": ">u2"},
        {"chunks": (2, 9, 40), **hdf5plugin.LZ4()},
        {"chunks": (2, 9, 40), "shuffle": True, **hdf5plugin.Zstd()},
        {"chunks": (2, 9, 40), **hdf5plugin.Blosc()},
        {"chunks": (2, 9, 40), **hdf5plugin.Blosc2()},
        {"chunks": (2, 9, 16)},
        {"chunks": (1, 24, 40), "scaleoffset": 0},
    ],
)
@pytest.mark.parametrize("stack", [STACK, STACK >> 13], ids=["random", "compressible"])
def test_hdf5_layouts(tmp_path, options, stack):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("my/frames", data=stack, **options)
    assert_holds(tmp_path / "a.h5", stack)


def test_data_exchange_in_sinogram_order(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = STACK.transpose(1, 0, 2)
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    assert_holds(tmp_path / "a.h5")


def test_a_missing_virtual_source_is_named(tmp_path):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for part in (0, 1):
        with h5py.File(tmp_path / f"part{part}.h5", "w") as file:
            file["data"] = STACK[part::2]
        layout[part::2] = h5py.VirtualSource(f"part{part}.h5", "data", (6, 24, 40))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert_holds(tmp_path / "a.h5")
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match=r"part1\.h5, which is missing"):
        open_frames(tmp_path / "a.h5")


def test_an_absurd_dataset_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**9, 10**4, 10**4), "u2", chunks=(1, 8, 8))
    with pytest.raises(InputError, match="the limits are"):
        open_frames(tmp_path / "a.h5")


def test_anu_blocks_are_unsigned_and_must_tile(tmp_path):
    for number, start in enumerate((0, 5, 10)):
        with h5py.File(tmp_path / f"block{number:08}.nc", "w") as file:
            file["proju16"] = STACK[start : start + 5].view(np.int16)
            file.attrs.update(zdim_total=[12], zdim_range=[start, min(start + 4, 11)])
    assert_holds(tmp_path)
    (tmp_path / "block00000002.nc").unlink()
    with pytest.raises(InputError, match="10 of 12 frames"):
        open_frames(tmp_path)


@pytest.mark.parametrize("axes", [["y", "rotation_angle", "x"], "x:y:theta"])
@pytest.mark.parametrize("options", [{}, {"chunks": (5, 5, 5), "compression": "gzip"}])
def test_stated_axes_of_any_dataset(tmp_path, axes, options):
    order = (1, 0, 2) if len(axes) == 3 else (2, 1, 0)
    with h5py.File(write(tmp_path / "a.h5", STACK.transpose(order), **options), "a") as file:
        (file if len(axes) == 3 else file["data"]).attrs["axes"] = axes
    assert_holds(tmp_path / "a.h5")


@pytest.mark.parametrize("chunk", [(1, 24, 40), (4, 24, 40), (6, 8, 40)])
def test_threads_decode_each_chunk_once_and_at_the_same_time(tmp_path, monkeypatch, chunk):
    path = write(tmp_path / "a.h5", STACK, chunks=chunk, compression="gzip")
    decoded, both, inflate = Counter(), threading.Barrier(2, timeout=20), chunks._FILTERS[1]

    def counted(data, *others):
        decoded[data] += 1
        if decoded.total() <= 2:
            both.wait()
        return inflate(data, *others)

    monkeypatch.setitem(chunks._FILTERS, 1, counted)
    monkeypatch.setattr("gbc_cli.system.machine.allowed_cores", lambda: 2)
    frames = open_frames(path)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(read_frame, [frames] * 12, range(12))), STACK)
    assert list(decoded.values()) == [1] * (STACK.size // np.prod(chunk))


def test_a_wrong_checksum_is_an_error(tmp_path):
    path = write(tmp_path / "a.h5", STACK, chunks=(1, 24, 40), fletcher32=True)
    path.write_bytes(path.read_bytes().replace(STACK[3, 5].tobytes(), bytes(80)))
    with pytest.raises(InputError, match="checksum"):
        assert_holds(path)


@pytest.mark.parametrize(
    "parts",
    [
        HALVES,
        MODULES,
        {str(n): n for n in range(12)},
        {"a": [0, 1, 5], "b": np.r_[2:5, 6:12].tolist()},
    ],
    ids=["halves", "modules", "images", "irregular"],
)
def test_virtual_sources_are_found_where_hdf5_finds_them(tmp_path, monkeypatch, parts):
    master = write_virtual(tmp_path / "archive/master.h5", parts)
    (tmp_path / "link.h5").symlink_to(master)
    assert_holds(tmp_path / "link.h5")

    master = master.rename(tmp_path / "master.h5")
    with pytest.raises(InputError, match="which is missing"):
        open_frames(master)
    with monkeypatch.context() as changed:
        changed.setenv("HDF5_VDS_PREFIX", f"{tmp_path}/nowhere:{tmp_path}/archive")
        assert_holds(master)
    monkeypatch.chdir(tmp_path / "archive")
    assert_holds(master)


@pytest.mark.parametrize("parts", [HALVES, MODULES])
def test_only_an_absolute_source_may_move_beside_its_master(tmp_path, parts):
    for folder in (f"{tmp_path}/raw/", "raw/"):
        master = write_virtual(tmp_path / "master.h5", parts, folder)
        (tmp_path / "raw/b.h5").replace(tmp_path / "b.h5")
        if folder != "raw/":
            assert_holds(master)
    with pytest.raises(InputError, match=r"raw/b\.h5, which is missing"):
        open_frames(master)


def test_hdf5_has_the_last_word_on_a_source_that_it_reads(tmp_path, monkeypatch):
    master = write_virtual(tmp_path / "master.h5", MODULES, "raw/")
    (tmp_path / "raw").rename(tmp_path / "moved")
    monkeypatch.setattr(virtual, "_locate", lambda _, name: tmp_path / "moved" / name[4:])
    with pytest.raises(InputError, match="HDF5 does not take"):
        open_frames(master)


@pytest.mark.parametrize("parts", [HALVES, MODULES])
@pytest.mark.parametrize("fault", ["chunks", "shorter", "empty"])
def test_a_source_that_stopped_early(tmp_path, parts, fault):
    master, whole = write_virtual(tmp_path / "master.h5", parts), STACK[parts["a"]]
    held = 0 if fault == "empty" else 4
    with h5py.File(tmp_path / "a.h5", "w") as file:
        shape = whole[:4].shape if fault == "shorter" else whole.shape
        data = file.create_dataset("data", shape, "u2", chunks=(2, 8, 8) if held else None)
        data[:held] = whole[:held]
    raw = open_raw_dataset(master)
    assert np.flatnonzero(raw.unwritten).tolist() == list(range(held, len(whole)))
    with pytest.raises(InputError, match="never written"):
        read_frame(raw.frames, 5)


def test_parts_with_no_source(tmp_path, caplog):
    master = tmp_path / "master.h5"
    short = open_raw_dataset(write_virtual(master, {"a": LEFT, "b": np.s_[:9, :, 16:]}))
    assert np.flatnonzero(short.unwritten).tolist() == [9, 10, 11]
    assert not caplog.text
    open_frames(write_virtual(master, {"a": LEFT, "b": np.s_[:, :, 18:]}))
    assert "48 pixels in each frame" in caplog.text
    with pytest.raises(InputError, match=r"60% of .* has no source"):
        open_frames(write_virtual(master, {"a": LEFT}))


def test_sources_of_another_rank_or_type(tmp_path):
    write(tmp_path / "a.h5", STACK.reshape(3, 4, 24, 40).astype(np.int32))
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[...] = h5py.VirtualSource("a.h5", "data", (3, 4, 24, 40))
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert_holds(tmp_path / "master.h5")


def test_an_unlimited_series_of_sources(tmp_path):
    for number in range(3):
        write(tmp_path / f"part{number}.h5", STACK[4 * number :][:4])
    space = h5py.h5s.create_simple(STACK.shape, (h5py.h5s.UNLIMITED, 24, 40))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (4, 1, 1), (4, 24, 40))
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_virtual(space, b"part%b.h5", b"data", h5py.h5s.create_simple((4, 24, 40)))
    with h5py.File(tmp_path / "master.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, layout)
    assert_holds(tmp_path / "master.h5")


def test_external_raw_storage_that_is_cut_short(tmp_path):
    raw = tmp_path / "frames.raw"
    path = write(tmp_path / "a.h5", STACK, external=[(str(raw), 0, STACK.nbytes)])
    assert_holds(path)
    raw.write_bytes(raw.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"frames\.raw is truncated"):
        open_frames(path)


@pytest.mark.parametrize("number", [errno.ENOLCK, 524, errno.EAGAIN])
def test_a_file_system_without_locks(tmp_path, monkeypatch, number):
    master, opened = write_virtual(tmp_path / "master.h5", MODULES), h5py.File.__init__

    def lockless(self, name, *mode, locking=None):
        if mode and locking is not False:
            raise OSError(number, f"Unable to open file (unable to lock file, errno = {number})")
        opened(self, name, *mode, locking=locking)

    monkeypatch.setattr(h5py.File, "__init__", lockless)
    if number == errno.EAGAIN:
        with pytest.raises(InputError, match="still writing"):
            open_frames(master)
    else:
        assert_holds(master)


def test_a_soft_link_to_an_external_link(tmp_path):
    write(tmp_path / "a.h5", STACK, chunks=(1, 24, 40), scaleoffset=0)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["detector"] = h5py.ExternalLink("a.h5", "data")
        file["exchange/data"] = h5py.SoftLink("/detector")
    assert_holds(tmp_path / "master.h5")


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}])
@pytest.mark.parametrize("fault", ["no chunk_iter", "second axis", "third axis"])
def test_chunks_that_the_library_cannot_list(tmp_path, monkeypatch, options, fault):
    most = {"second axis": (12, None, 40), "third axis": (12, 24, None)}.get(fault)
    if not most:

        def has(thing, name):
            return name not in ("chunk_iter", "get_num_chunks") and hasattr(thing, name)

        monkeypatch.setattr(chunks, "hasattr", has, raising=False)
    for written in (12, 8):
        with h5py.File(tmp_path / f"{written}.h5", "w", libver="latest") as file:
            shaped = {"chunks": (2, 12, 20), "maxshape": most, **options}
            data = file.create_dataset("data", STACK.shape, "u2", **shaped)
            data[:written] = STACK[:written]
            assert chunks.read_chunk_table(data) is None
    assert_holds(tmp_path / "12.h5")
    assert np.flatnonzero(open_raw_dataset(tmp_path / "8.h5").unwritten).tolist() == [8, 9, 10, 11]


@pytest.mark.parametrize("options", [{"shuffle": True}, {"compression": "gzip"}])
def test_edge_chunks_that_were_left_unfiltered(tmp_path, options):
    properties = leave_edges_unfiltered()
    assert_holds(write(tmp_path / "a.h5", STACK, chunks=(1, 10, 40), dcpl=properties, **options))


@pytest.mark.parametrize("stored", ["<i2", ">i2"])
def test_netcdfs_unsigned_attribute(tmp_path, stored):
    path = write(tmp_path / "a.h5", STACK.view(np.int16).astype(stored))
    with h5py.File(path, "a") as file:
        file["data"].attrs.update(_Unsigned="true", _FillValue=np.int16(-1))
    assert_holds(path)
    assert open_raw_dataset(path).missing == 65535
    with h5py.File(path, "a") as file:
        file["data"].attrs["scale_factor"] = 0.5
    assert_holds(path, np.float32(STACK / 2))
