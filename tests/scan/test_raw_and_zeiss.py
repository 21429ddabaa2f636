"""Headerless frames and Zeiss files give the tomogram of the same scan as TIFF."""

import numpy as np
import pytest
import tifffile

import gbc_cli
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.errors import InputError
from gbc_cli.io.projections.formats import open_frames
from tests.io.txrm import write_txrm
from tests.scan.placing import config, pixels
from tests.scan.test_gathering import opened
from tests.scans import Experiment

SHAPE, PITCH, TO_AXIS, TO_DETECTOR = (30, 48), 0.75, 60, 180
ANGLES = np.arange(-180, 180, 3.0)  # of the source; more than one of Zeiss's folders holds
BALLS = [((2.0, -1, 0.8), 1.6, 0.2), ((-2.2, 1.5, -1), 1.1, 0.3)]  # (x, y, z), radius, 1/mm
FLAT = np.uint16(30_000 + 40 * np.add.outer(2 * np.arange(SHAPE[0]), np.arange(SHAPE[1])))
DARK = np.full(SHAPE, 100, np.uint16)
RAW = {"shape": list(SHAPE), "dtype": "uint16"}


def expose(right=0.0, up=0.0):
    """Counts from exact chords, on a detector that is moved by so many pixels in each view."""
    sin, cos, zero = np.sin(np.radians(ANGLES)), np.cos(np.radians(ANGLES)), 0 * ANGLES
    source, across = TO_AXIS * np.c_[sin, -cos, zero], np.c_[cos, sin, zero][:, None, None]
    rows, columns = np.indices(SHAPE) - (np.reshape(SHAPE, (2, 1, 1)) - 1) / 2
    u, v = columns + np.reshape(right, (-1, 1, 1)), np.reshape(up, (-1, 1, 1)) - rows
    rays = -source[:, None, None] * TO_DETECTOR / TO_AXIS
    rays = rays + PITCH * (u[..., None] * across + v[..., None] * [0, 0, 1])
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    integrals = 0
    for centre, radius, attenuation in BALLS:
        misses = np.linalg.norm(np.cross(rays, (centre - source)[:, None, None]), axis=-1)
        integrals += 2 * attenuation * np.sqrt(np.clip(radius**2 - misses**2, 0, None))
    return np.uint16(np.round(FLAT * np.exp(-integrals)))


COUNTS = expose()
GEOMETRY = {
    "source_to_axis": TO_AXIS,
    "source_to_detector": TO_DETECTOR,
    "detector": {"pixel_size": PITCH},
    "trajectory": {"kind": "circle", "start_angle": -180, "angle_step": 3},
}


def reconstruct(folder, projections, geometry=GEOMETRY):
    volume = {"shape": [14, 24, 28], "voxel_size": 0.3, "centre": [0, 0, 0]}
    mapping = {"projections": projections, "geometry": geometry, "volume": volume}
    return Experiment(folder, mapping | {"output": {"path": "out.h5"}}).reconstruct()


def zeiss(folder, frames=COUNTS, angles=ANGLES, **more):
    scanner = {"to_axis": TO_AXIS, "to_detector": TO_DETECTOR, "pitch": PITCH}
    return write_txrm(
        folder / "a.txrm", frames, np.negative(angles), **scanner, flat=FLAT, more=more
    )


