"""What a file states of its geometry is used, or refused with the key that settles it."""

from contextlib import suppress

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.errors import InputError
from tests.scan.placing import ANGLES, HEIGHTS, SCANNER, STACK, assert_placed, config

DETECTOR = "instrument/detector"
CAMERA = "measurement/instrument/detector"
PIXEL_SIZE = {"detector": SCANNER["detector"]}
WOBBLE = np.array([0.0, 1, -2, 0.5, 3])


def state(path, fields, group="entry"):
    """A field is a value, a value with its unit or its attributes, or None to remove it."""
    with h5py.File(path, "a") as file:
        for name, field in fields.items():
            value, attributes = field if isinstance(field, tuple) else (field, {})
            with suppress(KeyError):
                del file[group][name]
            if value is not None:
                file[group][name] = value
            if attributes:
                unit = {"units": attributes} if isinstance(attributes, str) else attributes
                file[group][name].attrs.update(unit)
    return path


def refusal(*arguments, **projections):
    with pytest.raises(InputError) as caught:
        open_configured_scan(config(*arguments, **projections))
    return str(caught.value)


def offset(**shifts):
    return {"detector": {"offset": shifts}}


def moving(kind, value, vector, unit):
    return value, {"transformation_type": kind, "vector": vector, "units": unit}


def pitches(pattern, scale, unit="mm"):
    return {pattern.format("y"): (0.3 * scale, unit), pattern.format("x"): (0.5 * scale, unit)}


