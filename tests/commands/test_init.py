"""`gbc init --from`, on real metadata, and on frames projected by each maker's own convention."""

import re
import shutil

import h5py
import numpy as np
import pytest
import tifffile

from gbc_cli.commands.init import init
from gbc_cli.commands.reconstruct import reconstruct
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.loading import load_config
from gbc_cli.config.reconstruction import Volume
from gbc_cli.errors import InputError
from gbc_cli.io.frames import read_frame
from tests.io.txrm import write_txrm

R, L, PITCH, ROWS, COLUMNS, VIEWS, WHITE = 20.0, 50.0, 0.5, 36, 48, 72, 14_000
BEADS = np.array([[1.7, 0.6, 1.0, 0.8, 0.5], [-0.9, -1.4, -1.2, 1.0, 0.3]])  # x, y, z, radius, μ
TURN = 5.0 * np.arange(VIEWS + 1)


def chords(source, centre, u, v):
    rows, columns = np.indices((ROWS, COLUMNS))[..., None]
    source, centre, u, v = (np.asarray(each)[:, None, None] for each in (source, centre, u, v))
    rays = centre + (columns - (COLUMNS - 1) / 2) * u + (rows - (ROWS - 1) / 2) * v - source
    total = 0
    for *middle, radius, value in BEADS:
        miss = np.sum(np.cross(middle - source, rays) ** 2, -1) / np.sum(rays**2, -1)
        total += 2 * value * np.sqrt(np.maximum(radius**2 - miss, 0))
    return total


def beam(degrees, near_side_to, axis_at=0.0, top_to=0.0, top_away=0.0):
    """A fixed beam along y, with columns along x and row 0 on top, as the turning sample sees it.

    The axis stands at x = `axis_at`, and its top leans by `top_to` degrees to higher columns.
    It is then tilted by `top_away` degrees away from the source.
    """
    lean = np.radians(top_to)
    axes = np.array([[np.cos(lean), 0, -np.sin(lean)], [0, 1, 0], [np.sin(lean), 0, np.cos(lean)]])
    sin, cos = np.sin(np.radians(top_away)), np.cos(np.radians(top_away))
    axes = axes @ np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    fixed = np.array([[-axis_at, -R, 0], [-axis_at, L - R, 0], [PITCH, 0, 0], [0, 0, -PITCH]])
    x, y, z = (fixed @ axes.T).T[..., None]
    # Turning from x towards y takes the near side, at −y, to higher columns.
    turn = np.radians(degrees) * {"higher": 1, "lower": -1}[near_side_to]
    # The sample's frame is such that, at an angle of 0, the source lies on its negative y axis.
    level, z = x + 1j * y, z - (not top_away) * z[0, 0] * np.c_[[1, 1, 0, 0]]
    level = level * np.exp(-1j * (turn + np.angle(1j * level[0])))
    return np.stack([level.real, level.imag, z + 0 * turn], axis=-1)


def save(folder, name, first, integrals):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(np.rint(WHITE * np.exp(-integrals)).astype("u2"), first):
        tifffile.imwrite(folder / name.format(number), frame)


def nikon_text(more=""):
    return f"""[XTekCT]
Name=core [2] a
InputSeparator=_
InputFolderName=
SrcToObject={R}
SrcToDetector={L}
DetectorPixelsX={COLUMNS}
DetectorPixelsY={ROWS}
DetectorPixelSizeX={PITCH}
DetectorPixelSizeY={PITCH}
Projections={VIEWS}
InitialAngle=40.5
AngularStep=5.0
WhiteLevel={WHITE}.0
{more}
"""


def nikon(folder, more="ObjectOffsetX=0.6\nObjectRoll=2", degrees=TURN, pose=(0.6, -2)):
    save(folder, "core [2] a_{:04}.tif", 1, chords(*beam(40.5 + degrees, "higher", *pose)))
    save(folder, "core [2] a_{:04}_small.tif", 1, np.zeros((3, 4, 4)))
    (file := folder / "core.xtekct").write_text(nikon_text(more))
    return file


