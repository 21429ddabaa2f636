import zlib
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gbc_cli.errors import InputError
from gbc_cli.io.projections.formats import open_frames
from gbc_cli.io.rtk import read_rtk
from tests.io.stacks import STACK, assert_holds

HEADER = "NDims = 3\nDimSize = 40 24 12\nElementType = MET_USHORT\n{}\nElementDataFile = LOCAL\n"
XML = """<RTKThreeDCircularGeometry version="3">
<SourceToIsocenterDistance>100</SourceToIsocenterDistance>
<SourceToDetectorDistance>250</SourceToDetectorDistance>
<Projection><GantryAngle>90</GantryAngle></Projection></RTKThreeDCircularGeometry>"""
MATRIX = "0 0 250 0  0 -250 0 0  1 0 0 -100"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"bigtiff": True},
        {"imagej": True, "byteorder": ">", "truncate": True},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 5, "byteorder": ">"},
        {"compression": "zlib", "tile": (16, 16), "metadata": None},
        {"compression": "zlib", "rowsperstrip": 24},
        {"compression": "packbits", "rowsperstrip": 1, "bigtiff": True},
        {"compression": "packbits", "predictor": True},
        {"compression": "zstd", "rowsperstrip": 7, "predictor": True},
        {"compression": "lzma", "rowsperstrip": 7},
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


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}])
def test_tiff_floats_with_a_predictor(tmp_path, options):
    stack = (STACK / 7).astype(np.float32)
    tifffile.imwrite(tmp_path / "a.tif", stack, compression="lzw", predictor=3, **options)
    assert_holds(tmp_path / "a.tif", stack)


@pytest.mark.parametrize("compression", ["lzw", "zlib"])
def test_a_damaged_strip_is_an_error(tmp_path, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[0], compression=compression, rowsperstrip=8)
    with tifffile.TiffFile(path) as tiff:
        start, length = tiff.pages.first.dataoffsets[1], tiff.pages.first.databytecounts[1]
    data = path.read_bytes()
    path.write_bytes(data[: start + 50] + bytes(length - 50) + data[start + length :])
    with pytest.raises(InputError, match=r"cannot read .*a\.tif"):
        assert_holds(path, STACK[:1])


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(("axis", "samples"), [(3, 3), (3, 4), (1, 3)])
def test_grey_stored_as_colour(tmp_path, compression, axis, samples):
    colours = np.stack([STACK, STACK, STACK, 0 * STACK + 65535][:samples], axis)
    layout = "contig" if axis == 3 else "separate"
    options = {"photometric": "rgb", "planarconfig": layout, "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", colours, **options)
    assert_holds(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_true_colour_is_refused(tmp_path, suffix):
    Image.fromarray(STACK[:3].astype(np.uint8).transpose(1, 2, 0)).save(tmp_path / f"a.{suffix}")
    with pytest.raises(InputError, match="in colour"):
        assert_holds(tmp_path / f"a.{suffix}", STACK[:1].astype(np.uint8))


def test_a_grey_tiff_palette_gives_its_values(tmp_path):
    stack, palette = STACK.astype(np.uint8), np.tile(257 * np.arange(255, -1, -1), (3, 1))
    tifffile.imwrite(tmp_path / "a.tif", 255 - stack, colormap=palette.astype(np.uint16))
    assert_holds(tmp_path / "a.tif", stack)


@pytest.mark.parametrize("kind", ["first", "last", "unmarked", "one stack"])
def test_thumbnails_are_no_frames(tmp_path, kind):
    for number, frame in enumerate(STACK):
        path = tmp_path / ("a.tif" if kind == "one stack" else f"p{number}.tif")
        pages = [(frame, 0), (frame[::4, ::4].astype(np.uint8), int(kind != "unmarked"))]
        for page, subfiletype in pages[::-1] if kind == "first" else pages:
            tifffile.imwrite(path, page, subfiletype=subfiletype, metadata=None, append=True)
    assert_holds(tmp_path)


def test_each_file_has_its_own_imagej_calibration(tmp_path):
    for number, frame in enumerate(STACK):
        line = {"cf": 0, "c0": -number, "c1": 0.25}
        tifffile.imwrite(tmp_path / f"p{number}.tif", frame, imagej=True, metadata=line)
    assert_holds(tmp_path, np.float32(STACK / 4 - np.arange(12)[:, None, None]))
    tifffile.imwrite(tmp_path / "p0.tif", STACK[0], imagej=True, metadata=line | {"cf": 4})
    with pytest.raises(InputError, match="not a straight line"):
        open_frames(tmp_path)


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


def test_a_true_matrix_and_open_jaws_change_nothing(tmp_path):
    stated = f"<Matrix>{MATRIX}</Matrix><CollimationVSup>1.79769313486232e+308</CollimationVSup>"
    (tmp_path / "a.xml").write_text(XML.replace("</Pro", stated + "</Pro"))
    expected = [[100, 0, 0, -150, 0, 0, 0, 1, 0, 0, 0, 1]]
    np.testing.assert_allclose(read_rtk(tmp_path / "a.xml"), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("xml", "reason"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]>' + XML, "entity"),
        (XML.replace("250", "0"), "parallel beam"),
        (XML.replace('"3"', '"4"'), "version 4"),
        (XML.replace("90", "nan"), "GantryAngle"),
        (XML.replace("</Pro", f"<Matrix>{MATRIX.replace('250', '251')}</Matrix></Pro"), "Matrix"),
        (XML.replace("</Pro", "<CollimationUInf>30</CollimationUInf></Pro"), "projections.crop"),
    ],
)
def test_rtk_refusals(tmp_path, xml, reason):
    (tmp_path / "a.xml").write_text(xml)
    with pytest.raises(InputError, match=reason):
        read_rtk(tmp_path / "a.xml")
