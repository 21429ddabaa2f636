import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.config.geometry import Table, TextFile
from gbc_cli.errors import InputError
from gbc_cli.io import lines
from gbc_cli.io.tables import read_stage_table, read_vectors, write_stage_table, write_vectors

DEGREES = np.arange(12) * 137.51
HEIGHTS = np.arange(12) * 0.25 - 1.5
VECTORS = np.random.default_rng(0).normal(0, 100, (5, 12)).round(4)


def table(header, row):
    rows = (
        row.format(n=n, a=a, h=h, rad=np.radians(a), um=h * 1000)
        for n, (a, h) in enumerate(zip(DEGREES.round(2), HEIGHTS, strict=True))
    )
    return "\n".join([header, *rows, ""])


CLEAN = table("image,angle (°),height (µm)", "{n},{a},{um}")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SAVED = {
    **{e: CLEAN.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1250")},
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": table("angle,z", '"{a}","{h}"').replace(".", ","),
    "aligned by spaces": table("Rotation angle    Sample Z", "{a:10} {h:10}"),
    "aligned by tabs": table("theta\tz", "{a}\t\t{h}"),
    "comma and space": table("theta, z", "{a}, {h},"),
    "titles": "Rotation log\nExposure,0.5\nDate,2024-01-02\n\n" + CLEAN + ",,\nEnd of scan\n",
    "comments": CLEAN.replace("\n3,", "  # paused\n\n# 1,2,3\n3,"),
    "commented header": table("# a scan\n# z theta", "{h} {a}"),
    "repeated header": CLEAN.replace("\n6,", "\nimage,angle (°),height (µm)\n6,"),
    "other columns": table("File,Time,Z_um,X,THETA [rad]", "p {n}.tif,12:00:{n},{um},0,{rad}"),
    "camel case": table("StageHeightMm|RotationDeg", "{h}|{a}"),
    "row of units": table("n,angle,height\n-,rad,um\n-----", "{n},{rad},{um}"),
    "units in cells": table("angle;height", "{rad} rad;{um}µm"),
    "thousands": table("angle\theight", "{a:,}\t{h}"),
    "settings above": table("20240102\nBinning,2,2\n#,angle,z", "{n},{a},{h}") + "Total,1,2",
    "pandas": table(",angle,height", "{n},{a},{h}"),
    "no header": table("", "{a:e} {h:e}"),
    "timestamps and tabs": table("when\tangle\tz", "2024-03-14 09:26:{n:02}\t{a}\t{h}"),
    "bare timestamps": table("when\tangle\tz", "20240314 0926{n:02}\t{a}\t{h}"),
    "dates with commas": table("angle\twhen 2\tz", "{a}\tThu, 14 Mar 09:{n:02}\t{h}"),
    "timestamps and spaces": table("when angle (deg) z", "3/14/24 9:{n:02} PM {a} {h}"),
    "semicolons in notes": table("angle,note,z", "{a},fine; no drift,{h}"),
    "notes and tabs": table("angle\tnote\tz", "{a}\tfine; 1, 2\t{h}"),
    "notes of several lines": table("angle,note,z", "{a},,{h}")
    .replace("0.0,,", '0.0,"first ""view""\n\n# 1,2,3",')
    .replace("275.02,,", '275.02,"frame # 3\n4,5,6",'),
    "a note in the last row": table("note;angle;z", ";{a};{h}").replace(";1512", '"a\nb";1512'),
    "wrapped titles": table('"angle\n(rad)","z\n(um)",size', '{rad},{um},5" disc'),
    "units in a comment": table("# heights in µm, angles in rad\nangle,z", "{rad},{um}"),
    "units in a title": table("Log 7 (units: rad, um)\nangle;z", "{rad};{um}"),
    "other lengths in a comment": table(
        "# sample height in cm: 2\n# pixel height in um\n# voxel units: um\nangle,z", "{a},{h}"
    ),
    "a count that starts again": table("view,angle,z", "{n},{a},{h}").replace("\n11,", "\n0,"),
    "minus signs": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_views(saved, name, caplog):
    angles, heights = read_stage_table(Table(path=saved(SAVED[name])))
    np.testing.assert_allclose(angles, np.radians(DEGREES), atol=1e-12)
    np.testing.assert_allclose(heights, HEIGHTS, atol=1e-12)
    assert not caplog.records


UNCLEAR = [
    (table("angle,height", "{rad},{h}"), {"angle_unit": "rad"}),
    (table("angle (turns),height", "{a},{h}"), {"angle_unit": "deg"}),
    (table("angle,height (steps)", "{a},{um}"), {"height_unit": "um"}),
    (table("Höhe;Winkel", "{h};{a}"), {"angle_column": "winkel", "height_column": "Höhe"}),
    (table("angle,Hub", "{a},{h}"), {"height_column": 2}),
    (table("angle,z,height", "{a},0,{h}"), {"height_column": "height"}),
    (table("angle,x,y,z", "{a},0,{h},12.5"), {"height_column": "y"}),
    (table("angle,height", "{a},{um}e3"), {"height_unit": "nm"}),
    (table("", "{n} {h} {a}"), {"angle_column": 3, "height_column": 2}),
    (table("angle:height", "{a}:{h}"), {"delimiter": ":"}),
]


@pytest.mark.parametrize(("text", "keys"), UNCLEAR)
def test_an_unclear_table_names_the_key_that_settles_it(saved, text, keys):
    with pytest.raises(InputError, match=f"geometry.table.{next(iter(keys))}"):
        read_stage_table(Table(path=saved(text)))
    angles, heights = read_stage_table(Table(path=saved(text), **keys))
    np.testing.assert_allclose([np.degrees(angles), heights], [DEGREES, HEIGHTS], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "keys", "degrees"),
    [
        ("10,5\n20,5\n", {"decimal": ","}, [10.5, 20.5]),
        ("10,5\n20,5\n", {"delimiter": ","}, [10, 20]),
        ("angle\tz\n720\t1\n1,080\t2\n", {"decimal": "."}, [720, 1080]),
        ("angle\tz\n720\t1\n1,080\t2\n", {"decimal": ","}, [720, 1.08]),
    ],
)
def test_a_comma_with_two_meanings_is_not_guessed(saved, text, keys, degrees):
    with pytest.raises(InputError, match=r"geometry\.table\.decimal"):
        read_stage_table(Table(path=saved(text)))
    np.testing.assert_allclose(
        np.degrees(read_stage_table(Table(path=saved(text), **keys))[0]), degrees
    )


@pytest.mark.parametrize(("title", "keys"), [("Time (s)", {}), ("Zeit", {"height_column": "none"})])
def test_the_log_of_a_circle_may_have_other_columns(saved, title, keys):
    path = saved(table(f"view,angle,{title}", "{n},{a},{h}"))
    angles, heights = read_stage_table(Table(path=path, **keys))
    np.testing.assert_allclose(np.degrees(angles), DEGREES)
    assert heights is None


@pytest.mark.parametrize(
    ("title", "cell"),
    [("Image", "{n}"), ("File name", "core2_{n}.tif"), ("Nr", "{n}"), ("", "{n}")],
)
def test_rows_out_of_order_are_refused_until_a_key_says_what_to_do(saved, title, cell):
    header, *rows = table(f"{title},angle,z", cell + ",{a},{h}").splitlines()
    order = np.random.default_rng(0).permutation(len(rows))
    path = saved("\n".join([header, *(rows[n] for n in order)]))
    with pytest.raises(InputError, match=f"out of order.* geometry.table.sort_by: {title or 1};"):
        read_stage_table(Table(path=path))
    angles, heights = read_stage_table(Table(path=path, sort_by=title or 1))
    np.testing.assert_allclose([np.degrees(angles), heights], [DEGREES, HEIGHTS])
    np.testing.assert_allclose(
        read_stage_table(Table(path=path, sort_by="none"))[1], HEIGHTS[order]
    )
    with pytest.raises(InputError, match="no one column 'time'"):
        read_stage_table(Table(path=path, sort_by="time"))


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("frame,angle", "{n},", {}),
        ("frame;angle;time", "{n};;{a}", {}),
        ("angle\ttime", "\t{a}", {}),
        ("angle,height", ",{h}", {}),
        ("angle,height", "{h}", {}),
        ("frame,Winkel", "{n},", {"angle_column": "Winkel"}),
        ("frame,Winkel", "{n},", {}),
        ("frame", "{n}", {}),
        ("Bild", "{n}", {}),
        ("time (s)", "{a}", {}),
        ("", "{n}", {}),
        ("", "{n};", {}),
        ("", ";{a}", {}),
        ("", "{n};;{a}", {"angle_column": 2}),
        ("", "{n}\t\t{a}", {"angle_column": 2}),
    ],
)
def test_no_other_column_stands_in_for_a_missing_angle(saved, header, row, keys):
    with pytest.raises(InputError, match=r"line [12]: .*(empty|no angle|does not have)"):
        read_stage_table(Table(path=saved(table(header, row)), **keys))