def old_nikon(folder):
    lean = ROWS * PITCH / 2 * np.tan(np.radians(2))
    more = f"CentreOfRotationTop={-1 + lean}\nCentreOfRotationBottom={-1 - lean}"
    return nikon(folder, more, pose=(-1 * R / L, 2))


def logged_nikon(folder):
    degrees = TURN + 1.5 * np.sin(np.arange(VIEWS + 1))
    file = nikon(folder, "[CTPro]\nAngleFile_Use=True", degrees, ())
    rows = "".join(f"{n}\t{0.03 + a:08.4f}\t{n}.5\n" for n, a in enumerate(degrees, 1))
    (folder / "_ctdata.txt").write_text(
        f"Projections\tFrames\n{VIEWS}\t1\nProjection\tAngle\n{rows}"
    )
    return file


def bruker_text(direction="CC"):
    return f"""[System]
Camera Pixel Size (um)=505
[Acquisition]
Filename Prefix=bone_
Number of Files=  49
Number Of Rows=  {ROWS}
Number Of Columns= {COLUMNS}
Image Pixel Size (um)={1000 * PITCH * R / L}
Object to Source (mm)={R}
Camera to Source (mm)={L}
Rotation Step (deg)=5.000
Rotation Direction={direction}
"""


def bruker(folder, direction="CC", near_side_to="lower"):
    save(folder, "bone_{:04}.tif", 0, chords(*beam(TURN[:49], near_side_to)))
    save(folder, "bone__arc.tif", 0, np.zeros((1, ROWS, COLUMNS)))
    (file := folder / "bone_.log").write_text(bruker_text(direction))
    return file


def clockwise_bruker(folder):
    return bruker(folder, "CW", "higher")


GE = f"""[Geometry]
FDD={L}
FOD={R}
VoxelSizeX={PITCH * R / L}
CalibValue=2.5
cx={(COLUMNS - 1) / 2}
[CT]
NumberImages={VIEWS}
RotationSector=360.000
[CalibValue]
NumberImages=18
[Image]
DimX={COLUMNS}
DimY={ROWS}
FreeRay={WHITE}
[Detector]
PixelsizeX={PITCH / 2}
"""


def pcj(degrees=TURN, lift=0.0):
    rows = (f"{n}\t0.0\t{9 + n * lift}\t-{R}\t{a:.4f}\t0.2\t\n" for n, a in enumerate(degrees, 1))
    return "[Data]\n;ImgNr\tXS\t\tYS\t\tZS\t\tRS\t\tXD\n" + "".join(rows)


def ge(folder, degrees=TURN):
    source, centre, u, v = beam(degrees, "lower")
    save(folder, "rock{:05}.tif", 1, chords(source, centre - 2.5 * u, u, v))
    (folder / "rock.pcj").write_text(pcj(degrees))
    (file := folder / "rock.pca").write_text(GE)
    return file


def uneven_ge(folder):
    return ge(folder, TURN + np.cos(np.arange(VIEWS + 1)))


RX = f"""<?xml version='1.0'?>
<unireconstruction><conebeam>
<volume_acquisition><voxelSize X="{PITCH * R / L}"/></volume_acquisition>
<profile turns="1" images="{VIEWS}"/>
<acquisitionInfo><geometry sod="{R}" sdd="{L}"/></acquisitionInfo>
</conebeam></unireconstruction>
"""


def rx_table(lift=0.0):
    source, centre, u, v = beam(TURN[:-1], "lower", 0.3, 1)
    points = np.stack([source, centre, centre - ROWS / 2 * v, centre + COLUMNS / 2 * u], axis=1)
    points[..., 2] += lift * np.arange(VIEWS)[:, None]
    y_up = (points[..., [0, 2, 1]] * [1, 1, -1]).reshape(VIEWS, 12)
    rows = [";".join(f"{number:.6g}" for number in row) for row in y_up]
    lines = [rf"D:\a b\Proj\img_{n:05}.tif;{row};" for n, row in enumerate(rows)]
    return "\n".join(["name;;source", ";x;y;z", rf"D:\a b\Ref\img_00000.tif;{rows[9]};", *lines])


