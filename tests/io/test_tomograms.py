import json
import sys
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from gbc_cli.config.output import Output
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.slices import MidPlanes, draw_preview, printable
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.tomograms import header, open_tomogram, tiff, writing
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from tests.tomograms import write_tomogram

NAMES = ["t.h5", "t.tif", "slices", "t.ome.zarr", "t.nrrd"]
SUPPORT = Support((1.0, 2.0, 3.0), 0.06, 0.05)
CONFIG = "volume:\n  voxel_size: 12.5 µm # a=b\n"


def grid_of(shape):
    return Grid.centred(shape, 0.0125, SUPPORT.centre)


def noise(shape=(7, 10, 13)):
    return np.random.default_rng(1).normal(0.2, 1, shape).astype(np.float32)


def save(path, volume, step=3, preview=False, **keys):
    output = Output(path=path, preview=preview, **keys)
    write_tomogram(output, volume, grid_of(volume.shape), SUPPORT, CONFIG, step)
    return path


def header_of(path):
    if path.suffix == ".zarr":
        return json.loads((path / "zarr.json").read_text())["attributes"]["gbc"]
    if path.suffix == ".nrrd":
        return json.loads(path.read_bytes().partition(b"# gbc ")[2].partition(b"\n")[0])
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return json.loads(file["entry/reconstruction/header/data"][()])
    with tifffile.TiffFile(min(path.glob("*.tif"), default=path)) as file:
        return json.loads(file.imagej_metadata["Info"])


def load(path, dataset=None):
    with open_tomogram(path, dataset) as tomogram:
        return tomogram.read(0, tomogram.shape[0])


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=15)
@given(shape=st.tuples(*[st.sampled_from([1, 3, 4, 18])] * 3), step=st.integers(1, 20))
def test_any_shape_comes_back(tmp_path_factory, name, shape, step):
    volume = np.asfortranarray(noise(shape))
    with open_tomogram(save(tmp_path_factory.mktemp("t") / name, volume, step)) as tomogram:
        assert (tomogram.grid, tomogram.support) == (grid_of(shape), SUPPORT)
        np.testing.assert_array_equal(tomogram.read(0, shape[0]), volume)
        np.testing.assert_array_equal(tomogram.read(2, 17), volume[2:17])


def test_hdf5_is_nxdata(tmp_path):
    with h5py.File(save(tmp_path / "t.h5", noise())) as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        assert (data.attrs["NX_class"], list(data.attrs["axes"])) == ("NXdata", ["z", "y", "x"])
        np.testing.assert_array_equal(file["/entry/data/data"], noise())
        np.testing.assert_allclose(data["x"], 3 + 0.0125 * np.arange(-6, 7))
        assert entry["reconstruction/config/data"].asstr()[()] == CONFIG


def test_tiff_has_a_page_a_slice_and_the_voxel_size(tmp_path):
    with Image.open(save(tmp_path / "t.tif", noise())) as image:
        assert float(image.tag_v2[282]) == pytest.approx(80)
        assert {"unit=mm", "spacing=0.0125", "slices=7"} <= set(image.tag_v2[270].split())
        image.seek(5)
        np.testing.assert_array_equal(image, noise()[5])


def test_a_huge_tiff_has_imagejs_single_page(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "_MOST_BYTES_WITH_PAGES", 100)
    with tifffile.TiffFile(save(tmp_path / "t.tif", noise())) as file:
        assert (len(file.pages), file.imagej_metadata["images"]) == (1, 7)
    np.testing.assert_array_equal(load(tmp_path / "t.tif"), noise())


