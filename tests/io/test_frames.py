import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gbc_cli.errors import InputError
from gbc_cli.io.projections.formats import open_frames
from gbc_cli.io.rtk import read_rtk

STACK = np.random.default_rng(0).integers(0, 65535, (12, 24, 40), np.uint16)
HEADER = "NDims = 3\nDimSize = 40 24 12\nElementType = MET_USHORT\n{}\nElementDataFile = LOCAL\n"
XML = """<RTKThreeDCircularGeometry version="3">
<SourceToIsocenterDistance>100</SourceToIsocenterDistance>
<SourceToDetectorDistance>250</SourceToDetectorDistance>
<Projection><GantryAngle>90</GantryAngle></Projection></RTKThreeDCircularGeometry>"""


def assert_holds(path, expected=STACK):
    with closing(open_frames(path)) as frames, ThreadPoolExecutor(3) as pool:
        assert (frames.shape, frames.dtype) == (expected.shape, expected.dtype)
        for rows, dtype in ((slice(None), expected.dtype), (slice(7, 19), np.float32)):
            out = np.zeros(expected[:, rows].shape, dtype)
            list(pool.map(frames.read, range(len(out)), [rows] * len(out), out))
            np.testing.assert_array_equal(out, expected[:, rows])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"bigtiff": True},
        {"imagej": True, "byteorder": ">", "truncate": True},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 5, "byteorder": ">"},
        {"compression": "zlib", "tile": (16, 16), "metadata": None},
    ],
)
def test_tiff_stacks_whole_and_truncated(tmp_path, options):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, STACK, **options)
    assert_holds(path)
    path.write_bytes(path.read_bytes()[:15000])
    with pytest.raises(InputError, match=r"cut\.tif"):
        open_frames(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_three_frames_saved_as_colour_planes(tmp_path, compression):
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], **options)
    assert_holds(tmp_path / "a.tif", STACK[:3])


@pytest.mark.parametrize("mode", ["I;16", "L", "P", "LA", "RGB", "RGBA"])
def test_png_series_give_grey_values(tmp_path, mode):
    stack = STACK if mode == "I;16" else (STACK >> 8).astype(np.uint8)
    for number, frame in enumerate(stack):
        image = Image.fromarray(255 - frame if mode == "P" else frame).convert(mode)
        if mode == "P":
            image.putpalette(np.arange(255, -1, -1).repeat(3).tolist())
        image.save(tmp_path / f"p{number}.png")
    assert_holds(tmp_path, stack)
    assert_holds(tmp_path / "p3.png", stack[3:4])


def test_numbered_files_with_strays_a_gap_and_a_rival_series(tmp_path):
    folder = tmp_path / "scan 1 [new]"
    folder.mkdir()
    for number, frame in enumerate(STACK, 1):
        tifffile.imwrite(folder / f"p{number}.TIF", frame, compression=number % 2 * 8 or None)
    for name in ("flat_1", "flat_2", "flat_3", "dark", "overview"):
        tifffile.imwrite(folder / f"{name}.tif", STACK[0, :5])
    assert_holds(folder)
    assert_holds(folder / "p*.TIF")
    (folder / "p7.TIF").unlink()
    with pytest.raises(InputError, match=r"p7\.TIF is missing"):
        open_frames(folder)
    for number in range(3):
        tifffile.imwrite(folder / f"q{number}.tif", STACK[0])
    with pytest.raises(InputError, match=r"several series.*q0\.tif"):
        open_frames(folder)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": ">u2"},
        {"chunks": (5, 24, 40)},
        {"chunks": (1, 10, 16), "compression": "gzip"},
        {"chunks": (5, 1, 40), **hdf5plugin.Bitshuffle()},
    ],
)
def test_hdf5_layouts(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("my/frames", data=STACK, **options)
    assert_holds(tmp_path / "a.h5")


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


@pytest.mark.parametrize(
    ("line", "data"),
    [
        ("", STACK.tobytes()),
        ("ElementByteOrderMSB = True", STACK.byteswap().tobytes()),
        ("CompressedData = True", zlib.compress(STACK.tobytes())),
    ],
    ids=["plain", "big-endian", "compressed"],
)
def test_metaimage_whole_and_truncated(tmp_path, line, data):
    path = tmp_path / "a.mha"
    path.write_bytes(HEADER.format(line).encode() + data)
    assert_holds(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        assert_holds(path)


KEYS = "NDims DimSize Offset ElementSpacing HeaderSize CompressedData TransformMatrix ElementType"
WORDS = st.sampled_from(["2", "3", "-1", "0", "1e30", "nan", "True", "99999", "MET_FLOAT", "é"])


@given(st.dictionaries(st.sampled_from(KEYS.split()), st.lists(WORDS, max_size=3), max_size=2))
def test_any_metaimage_header_gives_frames_or_a_message(tmp_path_factory, changes):
    path = tmp_path_factory.mktemp("fuzz") / "a.mha"
    lines = "\n".join(f"{key} = {' '.join(words)}" for key, words in changes.items())
    path.write_bytes(HEADER.format(lines).encode() + STACK.tobytes())
    with suppress(InputError):
        frames = open_frames(path)
        assert 0 < np.prod(frames.shape) <= 1032 * STACK.nbytes
        frames.read(0, slice(None), np.empty(frames.shape[1:]))


@given(st.integers(0, len(XML)), st.integers(0, 4), st.text("<>/&;e-.09 n", max_size=4))
def test_any_rtk_xml_gives_vectors_or_a_message(tmp_path_factory, place, cut, insert):
    path = tmp_path_factory.mktemp("fuzz") / "a.xml"
    path.write_text(XML[:place] + insert + XML[place + cut :])
    with suppress(InputError):
        assert np.isfinite(read_rtk(path)).all()


@pytest.mark.parametrize(
    ("xml", "reason"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]>' + XML, "entity"),
        (XML.replace("250", "0"), "parallel beam"),
        (XML.replace('"3"', '"4"'), "version 4"),
        (XML.replace("90", "nan"), "GantryAngle"),
    ],
)
def test_rtk_refusals(tmp_path, xml, reason):
    (tmp_path / "a.xml").write_text(xml)
    with pytest.raises(InputError, match=reason):
        read_rtk(tmp_path / "a.xml")