@pytest.mark.parametrize(("header", "count"), [("angle", 200), ("", 360)])
def test_angles_may_go_up_by_one_degree(saved, header, count):
    angles, _ = read_stage_table(Table(path=saved("\n".join([header, *map(str, range(count))]))))
    np.testing.assert_allclose(np.degrees(angles), np.arange(count))


@pytest.mark.parametrize("note", ["# units: um", "units: um", "Units: deg, um", "unit{0}um"])
@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_a_noted_unit_holds_for_every_length(saved, note, delimiter):
    def read(header, row):
        text = table(header, row).replace(",", delimiter)
        return read_stage_table(Table(path=saved(f"{note.format(delimiter)}\n{text}")))

    np.testing.assert_allclose(read("angle,z", "{a},{um}")[1], HEIGHTS)
    np.testing.assert_allclose(read("angle,x,y,z", "{a},{h},0,{um}")[1], HEIGHTS)
    with pytest.raises(InputError, match=r"'y' varies by 2\.75 mm"):
        read("angle,x,y,z", "{a},0,{um},{um}")


def test_many_turns_in_bare_radians_are_questioned(saved, caplog):
    read_stage_table(Table(path=saved("\n".join(f"{n * 0.496}" for n in range(593)))))
    assert "looks like radians" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0,0.0,", "0,,"), "line 2: .* an empty cell"),
        (CLEAN.replace("0,0.0,-1500.0", "0,error,error"), "line 2: .* 'error'"),
        (CLEAN.replace("275.02", "NaN"), "line 4: .* 'NaN'"),
        (table("angle,z", "{a},{h}").replace("275.02", "#N/A"), "line 4: .* '#N/A'"),
        (table("angle,z,note", '{a},{h},"a\nb"').replace("275.02", "x"), "line 6: .* 'x'"),
        (table("n,angle,height", "{n},{a},"), "'height' is empty.*height_column to none"),
        (table("angle,Hub", "{a},{n}"), "which column is the height"),
        (CLEAN + "n/a,n/a,n/a", "line 14: .* 'n/a'"),
        (CLEAN + "12,16", "line 14: 2 columns, where other rows have 3"),
        (CLEAN.replace("275.02", "275,02"), "line 4: 4 columns"),
        ("angle,height\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
        ("# gbc stage table, version 2\n" + CLEAN, "version 2"),
        ("1 " * 6000, "limit of 10000 characters"),
        pytest.param("\n" * (lines.MOST_LINES + 1), "limit of 2000000 lines", id="lines"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_spoilt_table_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_stage_table(Table(path=saved(content)))


def test_real_logs_match_numpy(shared_data, caplog):
    path = shared_data / "public/diamond-tiff/angles.txt"
    angles, heights = read_stage_table(Table(path=path))
    np.testing.assert_allclose(np.degrees(angles), np.loadtxt(path), atol=1e-12)
    assert heights is None
    path = shared_data / "rock-core/stage.csv"
    angles, heights = read_stage_table(Table(path=path))
    expected = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].T
    np.testing.assert_allclose([np.degrees(angles), heights], expected, atol=1e-12)
    path = shared_data / "rtk-ellipsoids/vectors.geom"
    np.testing.assert_array_equal(read_vectors(TextFile(path=path)), np.loadtxt(path))
    assert not caplog.records


def savetxt(rows=VECTORS, **options):
    np.savetxt(text := io.StringIO(), rows, **options)
    return text.getvalue()


NAMES = [f"{vector}_{axis}" for vector in "SDuv" for axis in "xyz"]


@pytest.mark.parametrize(
    "text",
    [
        savetxt(header="5 views"),
        savetxt(fmt="%.4f").replace(".", ","),
        savetxt(delimiter=";", header="Scan 7", comments="").replace(".", ","),
        savetxt(np.c_[1:6, VECTORS], fmt="%.10g", delimiter=","),
        savetxt(VECTORS[:, ::-1], delimiter=",", header=",".join(NAMES[::-1]), comments=""),
    ],
    ids=["numpy", "decimal commas", "title", "numbered", "named columns"],
)
def test_vectors_as_people_save_them(saved, text):
    np.testing.assert_array_equal(read_vectors(TextFile(path=saved(text))), VECTORS)


ASTRA = [vector + axis for vector in ("src", "d", "u", "v") for axis in "XYZ"][::-1]


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        (",".join(ASTRA), 1),
        (",".join(ASTRA) + "\n# started at nine", 1),
        (",".join(ASTRA) + "\n" + ",".join(["[um]"] * 12), 1000),
        ("# all lengths are in cm\n" + ",".join(ASTRA), 0.1),
    ],
    ids=["astra", "comment", "row of units", "noted unit"],
)
def test_a_header_of_vectors_gives_their_order_and_unit(saved, header, scale):
    path = saved(savetxt(scale * VECTORS[:, ::-1], delimiter=",", header=header, comments=""))
    np.testing.assert_allclose(read_vectors(TextFile(path=path)), VECTORS)