def test_zarr_passes_an_outside_validator_and_reader(tmp_path):
    import tensorstore
    import zarr
    from ome_zarr_models.v05.image import Image as OmeImage

    volume = noise((35, 262, 12))
    path = save(tmp_path / "t.ome.zarr", volume)
    datasets = OmeImage.from_zarr(zarr.open_group(path)).ome_attributes.multiscales[0].datasets
    assert len(datasets) == 4
    scale, shift = datasets[1].coordinateTransformations
    np.testing.assert_allclose(scale.scale, 0.025)
    np.testing.assert_allclose(shift.translation, np.add(grid_of(volume.shape).origin, 0.00625))

    def level(index):
        spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": f"{path}/{index}"}}
        return tensorstore.open(spec).result().read().result()

    np.testing.assert_array_equal(level(0), volume)
    blocks = np.concatenate([volume, volume[-1:]]).reshape(18, 2, 131, 2, 6, 2)
    np.testing.assert_allclose(level(1), blocks.mean(axis=(1, 3, 5)), atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("span", [None, (-1, 2)])
@pytest.mark.parametrize(("dtype", "top"), [("uint16", 65535), ("uint8", 255)])
def test_integers_are_within_half_a_level(tmp_path, caplog, name, span, dtype, top):
    expected = noise().clip(*span) if span else noise()
    found = load(save(tmp_path / name, noise(), dtype=dtype, range=span))
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.51 * np.ptp(expected) / top)
    assert len(np.unique(found)) <= top + 1
    assert ("clipped" in caplog.text) == bool(span)
    assert header_of(tmp_path / name)["warnings"] == caplog.messages
    assert [entry.name for entry in tmp_path.iterdir()] == [name]


def test_sixteen_bits_use_every_level_and_record_the_scale(tmp_path):
    with h5py.File(save(tmp_path / "t.h5", noise(), dtype="uint16")) as file:
        data = file["/entry/data/data"]
        assert (data.dtype, data[:].min(), data[:].max()) == (np.uint16, 0, 65535)
        values = data[:] * data.attrs["scale_factor"] + data.attrs["add_offset"]
        nexus = (data[:] + data.parent["data_offset"][()]) * data.parent["data_scaling_factor"][()]
    np.testing.assert_allclose(nexus, noise(), atol=1e-4)
    np.testing.assert_allclose(values, noise(), atol=1e-4)


def test_masking_leaves_the_callers_array_alone(tmp_path):
    volume = noise()
    z, y, x = (np.indices(volume.shape).T - [3, 4.5, 6]).T
    inside = (np.hypot(x, y) <= 4.8) & (abs(z) <= 1)
    output, support = Output(path=tmp_path / "t.tif", mask=True), Support((1, 2, 3), 0.06, 0.04)
    write_tomogram(output, volume, grid_of(volume.shape), support)
    np.testing.assert_array_equal(tifffile.imread(output.path), noise() * inside)
    np.testing.assert_array_equal(volume, noise())


@pytest.mark.parametrize("name", NAMES)
def test_a_short_tomogram_is_not_published(tmp_path, name):
    with pytest.raises(GbcError, match="slice 7 is missing"):
        write_tomogram(Output(path=tmp_path / name), noise(), grid_of((8, 10, 13)), SUPPORT)
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize("name", NAMES)
def test_a_refused_write_is_one_clear_error(tmp_path, name):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(GbcError, match="cannot write"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, before[1]))
        try:
            save(tmp_path / name, noise((16, 512, 512)), step=16)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_memory_and_disk_stay_within_their_estimates(tmp_path, name):
    volume = np.broadcast_to(noise((256, 256)), (200, 256, 256))
    output, grid = Output(path=tmp_path / name), grid_of(volume.shape)
    tracemalloc.start()
    save(output.path, volume, step=200, preview=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < min(writing.writer_memory(output, grid), volume.nbytes / 2)
    written = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert written <= writing.tomogram_bytes(output, grid)


@pytest.mark.parametrize("name", NAMES)
def test_a_newer_format_is_refused(tmp_path, monkeypatch, name):
    with monkeypatch.context() as future:
        future.setattr(header, "FORMAT_VERSION", 3)
        save(tmp_path / name, noise())
    with pytest.raises(InputError, match="format version 3"):
        load(tmp_path / name)


def test_other_programs_volumes_are_read(tmp_path):
    tifffile.imwrite(tmp_path / "plain.tif", noise())
    with h5py.File(tmp_path / "one.h5", "w") as file:
        file["a/volume"] = noise().astype(">f8")
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file.update(first=-noise(), second=noise())
    for name, dataset in (("plain.tif", None), ("one.h5", None), ("two.h5", "second")):
        np.testing.assert_array_equal(load(tmp_path / name, dataset), noise())


@pytest.mark.parametrize("name", ["t.h5", "t.tif", "t.ome.zarr", "t.nrrd"])
def test_a_damaged_file_is_bad_input(tmp_path, name):
    (tmp_path / name).write_bytes(b"not a volume")
    with pytest.raises(InputError, match=name):
        load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "message"), [("t.nii", "cannot write .nii"), ("t.ome.zarr", r"gbc-cli\[zarr\]")]
)
def test_formats_that_cannot_be_written_are_refused_early(tmp_path, monkeypatch, name, message):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=message):
        writing.writer_memory(Output(path=tmp_path / name), grid_of((2, 2, 2)))