def rx(folder):
    save(folder / "Proj", "img_{:05}.tif", 0, chords(*beam(TURN[:-1], "lower", 0.3, 1)))
    (folder / "geom.csv").write_text(rx_table())
    (file := folder / "unireconstruction.xml").write_text(RX)
    return file


def zeiss(folder, flat=True):
    frames = np.rint(WHITE * np.exp(-chords(*beam(TURN[:-1], "higher")))).astype("u2")
    white = np.full((ROWS, COLUMNS), WHITE) if flat else None
    lengths = {"to_axis": R, "to_detector": L, "pitch": PITCH}
    return write_txrm(folder / "a [1].txrm", frames, TURN[:-1], flat=white, **lengths)


MAKERS = [zeiss, nikon, old_nikon, logged_nikon, bruker, clockwise_bruker, ge, uneven_ge, rx]


@pytest.mark.parametrize("maker", MAKERS)
def test_the_config_runs_as_written_on_the_makers_frames(tmp_path, maker, caplog, monkeypatch):
    (folder := tmp_path / "before" / "scan [1]").mkdir(parents=True)
    file = maker(folder)
    monkeypatch.chdir(folder)
    init(tmp_path / "before/configs/a.yaml", scanner_file=file.relative_to(folder))
    monkeypatch.chdir(tmp_path)
    config = load_config((tmp_path / "before").rename(tmp_path / "moved") / "configs/a.yaml")

    with open_configured_scan(config) as scan:
        stored = np.empty(scan.frames.shape, "u2")
        for index, frame in enumerate(stored):
            scan.frames.read(index, slice(0, ROWS), frame)
        expected = chords(*np.hsplit(scan.views.as_rows(), 4))
    assert len(stored) in (49, VIEWS)
    assert np.abs(np.log(WHITE / stored) - expected).sum() < 0.002 * expected.sum()

    shape, voxel = (24, 30, 32), 0.2
    region = Volume(shape=shape, voxel_size=voxel, centre=(0, 0, 0))
    output = config.output.model_copy(update={"preview": False})
    result = reconstruct(config.model_copy(update={"volume": region, "output": output}))
    assert result.path == tmp_path / "moved/configs/a-tomogram.h5"
    with h5py.File(result.path) as stored_file:
        tomogram = stored_file["entry/data/data"][()]
    z, y, x = (np.indices(shape).T - (np.array(shape) - 1) / 2).T * voxel
    for *middle, radius, value in BEADS:
        core = np.linalg.norm(np.stack([x, y, z], -1) - middle, axis=-1) < radius - 1.5 * voxel
        assert tomogram[core] == pytest.approx(value, rel=0.15)
        assert tomogram[core].mean() == pytest.approx(value, rel=0.04)
    assert not caplog.messages


def described(file, folder):
    """What the views of the config that is written come to, before there are any frames."""
    init(folder / "scan.yaml", scanner_file=file, overwrite=True)
    config = load_config(folder / "scan.yaml")
    return config, open_configured_scan(config, or_planned=True).views