@pytest.mark.parametrize(
    "fields",
    [
        {f"{DETECTOR}/x_rotation_axis_pixel_position": 19.5, f"{DETECTOR}/beam_center_y": 0},
        {"sample/x_translation": ([3.0] * 9, "mm"), "sample/z_translation": 7.0},
        {"sample/x_translation": (np.pad(1e-3 * WOBBLE, 2), "mm")},
        {"sample/x_translation": ([40, 40, 0, 0, 0, 0, 0, 0, 40], "mm")},
        pitches("sample/{}_pixel_size", 20 / 70),
        pitches("sample/{}_pixel_size", 20 / 70) | pitches(DETECTOR + "/{}_pixel_size", 0),
        {"sample/rotation_angle": moving("rotation", np.pad(ANGLES, 2), [0, -1, 0], "deg")},
        {f"{DETECTOR}/transformations/tz": moving("translation", 50, [0, 0, 1], "mm")},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_nxtomo_fields_that_need_no_key(nxtomo, caplog, fields):
    assert_placed(open_configured_scan(config(state(nxtomo, fields))))
    assert not caplog.text


@pytest.mark.parametrize(
    ("fields", "geometry", "projections", "placed"),
    [
        (pitches(DETECTOR + "/{}_pixel_size", 1e-3, ""), PIXEL_SIZE, {}, {}),
        (pitches(DETECTOR + "/{}_pixel_size", 1e-3, ""), {}, {"length_unit": "m"}, {}),
        (pitches("sample/{}_pixel_size", 0.1), PIXEL_SIZE, {}, {}),
        ({f"{DETECTOR}/magnification": 10.0}, PIXEL_SIZE, {}, {}),
        ({"instrument/source/distance": -0.02}, {"source_to_axis": 20}, {}, {}),
        ({f"{DETECTOR}/distance": (np.arange(9.0), "cm")}, {"source_to_detector": 70}, {}, {}),
        ({"sample/y_translation": np.pad(-HEIGHTS / 10, 2)}, {}, {"length_unit": "cm"}, {}),
        ({"sample/rotation_angle": (np.pad(-ANGLES, 2), "º")}, {}, {"angle_unit": "deg"}, {}),
        (
            {f"{DETECTOR}/estimated_cor_from_motor": -3},
            offset(horizontal="3 px"),
            {},
            {"right": 1.5},
        ),
        ({f"{DETECTOR}/x_rotation_axis_pixel_position": 9}, offset(horizontal=0), {}, {}),
        ({f"{DETECTOR}/beam_center_y": (4.05, "mm")}, offset(vertical="2 px"), {}, {"up": 0.6}),
        (
            {f"{DETECTOR}/transformations/tx": moving("translation", -1.5, [1, 0, 0], "mm")},
            *(offset(horizontal=1.5), {}, {"right": 1.5}),
        ),
        (
            {f"{DETECTOR}/transformations/rz": moving("rotation", 2, [0, 0, 1], "deg")},
            *({"detector": {"roll": 0}}, {}, {}),
        ),
        (
            {"sample/transformations/tilt": moving("rotation", 30, [1, 0, 0], "deg")},
            *({"detector": {"pitch": 0}}, {}, {}),
        ),
        (
            {f"{DETECTOR}/ry": (0, {"transformation_type": "rotation", "offset": [0, 0.6, 0]})},
            *(offset(vertical=0.6), {}, {"up": 0.6}),
        ),
        ({"sample/z_translation": (np.pad(WOBBLE, 2), "mm")}, {"translations": "ignore"}, {}, {}),
    ],
    ids=lambda value: next(iter(value), ""),
)
def test_nxtomo_fields_that_a_key_settles(nxtomo, fields, geometry, projections, placed):
    message, key = refusal(state(nxtomo, fields)), geometry or projections
    while isinstance(inner := next(iter(key.values())), dict):
        key = inner
    assert any(field in message for field in fields)
    assert next(iter(key)) in message
    assert_placed(open_configured_scan(config(nxtomo, geometry, **projections)), **placed)


@pytest.mark.parametrize("flipped", [False, True])
def test_the_advised_offset_puts_the_axis_at_its_column(nxtomo, flipped):
    stated = {"x_rotation_axis_pixel_position": 23.0, "x_flipped": flipped}
    message = refusal(state(nxtomo, stated, f"entry/{DETECTOR}"))
    advised = message.partition("horizontal: ")[2].partition(" if it counts from the first")[0]
    views = open_configured_scan(config(nxtomo, offset(horizontal=advised))).views
    assert views.position(0, 23)[0, 0] == pytest.approx(0, abs=1e-9)


def test_an_older_nxtomo_has_the_pixel_size_at_the_sample(nxtomo):
    lifts = {"sample/y_translation": None, "sample/z_translation": (np.pad(-HEIGHTS, 2), "mm")}
    state(nxtomo, lifts | pitches(DETECTOR + "/{}_pixel_size", 20 / 70))
    with h5py.File(nxtomo, "a") as file:
        file["entry"].attrs["version"] = 1.4
    assert "makes it 0.5 mm at the detector" in refusal(nxtomo)
    assert_placed(
        open_configured_scan(config(state(nxtomo, pitches(DETECTOR + "/real_{}_pixel_size", 1))))
    )


@pytest.mark.parametrize("name", ["sample/y_translation", "sample/rotation_angle"])
def test_a_stage_log_that_is_not_there(nxtomo, name):
    assert "motors.h5" in refusal(state(nxtomo, {name: h5py.ExternalLink("motors.h5", "y")}))
    layout = h5py.VirtualLayout((9,), float)
    layout[:] = h5py.VirtualSource("encoder.h5", "y", (9,))
    with h5py.File(state(nxtomo, {name: None}), "a") as file:
        file["entry"].create_virtual_dataset(name, layout).attrs["units"] = "mm"
    assert "encoder.h5" in refusal(nxtomo)
    with h5py.File(state(nxtomo, {name: None}), "a") as file:
        file["entry"].create_dataset(name, (9,), float, chunks=(1,))[:5] = np.arange(5)
    assert "NaN" in refusal(nxtomo, length_unit="mm")
    assert len(open_configured_scan(config(nxtomo, length_unit="mm", views={"stop": 3})).views) == 3


@pytest.mark.parametrize("span", [6.2, 150])
def test_angles_without_a_unit_that_span_whole_turns_in_radians(tmp_path, span):
    turn, path = np.linspace(0, span, 30), tmp_path / "a.h5"
    state(path, {"exchange/data": np.ones((30, 4, 6)), "exchange/theta": -turn}, "/")
    assert "projections.angle_unit" in refusal(path, SCANNER)
    views = open_configured_scan(config(path, SCANNER, angle_unit="rad")).views
    np.testing.assert_allclose(views.source[:, 0], 20 * np.sin(turn), atol=1e-12)


def test_sideways_travel_under_and_over_the_rotation(nxtomo):
    still = open_configured_scan(config(nxtomo)).views
    travel = {
        "x_translation": (np.pad(WOBBLE, 2), "mm"),
        "z_translation": (np.pad(ANGLES, 2), "um"),
    }
    state(nxtomo, travel, "entry/sample")
    # NeXus's x is to the left, and its z is along the beam.
    left, beam = -still.u / 0.5, (still.centre - still.source) / 70
    for stages, (x, z) in {
        "under_rotation": (left, beam),
        "over_rotation": (left[0], beam[0]),
    }.items():
        views = open_configured_scan(config(nxtomo, {"translations": stages})).views
        sample = WOBBLE[:, None] * x + ANGLES[:, None] / 1000 * z
        np.testing.assert_allclose(views.source + sample, still.source, atol=1e-12)
        np.testing.assert_allclose(views.centre + sample, still.centre, atol=1e-12)


@pytest.fixture
def exchange(tmp_path):
    fields = {
        "exchange/data": STACK,
        "exchange/theta": -ANGLES,
        "process/acquisition/sample_position_y": -HEIGHTS / 1000,
    }
    return state(tmp_path / "a.h5", fields | pitches(CAMERA + "/pixel_size_{}", 1e-3, ""), "/")


DISTANCES = {"source_to_axis": 20, "source_to_detector": 70}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"pixel_size_x": 0.25e-3, "pixel_size_y": 0.1e-3, "binning_x": 2, "binning_y": 3},
        pitches("pixel_size_{}", 4) | {"objective/magnification": "4x"},
        pitches("pixel_size_{}", 0) | pitches("actual_pixel_size_{}", 20 / 70),
        {"dimension_x": 100, "roi/min_x": 30},
    ],
)
def test_data_exchange_fields_that_need_no_key(exchange, fields):
    assert_placed(open_configured_scan(config(state(exchange, fields, CAMERA), DISTANCES)))