@pytest.mark.parametrize("header", ["", ",".join(["view", *NAMES])])
def test_vectors_out_of_order(saved, header):
    rows = np.c_[1:6, VECTORS][[2, 0, 1, 4, 3]]
    path = saved(savetxt(rows, fmt="%.10g", delimiter=",", header=header))
    with pytest.raises(InputError, match=r"geometry\.vectors\.sort_by"):
        read_vectors(TextFile(path=path))
    np.testing.assert_array_equal(read_vectors(TextFile(path=path, sort_by=1)), VECTORS)


def test_vectors_in_pixels_are_refused(saved):
    header = ",".join(f"{name} (px)" for name in NAMES)
    with pytest.raises(InputError, match="'px' is not a unit of length"):
        read_vectors(TextFile(path=saved(savetxt(delimiter=",", header=header))))


def test_vectors_need_twelve_columns(saved):
    with pytest.raises(InputError, match="11 columns, where a cone_vec row has 12"):
        read_vectors(TextFile(path=saved(savetxt(VECTORS[:, 1:]))))


def test_written_files_read_back(tmp_path):
    angles, heights = np.random.default_rng(1).normal(0, 30, (2, 50))
    write_stage_table(path := tmp_path / "stage.csv", angles, heights)
    np.testing.assert_allclose(read_stage_table(Table(path=path)), [angles, heights], rtol=1e-14)
    np.testing.assert_allclose(
        np.loadtxt(path, delimiter=",", skiprows=2)[:, 1], np.degrees(angles)
    )
    write_vectors(path, VECTORS / 7)
    np.testing.assert_array_equal(read_vectors(TextFile(path=path)), VECTORS / 7)
    np.testing.assert_array_equal(np.loadtxt(path), VECTORS / 7)