def test_the_preview_has_z_up_and_square_voxels(tmp_path):
    volume = np.zeros((32, 16, 8), np.float32)
    volume[28:, 8:12, 4:] = 1  # seen as a square in each upright plane, at the top
    volume[16] = 0.2  # keeps the level plane here
    save(tmp_path / "t.h5", volume, preview=True)
    with Image.open(tmp_path / "t.h5.preview.png") as image:
        bright = np.asarray(image) == 255
    rows = np.flatnonzero(bright.sum(axis=1) > 20)
    assert rows.max() < len(bright) / 4
    assert set(bright[rows].sum(axis=1)) == {2 * len(rows)}


def test_the_previews_level_plane_leaves_an_empty_middle_for_the_sample():
    planes = MidPlanes((9, 4, 5))
    for index in range(9):
        planes.add(index, np.full((4, 5), {1: 1.0, 4: 0.1}.get(index, 0.0)))
    assert planes.move_level_to_sample() == 1
    assert planes.caption(0, Grid.centred((9, 4, 5), 1)) == "z = -3 mm"


@pytest.mark.parametrize("value", [0, 1e30, np.nan])
def test_a_featureless_volume_still_has_a_preview(tmp_path, value):
    save(tmp_path / "t.h5", np.full((1, 1, 5), value, np.float32), preview=True, dtype="uint16")
    assert (tmp_path / "t.h5.preview.png").is_file()


def test_zarr_finds_no_stray_file_and_the_store_can_be_replaced(tmp_path):
    output = Output(path=tmp_path / "t.ome.zarr", preview=False)
    for value in (1, 0):
        volume = np.full((3, 4, 5), value, np.float32)
        write_tomogram(output, volume, grid_of(volume.shape), SUPPORT, overwrite=True)
        with warnings.catch_warnings(action="error"):
            assert {name: a[0, 0, 0] for name, a in zarr.open(output.path).members()} == {
                "0": value
            }


@pytest.mark.parametrize(("deviation", "rows"), [(0.003, 2), (0.1, 1)])
def test_faint_features_get_a_second_row_unless_noise_hides_them(deviation, rows):
    grid = Grid.centred((64, 64, 64), 2 / 64)
    head, planes = Ellipsoids.shepp_logan(1).voxelised(grid), MidPlanes(grid.shape)
    for index, image in enumerate(head + deviation * noise(grid.shape)):
        planes.add(index, image)
    picture = np.asarray(draw_preview(planes, grid, "head"), int)
    assert len(picture) // 600 == rows
    if rows == 2:  # in the last row's first panel, of 512 pixels: the ellipsoid at y = 0.35
        column = picture[-620:-108, 36 + 256]
        assert column[150:180].mean() - column[330:360].mean() > 40


def test_a_title_has_no_empty_boxes():
    assert printable("e\u0301chantillon 岩.h5") == "échantillon \\u5ca9.h5"