def test_data_exchange_fields_that_a_key_settles(exchange):
    state(exchange, {"dimension_x": 100, "roi/min_x": 33}, CAMERA)
    assert "offset.horizontal: 3 px" in refusal(exchange, DISTANCES)
    geometry = DISTANCES | offset(horizontal="3 px")
    assert_placed(open_configured_scan(config(exchange, geometry)), right=1.5)
    state(exchange, pitches("pixel_size_{}", 1000, ""), CAMERA)  # which would be metres
    assert "projections.length_unit" in refusal(exchange, geometry)


@pytest.mark.parametrize(
    "name", ["exchange/data_shift_", "process/acquisition/sample_image_shift_"]
)
def test_image_shifts(exchange, name):
    still = open_configured_scan(config(exchange, DISTANCES)).views
    state(exchange, {name + "x": WOBBLE, name + "y": HEIGHTS}, "/")
    assert "geometry.image_shifts" in refusal(exchange, DISTANCES)
    for meaning, sign in {"of_object": 1, "to_apply": -1, "ignore": 0}.items():
        views = open_configured_scan(config(exchange, DISTANCES | {"image_shifts": meaning})).views
        seen = views.position(4 + sign * HEIGHTS[:, None], 7 + sign * WOBBLE[:, None])
        np.testing.assert_allclose(seen, still.position(4, 7), atol=1e-12)


# What Pillow does to show an image of each orientation, undone.
STORED_BY = {2: "FLIP_LEFT_RIGHT", 3: "ROTATE_180", 4: "FLIP_TOP_BOTTOM", 5: "TRANSPOSE"}
STORED_BY |= {6: "ROTATE_90", 7: "TRANSVERSE", 8: "ROTATE_270"}


@pytest.mark.parametrize("orientation", STORED_BY)
@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_the_orientation_tag(staged, orientation, suffix):
    folder, exif = staged[0].parent / "frames", Image.Exif()
    folder.mkdir()
    exif[274] = orientation
    for number, frame in enumerate(STACK):
        image = Image.fromarray(frame).transpose(Image.Transpose[STORED_BY[orientation]])
        image.save(folder / f"{number}.{suffix}", exif=exif)
    sideways = {"transpose": True} if orientation > 4 else {}
    if sideways:
        assert "projections.transpose" in refusal(folder, staged[1])
    assert_placed(open_configured_scan(config(folder, staged[1], **sideways)))