@pytest.fixture(scope="module")
def from_tiff(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiff")
    tifffile.imwrite(folder / "p.tif", COUNTS)
    tifffile.imwrite(folder / "flat.tif", FLAT)
    tomogram = reconstruct(folder, {"path": "p.tif", "flats": "flat.tif"})
    for (x, y, z), _, attenuation in BALLS:
        voxel = tuple(np.round(np.array([z, y, x]) / 0.3 + [6.5, 11.5, 13.5]).astype(int))
        assert tomogram[voxel] == pytest.approx(attenuation, rel=0.05)
    return tomogram


def test_raw_frames_in_a_folder_as_anu_names_them(tmp_path, from_tiff):
    (tmp_path / "expt.in").write_text("iterative_trajectory false\n")
    for kind, stack in {"KF": COUNTS + DARK, "CF": [FLAT + DARK] * 3, "DF": [DARK] * 3}.items():
        for number, frame in enumerate(stack):
            frame.astype("<u2").tofile(tmp_path / f"expt_{kind}{number}.raw")
    projections = {"path": ".", "flats": ".", "darks": ".", "raw": RAW}
    np.testing.assert_allclose(reconstruct(tmp_path, projections), from_tiff, atol=1e-5)


def test_raw_frames_in_one_big_endian_file_with_a_tiff_flat(tmp_path, from_tiff):
    (tmp_path / "all.bin").write_bytes(bytes(77) + COUNTS.astype(">f4").tobytes())
    tifffile.imwrite(tmp_path / "flat.tif", FLAT)
    raw = RAW | {"dtype": "float32", "header_bytes": 77, "byte_order": "big"}
    tomogram = reconstruct(tmp_path, {"path": "all.bin", "flats": "flat.tif", "raw": raw})
    np.testing.assert_allclose(tomogram, from_tiff, atol=1e-5)


def test_raw_files_whose_suffix_is_their_number(tmp_path):
    for number, frame in enumerate(COUNTS[:12]):
        frame.astype(">u2").tofile(tmp_path / f"scan.{number}")
    frames = opened(tmp_path, raw=RAW | {"dtype": ">u2"}).frames
    np.testing.assert_array_equal(pixels(frames), COUNTS[:12])


@pytest.mark.parametrize(
    ("files", "data", "advice"),
    [
        (1, COUNTS[:5].tobytes()[:-10], "11,520 bytes for 4 or 14,400 bytes for 5"),
        (1, COUNTS[:7, 1:].tobytes(), r"shape: \[29, 48\]"),
        (3, bytes(512) + COUNTS[0].tobytes(), "2,880 bytes for 1.*header_bytes: 512"),
        (3, COUNTS[0].astype("f4").tobytes(), "dtype: float32"),
        (3, COUNTS[0, :, 2:].tobytes(), r"shape: \[30, 46\]"),
        (1, b"", "cut short"),
        (1, COUNTS.byteswap().tobytes(), "byte_order: big"),
        (1, np.float32(COUNTS / 7).tobytes(), r"projections\.raw\.dtype"),
    ],
    ids=["cut", "rows", "header", "type", "columns", "empty", "byte order", "wider values"],
)
def test_raw_files_that_do_not_fit(tmp_path, files, data, advice):
    for number in range(files):
        (tmp_path / f"p{number}.raw").write_bytes(data)
    with pytest.raises(InputError, match=advice):
        opened(tmp_path, raw=RAW)
    with pytest.raises(InputError, match=r"projections\.raw"):
        opened(tmp_path)


def test_rows_and_columns_that_were_exchanged(tmp_path, caplog):
    COUNTS.tofile(tmp_path / "a.raw")
    opened(tmp_path / "a.raw", raw=RAW)
    assert not caplog.text
    opened(tmp_path / "a.raw", raw={"shape": SHAPE[::-1]})
    assert "projections.raw.shape: [30, 48]" in caplog.text


def test_a_txrm_needs_no_other_key(tmp_path, from_tiff):
    tomogram = reconstruct(tmp_path, {"path": zeiss(tmp_path)}, {})
    np.testing.assert_allclose(tomogram, from_tiff, atol=1e-4)


def test_each_views_shifts_are_geometry(tmp_path, from_tiff):
    # An image that must be moved to higher columns was taken further to the right.
    x, y = np.random.default_rng(0).integers(-3, 4, (2, len(ANGLES)))
    shifts = {"Alignment/X-Shifts": np.float32(x), "Alignment/Y-Shifts": np.float32(y)}
    projections = {"path": zeiss(tmp_path, expose(x, y), **shifts)}
    assert np.abs(reconstruct(tmp_path, projections, {}) - from_tiff).max() < 1e-3
    unshifted = reconstruct(tmp_path, projections, {"image_shifts": "ignore"})
    assert np.abs(unshifted - from_tiff).max() > 0.05


def test_a_last_view_that_closes_the_circle_with_a_shift_of_its_own(tmp_path, from_tiff, caplog):
    x = np.arange(len(ANGLES) + 1) % 7 - 3
    frames = np.concatenate([expose(x[:-1]), expose(x[-1])[:1]])
    shifts = {"Alignment/X-Shifts": np.float32(x), "Alignment/Y-Shifts": np.float32(0 * x)}
    path = zeiss(tmp_path, frames, angles=[*ANGLES, 180], **shifts)
    assert np.abs(reconstruct(tmp_path, {"path": path}, {}) - from_tiff).max() < 1e-3
    assert not caplog.text


def test_align_finds_the_centre_beside_the_shifts(tmp_path):
    x, y = np.random.default_rng(0).uniform(-2, 2, (2, len(ANGLES)))
    shifts = {"Alignment/X-Shifts": np.float32(x), "Alignment/Y-Shifts": np.float32(y)}
    mapping = {"projections": {"path": zeiss(tmp_path, expose(x - 2.5, y), **shifts)}}
    result = gbc_cli.align(Experiment(tmp_path, mapping | {"output": {"path": "a.h5"}}).config())
    assert result.detector["offset.horizontal"].value == pytest.approx(-2.5, abs=0.05)
    assert not result.warnings


def test_the_scanners_centre_is_left_to_align(tmp_path, caplog):
    path = zeiss(tmp_path, **{"ReconSettings/CenterShift": np.float32(2.5)})
    open_configured_scan(config(path, {"detector": {"offset": {"horizontal": 0}}}))
    assert not caplog.text
    open_configured_scan(config(path))
    assert "CenterShift of 2.5 px" in caplog.text and "gbc align" in caplog.text


def test_a_dither_that_the_shifts_do_not_hold_is_named(tmp_path, caplog):
    dither = np.float32(np.arange(len(ANGLES)) % 7)
    stage = {"ImageInfo/YPosition": 900 + 250 * dither}
    opened(zeiss(tmp_path, **stage, **{"Alignment/Y-Shifts": dither}))
    assert not caplog.text
    opened(zeiss(tmp_path, **stage))
    assert "YPosition" in caplog.text and "6 px" in caplog.text


def test_several_references(tmp_path):
    flats = {f"MultiReferenceData/Image{n}": FLAT + np.uint16(n) for n in (1, 2)}
    found = pixels(opened(zeiss(tmp_path, **flats)).flats)
    np.testing.assert_array_equal(found, list(flats.values()))


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ({"ImageInfo/XrayGeometry": np.int32(2)}, "not a cone-beam scan"),
        ({"ImageInfo/AcquisitionMode": np.int32(2)}, "no tomography"),
        ({"ImageInfo/DataType": np.int32(3)}, "DataType"),
        ({"ImageInfo/ImageWidth": None}, "no Zeiss scan"),
        ({"ImageInfo/StoRADistance": np.float32(ANGLES)}, "geometry.source_to_axis"),
        ({"ImageData2/Image120": None}, "never written, starting with number 119"),
        ({"ImageData1/Image7": FLAT[1:]}, "Image7"),
        ({"ReferenceData/Image": FLAT[1:]}, "projections.flats"),
        ({"Alignment/X-Shifts": np.float32(ANGLES)}, "image_shifts"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_txrm_refusals(tmp_path, more, reason):
    with pytest.raises(InputError, match=reason):
        open_configured_scan(config(zeiss(tmp_path, **more)))


def test_a_truncated_txrm_is_named(tmp_path):
    path = zeiss(tmp_path)
    path.write_bytes(path.read_bytes()[:200_000])
    with pytest.raises(InputError, match=r"a\.txrm"):
        pixels(open_frames(path))


def test_a_real_txrm_is_read_but_is_not_cone_beam(shared_data):
    path = shared_data / "public/zeiss/txrm_test_chip_tomo.txrm"
    frames = pixels(open_frames(path))
    assert (frames.shape, frames.dtype) == ((7, 256, 256), np.uint16)
    assert all(frame[0].tobytes() in path.read_bytes() for frame in frames)
    assert frames[0, 0, :4].tolist() == [10, 11, 16, 17]
    with pytest.raises(InputError, match="not a cone-beam scan"):
        open_configured_scan(config(path))