PIECES = [*"\n\t ,;.\"'#(|-e\0²", "nan", "1e999", "angle", "z", "rad", "\n1\n", ""]
EDITS = st.tuples(st.integers(0, 200), st.integers(0, 3) | st.just(500), st.sampled_from(PIECES))


@settings(max_examples=150)
@given(
    st.sampled_from([savetxt(fmt="%g"), *(t for t in SAVED.values() if isinstance(t, str))]),
    st.lists(EDITS, min_size=1, max_size=4),
)
def test_fuzzing_gives_finite_numbers_or_a_clear_error(tmp_path_factory, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_text(text, encoding="utf-8")
    for read in (read_stage_table, read_vectors):
        try:
            arrays = read(Table(path=path))
        except InputError as error:
            assert path.name in str(error)
        else:
            assert all(array is None or np.isfinite(array).all() for array in arrays)


@pytest.mark.parametrize(
    ("title", "cell", "moves"),
    [
        ("Stage X (mm)", "{h}", True),
        ("y_um", "{um}", True),
        ("y_um", "{h}", False),  # under 3 µm in all
        ("x", "1.25", False),
        ("x", "off", False),
        ("temperature", "{h}", False),
    ],
)
def test_sideways_travel_is_refused_unless_it_is_to_be_ignored(saved, title, cell, moves):
    path = saved(table(f"angle,{title},height", "{a}," + cell + ",{h}"))
    if moves:
        with pytest.raises(InputError, match=r"varies by 2\.75 mm.*geometry.table.ignore_sideways"):
            read_stage_table(Table(path=path))
    _, heights = read_stage_table(Table(path=path, ignore_sideways=moves))
    np.testing.assert_allclose(heights, HEIGHTS)


@settings(max_examples=40)
@given(st.permutations(range(12)), st.sampled_from(",;\t"), st.integers(0, 11))
def test_any_order_of_rows_sorts_back_and_any_empty_angle_is_refused(
    tmp_path_factory, order, delimiter, emptied
):
    path = tmp_path_factory.getbasetemp() / "shuffled.csv"
    rows = [[n + 1, DEGREES[n], HEIGHTS[n], 2.5 * n] for n in order]

    def read():
        texts = [delimiter.join(map(str, row)) for row in [["frame", "angle", "z", "time"], *rows]]
        path.write_text("\n".join(texts))
        return read_stage_table(Table(path=path, sort_by="frame"))

    np.testing.assert_allclose(read(), [np.radians(DEGREES), HEIGHTS])
    rows[emptied][1] = ""
    with pytest.raises(InputError, match=f"line {emptied + 2}: "):
        read()