def metaimage(folder, **fields):
    """RTK's y points up."""
    fields = {"NDims": 3, "DimSize": "40 24 5", **fields, "ElementType": "MET_USHORT"}
    header = "".join(f"{key} = {value}\n" for key, value in fields.items())
    (folder / "a.mha").write_bytes(
        f"{header}ElementDataFile = LOCAL\n".encode() + STACK[:, ::-1].tobytes()
    )
    return folder / "a.mha"


def rtk(folder, x=0.0, y=0.0):
    view = """<Projection><GantryAngle>{}</GantryAngle><SourceOffsetY>{}</SourceOffsetY>
        <ProjectionOffsetX>{}</ProjectionOffsetX><ProjectionOffsetY>{}</ProjectionOffsetY>
        </Projection>"""
    views = "".join(view.format(a, h, x, h + y) for a, h in zip(ANGLES, HEIGHTS, strict=True))
    (folder / "a.xml").write_text(
        f"""<RTKThreeDCircularGeometry version="3">
        <SourceToIsocenterDistance>20</SourceToIsocenterDistance>
        <SourceToDetectorDistance>70</SourceToDetectorDistance>{views}</RTKThreeDCircularGeometry>"""
    )
    return {"rtk": folder / "a.xml"}


CORNER = (-19.5 * 0.5, -11.5 * 0.3)


@pytest.mark.parametrize(
    ("fields", "origin", "given"),
    [
        ({"ElementSize": "0.5 0.3 1", "Offset": "-9.75 -3.45 0"}, (0, 0), {}),
        ({"ElementSpacing": "1 1 1"}, CORNER, PIXEL_SIZE),
        ({"ElementSpacing": "1 1 1", "Offset": "-19.5 -11.5 0"}, (0, 0), PIXEL_SIZE),
        (None, CORNER, PIXEL_SIZE),
        (None, (0, 0), PIXEL_SIZE),
    ],
)
def test_where_an_image_lies_on_rtks_detector(tmp_path, fields, origin, given):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:, ::-1])
    path = metaimage(tmp_path, **fields) if fields else tmp_path / "a.tif"
    assert_placed(open_configured_scan(config(path, rtk(tmp_path, *origin) | given)))


def test_an_offset_detector_leaves_rtks_origin_open(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:, ::-1])
    geometry = rtk(tmp_path, -4.0) | PIXEL_SIZE
    assert "geometry.rtk_origin" in refusal(tmp_path / "a.tif", geometry)
    for origin, (right, up) in {"middle": (-4, 0), "first_pixel": (5.75, 3.45)}.items():
        scan = open_configured_scan(config(tmp_path / "a.tif", geometry | {"rtk_origin": origin}))
        assert_placed(scan, right=right, up=up)


def test_a_metaimage_with_a_table(staged, tmp_path):
    geometry, stated = DISTANCES | {"table": staged[1]["table"]}, {"ElementSpacing": "0.5 0.3 1"}
    assert "pixel_size is needed" in refusal(metaimage(tmp_path), geometry)
    path = metaimage(tmp_path, **stated, TransformMatrix="1 0 0 0 -1 0 0 0 1")
    assert "TransformMatrix" in refusal(path, geometry)
    assert_placed(open_configured_scan(config(path, geometry, flip_rows=True)))
    path = metaimage(tmp_path, **stated, Offset="-8.25 -3.45 0")
    assert "offset.horizontal: 3 px" in refusal(path, geometry, flip_rows=True)


def test_frames_of_another_shape_than_the_configs(staged, caplog):
    def shaped(*shape):
        return staged[0], staged[1] | {"detector": SCANNER["detector"] | {"shape": shape}}

    assert "binned" in refusal(*shaped(48, 80))
    assert_placed(open_configured_scan(config(*shaped(24, 44))))
    assert "24 × 44" in caplog.text