# The distances, pitch, shape, views, first and last angle of the source, voxel in µm and white.
SAMPLES = {
    "nikon/old/*ct": (76.719252, 1127.464, 0.2, (2000, 2000), 3142, -5.8475, -365.7329, 13.609171),
    "nikon/lego/*ct": (33.97571, 679.5143, 0.4, (1000, 1000), 1570, -40.2063, -401.0096, 19.999997),
    "bruker/MML*": (197.738, 364.0, 0.0494165, (2240, 2240), 1200, 0, 239.8, 26.844857),
    "bruker/DRP*": (200.709, 270.98833, 0.02673, (896, 1075), 471, 0, 188.0, 19.797722),
    "ge/*.pca": (49.359, 807.135346, 0.2, (2024, 2014), 900, 0, 359.6, 12.230662),
    "rx/*.xml": (306.406, 807.224, 0.15, (2872, 1432), 1120, 0.0862, 359.7648, 56.937),
}
# The white level, the axis in pixels from the middle column, and the lean of its top in degrees.
ALSO = {
    "nikon/old/*ct": (60000, 0, 0),
    "nikon/lego/*ct": (58500, -1.387, 0.07657),
    "bruker/MML*": (None, 0, 0),
    "bruker/DRP*": (57000, 0, 0),
    "ge/*.pca": (4420, 1028.567 - 1006.5, 0),
    "rx/*.xml": (None, 0, 0.250),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_real_metadata(shared_data, tmp_path, name):
    file = next((shared_data / "scanners").glob(name))
    if "DRP" in name:
        heights = described(file, tmp_path)[1].source[:, 2]
        assert heights == pytest.approx(np.repeat([0, 11.3], 471), abs=0.05)
        file = shutil.copy(file, tmp_path / "DRP_P21_3~00.log")
    config, views = described(file, tmp_path)
    to_axis, to_detector, pitch, shape, count, first, last, voxel = SAMPLES[name]
    white, axis, lean = ALSO[name]

    x, y, z = views.source.T
    depth = np.vecdot(views.centre - views.source, -views.source * [1, 1, 0]) / np.hypot(x, y)
    digits = 2e-5 if "rx" in name else 2e-6  # its table has six, and the rest more
    found = (np.hypot(x, y).mean(), depth.mean(), *views.pitch)
    assert found == pytest.approx((to_axis, to_detector, pitch, pitch), rel=digits)
    assert 1000 * found[2] * found[0] / found[1] == pytest.approx(voxel, rel=digits)
    assert (views.shape, len(views)) == (shape, count)
    assert np.degrees(np.unwrap(np.arctan2(x, -y)))[[0, -1]] == pytest.approx(
        [first, last], abs=1e-4
    )
    rays = np.stack([views.u, views.v, views.source * [1, 1, 0]], axis=2)
    columns = np.linalg.solve(rays, (views.source - views.centre)[..., None])[:, 0, 0]
    if "rx" not in name:
        assert columns == pytest.approx(np.full(count, axis), abs=1e-3)
    assert np.degrees(views.u[:, 2] / pitch).mean() == pytest.approx(lean, abs=5e-4)
    assert config.corrections.drift if white is None else config.projections.open_beam == white

    text = (tmp_path / "scan.yaml").read_text()
    if "rx" in name:
        assert (z.mean(), views.centre[:, 2].mean()) == pytest.approx((-147.67, -141.345))
        assert np.linalg.norm(views.centre - views.source, axis=1).mean() == pytest.approx(807.249)
        tilt = np.vecdot(views.v, views.source * [1, 1, 0]).mean() / to_axis / pitch
        assert abs(np.degrees(tilt)) == pytest.approx(0.449, abs=1e-3)
        assert "offsetX=1.6" in text
    if "bruker" in name:
        assert f"# vertical: {'-31.5' if 'MML' in name else '80.5'} px" in text
        assert "gbc align" in text


FILES = {
    "core.xtekct": {"core.xtekct": nikon_text("ObjectOffsetX=0.6")},
    "bone_.log": {"bone_.log": bruker_text()},
    "rock.pca": {"rock.pca": GE, "rock.pcj": pcj(TURN + np.cos(TURN))},
    "geom.csv": {"geom.csv": rx_table(), "unireconstruction.xml": RX},
}


def commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)(?!0')", ",", text)


WAYS = {
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "decimal commas": lambda text: commas(text).encode(),
    "title and empty rows": lambda text: ("Scan of 3 May\n" + text.replace("\n", "\n\n")).encode(),
    "commas": lambda text: re.sub("[;\t]", ",", text).encode(),
    "spaces": lambda text: commas(re.sub("[;\t]", " ", text)).encode(),
    "quoted": lambda text: re.sub(r"[;\t]([-\d,e]*)", r',"\1"', commas(text)).encode(),
}


def written(folder, name, change=str.encode):
    for each, text in FILES[name].items():
        (folder / each).write_bytes(change(text))
    return folder / name


@pytest.mark.parametrize("name", ["rock.pca", "geom.csv"])
def test_a_companion_file_in_capitals(tmp_path, name):
    clean = described(written(tmp_path, name), tmp_path)[1].as_rows()
    (other,) = FILES[name].keys() - {name}
    (tmp_path / other).rename(tmp_path / other.upper())
    np.testing.assert_array_equal(described(tmp_path / name, tmp_path)[1].as_rows(), clean)


@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_views(tmp_path, name):
    clean = described(written(tmp_path, name), tmp_path)[1].as_rows()
    for way, change in WAYS.items():
        views = described(written(tmp_path, name, change), tmp_path)[1]
        np.testing.assert_array_equal(views.as_rows(), clean, way)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("core.xtekct", "XTekCT", "XTekHelixCT", "helical Nikon"),
        ("core.xtekct", "SrcToObject", "Src", r"SrcToObject in \[XTekCT\] is missing"),
        ("core.xtekct", "=20.0", "=2O", "SrcToObject .* a number, not '2O'"),
        ("core.xtekct", "=20.0", "=20\nSrcToObject=21", "both '20' and '21'"),
        ("core.xtekct", "=72", "=1.072", "Projections .* whole number"),
        ("core.xtekct", "=20.0", "=70", "nearer than the axis"),
        ("core.xtekct", "=0.6", "=0\n[CTPro]\nAngleFile_Use=True", "_ctdata.txt"),
        ("bone_.log", "=CC", "=CC\nScanning Trajectory=SPIRAL", "spiral"),
        ("bone_.log", "=CC", "=CC\nCamera Offset=ON", "offset camera"),
        ("bone_.log", "=CC", "=CC\nNumber Of Horizontal Offset Positions=2", "offset camera"),
        ("bone_.log", "Acquisition", "Reconstruction", "none of the sections"),
        ("rock.pca", "[Image]", "[Trajectory]\nActive=1\n[Image]", "helical"),
        ("rock.pca", "[Image]", "[VSensor]\nNumTiles=2\n[Image]", "tiled"),
        ("rock.pca", FILES["rock.pca"]["rock.pcj"], pcj(lift=0.1), "helical"),
        ("rock.pca", "\n30\t", "\n\t", "no row for view 30"),
        ("rock.pca", "\n30\t0.0", "\n30\t", "line 32: only 5 of 6 cells"),
        ("rock.pca", "\t-20.0\t", "\t\t", "line 3: only 5 of 6 cells"),
        ("bone_.log", "=CC", "=CC\nNumber of connected scans=2", "put bone_~00.log"),
        ("geom.csv", rx_table(), rx_table(lift=0.1), "helical"),
        ("geom.csv", r"Proj\img_00007", "lost", "71 views, but .* states 72"),
        ("geom.csv", "</conebeam>", "", "well-formed XML.* line 6"),
        ("geom.csv", "volume_acquisition", "volume", "size of the frames"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_described_is_refused_by_name(tmp_path, name, old, new, message):
    file = written(tmp_path, name, lambda text: text.replace(old, new).encode())
    with pytest.raises(InputError, match=message):
        init(tmp_path / "scan.yaml", scanner_file=file)
    assert {path.name for path in tmp_path.iterdir()} == set(FILES[name])


def test_another_kind_of_file_is_named(tmp_path):
    (tmp_path / "a.txm").write_bytes(b"\xd0\xcf\x11\xe0")
    with pytest.raises(InputError, match="Zeiss tomogram"):
        init(tmp_path / "scan.yaml", scanner_file=tmp_path / "a.txm")


def test_a_zeiss_scan_without_a_reference(tmp_path):
    zeiss(tmp_path, flat=False)
    config, views = described(tmp_path, tmp_path)
    assert (config.projections.open_beam, len(views)) == (WHITE, VIEWS)


def test_a_zeiss_scan_that_is_not_cone_beam_is_refused(shared_data, tmp_path):
    with pytest.raises(InputError, match="not a cone-beam scan"):
        init(tmp_path / "scan.yaml", scanner_file=shared_data / "public/zeiss")


def test_frames_of_another_size_are_refused(tmp_path):
    save(tmp_path, "bone_{:04}.tif", 0, np.zeros((2, ROWS // 2, COLUMNS // 2)))
    with pytest.raises(InputError, match=r"18 × 24 pixels, but .* 36 × 48"):
        init(tmp_path / "scan.yaml", scanner_file=written(tmp_path, "bone_.log"))


def test_an_unknown_sign_is_left_to_align(tmp_path, caplog):
    file = written(tmp_path, "core.xtekct", lambda text: f"{text}DetectorOffsetY=3".encode())
    assert described(file, tmp_path)[0].geometry.detector.offset.vertical.amount == 0
    assert "DetectorOffsetY=3" in (tmp_path / "scan.yaml").read_text()
    assert "gbc align" in caplog.text


def test_the_scanners_file_survives_being_named_as_the_config(tmp_path):
    file = written(tmp_path, "bone_.log")
    with pytest.raises(InputError, match="is an input"):
        init(file, scanner_file=file, overwrite=True)
    assert file.read_text() == bruker_text()


@pytest.mark.parametrize("separator", ["\t", ";", ","])
@pytest.mark.parametrize(("empty", "line"), [([30], 33), ([1], 4), ([72], 75), (range(99), 4)])
def test_the_time_never_stands_in_for_an_empty_angle(tmp_path, separator, empty, line):
    rows = [("Projections", "Frames"), (VIEWS, 1), ("Projection", "Angle(deg)", "Time(s)")]
    rows += [(n, "" if n in empty else a, n + 0.5) for n, a in enumerate(TURN, 1)]
    (tmp_path / "_ctdata.txt").write_text("\n".join(separator.join(map(str, r)) for r in rows))
    (file := tmp_path / "core.xtekct").write_text(nikon_text("[CTPro]\nAngleFile_Use=True"))
    with pytest.raises(InputError, match=f"_ctdata.txt, line {line}: only 2 of 3"):
        described(file, tmp_path)


@pytest.mark.parametrize(("key", "ours"), [("MirrorX", "flip_columns"), ("MirrorY", "flip_rows")])
@pytest.mark.parametrize("section", ["[Image]", "[Detector]"])
def test_a_mirrored_ge_scan_is_named(tmp_path, caplog, section, key, ours):
    for value in (0, 1):
        (file := tmp_path / "rock.pca").write_text(GE.replace(section, f"{section}\n{key}={value}"))
        described(file, tmp_path)
        assert (key in caplog.text, f"projections.{ours}" in caplog.text) == (value, value)


@pytest.mark.parametrize(("offset", "roll", "tilt"), [(0, 0, 30), (0.6, 1, -35), (0.3, 0, 1)])
def test_a_tilted_nikon_axis_is_described_truly(tmp_path, caplog, offset, roll, tilt):
    stated = f"ObjectOffsetX={offset}\nObjectRoll={roll}\nObjectTilt={tilt}"
    (file := tmp_path / "core.xtekct").write_text(nikon_text(stated))
    config, views = described(file, tmp_path)
    expected = chords(*beam(40.5 + TURN[:-1], "higher", offset, -roll, tilt))
    found = chords(*np.hsplit(views.as_rows(), 4))
    assert np.abs(found - expected).sum() < 0.02 * expected.sum()
    assert ("laminography" in caplog.text) == (abs(tilt) > 5)
    assert config.reconstruction.method == ("iterative" if abs(tilt) > 5 else "auto")


def test_nikon_may_do_without_its_angle_file(tmp_path):
    clean = described(file := written(tmp_path, "core.xtekct"), tmp_path)[1].as_rows()
    file.write_text(f"{file.read_text()}[CTPro]\nAngleFile_Use=True\nAngleFile_IgnoreErrors=True")
    np.testing.assert_array_equal(described(file, tmp_path)[1].as_rows(), clean)


@pytest.mark.parametrize("name", ["core", "core [2] a"])
def test_nikons_centre_may_be_in_the_file_of_a_reconstruction(tmp_path, name):
    (file := tmp_path / "core.xtekct").write_text(nikon_text("ObjectOffsetX=0.6\nObjectRoll=2"))
    clean = described(file, tmp_path)[1].as_rows()
    file.rename(tmp_path / f"{name}_recon.xtekct")
    file.write_text(nikon_text("ObjectOffsetX=0\nObjectRoll=0"))
    np.testing.assert_array_equal(described(file, tmp_path)[1].as_rows(), clean)


def test_a_scan_whose_name_starts_with_a_tilde(tmp_path):
    save(tmp_path, "~core_{:04}.tif", 1, chords(*beam(TURN, "higher")))
    (file := tmp_path / "~core.xtekct").write_text(nikon_text().replace("core [2] a", "~core"))
    init(tmp_path / "~core.yaml", scanner_file=file)
    config = load_config(tmp_path / "~core.yaml")
    with open_configured_scan(config) as scan:
        assert scan.files[0] == tmp_path / "~core_0001.tif"
    assert config.output.path == tmp_path / "~core-tomogram.h5"


@pytest.mark.parametrize("key", ["Scanning position={} mm", "Vertical Object Position (mm)={}"])
def test_an_oversize_bruker_scan_is_a_stack_of_circles(tmp_path, caplog, key):
    heights, frames = [0, 1.5, 2.75], []
    for part, height in enumerate(heights):
        source, centre, u, v = beam(TURN[:49], "lower")
        lift = np.array([0, 0, height])
        frames.append(chords(source + lift, centre + lift, u, v))
        save(tmp_path, f"bone_~{part:02}{{:04}}.tif", 0, frames[-1])
        text = bruker_text().replace("=bone_", f"=bone_~{part:02}")
        text += f"Number of connected scans=3\n{key.format(28.25 + height)}\n"
        (tmp_path / f"bone_~{part:02}.log").write_text(text)
    (tmp_path / "bone_.log").write_text(text)

    config, views = described(tmp_path, tmp_path)
    np.testing.assert_allclose(chords(*np.hsplit(views.as_rows(), 4)), np.vstack(frames), atol=1e-6)
    with open_configured_scan(config) as scan:
        stored = [read_frame(scan.frames, view) for view in range(len(views))]
    np.testing.assert_allclose(np.log(WHITE / np.array(stored)), np.vstack(frames), atol=1e-3)
    assert caplog.messages == [
        "bone_.log: the log does not say which way the sample was lifted; run gbc align"
    ]

    (tmp_path / "bone_~01.log").write_text(text.replace("=5.000", "=4.000"))
    with pytest.raises(InputError, match=r"bone_~01\.log has another Rotation Step"):
        described(tmp_path / "bone_.log", tmp_path)


FILLED = [
    f"geometry.source_to_axis={R}",
    f"geometry.source_to_detector={L}",
    f"geometry.detector.pixel_size={PITCH}",
    "geometry.trajectory.angle_step=5",
]


@pytest.mark.parametrize(
    ("given", "frames", "flats", "darks"),
    [
        ("scan", "scan/p{}.tif", None, None),
        ("scan", "scan/p_{:03}.tif", "scan/p_flat_{}.tif", "scan/dark{}.tif"),
        ("scan", "scan/dark_rock{}.tif", None, None),
        ("scan", "scan/{:03}.tif", "scan/flats/{}.tif", "scan/darks/{}.tif"),
        ("scan", "scan/proj/a[1]{:03}.tif", "scan/ff/{}.tif", "scan/dark_{}.tif"),
        ("projections", "projections/p{}.tif", "flats/{}.tif", None),
        (".", "p{}.tif", "flat{}.tif", None),
    ],
)
def test_a_plain_folder_needs_four_values(tmp_path, caplog, given, frames, flats, darks):
    integrals = chords(*beam(TURN[:12], "lower"))
    air = np.zeros((2, ROWS, COLUMNS))
    for name, values in ((frames, integrals), (flats, air), (darks, air + 9)):
        if name:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            save((tmp_path / name).parent, (tmp_path / name).name, 0, values)
    rows = dict(init(path := tmp_path / "scan.yaml", scanner_file=tmp_path / given))
    assert rows["to fill in"] == "source_to_axis, source_to_detector, pixel_size, angle_step"
    assert len(path.read_text().splitlines()) <= 14
    assert "30 deg for one full turn" in path.read_text()
    with pytest.raises(InputError, match=r"line \d+: geometry.source_to_axis: replace FILL") as e:
        load_config(path)
    assert len(str(e.value).splitlines()) == 4

    with open_configured_scan(load_config(path, FILLED)) as scan:
        stored = np.array([read_frame(scan.frames, view) for view in range(len(scan.views))])
        beam_level = read_frame(scan.flats, 1) if flats else scan.open_beam
        assert (scan.darks.shape[0] if darks else scan.darks) == (darks and 2)
    np.testing.assert_allclose(np.log(beam_level / stored), integrals, atol=1e-3)
    assert not caplog.messages


@pytest.mark.parametrize("values", ["transmission", "line_integrals"])
def test_a_folder_of_corrected_frames(tmp_path, values):
    integrals = chords(*beam(TURN[:12], "lower")).astype("f4")
    stored = np.exp(-integrals) if values == "transmission" else integrals
    tifffile.imwrite(tmp_path / "stack.tif", stored, photometric="minisblack")
    init(tmp_path / "scan.yaml", scanner_file=tmp_path)
    assert load_config(tmp_path / "scan.yaml", FILLED).projections.values == values
    with pytest.raises(InputError, match="is an input"):
        init(tmp_path / "stack.tif", scanner_file=tmp_path, overwrite=True)


def test_a_folder_of_headerless_frames_needs_their_shape_too(tmp_path):
    frames = np.random.default_rng(0).integers(1000, 9000, (9, ROWS, COLUMNS), np.uint16)
    for name, frame in zip([*(f"p{n}" for n in range(8)), "flat"], frames, strict=True):
        frame.tofile(tmp_path / f"{name}.raw")
    assert "shape" in dict(init(tmp_path / "scan.yaml", scanner_file=tmp_path))["to fill in"]
    filled = [*FILLED, f"projections.raw.shape=[{ROWS}, {COLUMNS}]"]
    with open_configured_scan(load_config(tmp_path / "scan.yaml", filled)) as scan:
        stored = [*(read_frame(scan.frames, view) for view in range(8)), read_frame(scan.flats, 0)]
    np.testing.assert_array_equal(stored, frames)


def test_a_folder_with_the_files_of_two_scans_is_refused(tmp_path):
    for name in ("core1", "core1_recon", "core12"):
        (tmp_path / f"{name}.xtekct").write_text(nikon_text())
    with pytest.raises(InputError, match="several scans"):
        described(tmp_path, tmp_path)
    (tmp_path / "core12.xtekct").unlink()
    assert len(described(tmp_path, tmp_path)[1]) == VIEWS


def test_a_folder_without_one_scan_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no TIFF"):
        init(tmp_path / "scan.yaml", scanner_file=tmp_path)
    for name in "ab":
        save(tmp_path / name, "p{}.tif", 0, np.zeros((3, 5, 5)))
    with pytest.raises(InputError, match=r"several folders of images \(a, b\)"):
        init(tmp_path / "scan.yaml", scanner_file=tmp_path)
