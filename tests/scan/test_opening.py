import h5py
import numpy as np
import pytest
import tifffile

from gbc_cli.commands.scan import description, open_configured_scan
from gbc_cli.errors import InputError
from gbc_cli.scan.opening import open_projections
from gbc_cli.scan.views import build_views
from tests.scan.placing import ANGLES, HEIGHTS, SCANNER, STACK, assert_placed, config, pixels


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("flips", [(), (1,), (2,), (1, 2)])
@pytest.mark.parametrize("offset", ["3 px", "1.5 mm"])
def test_flips_crops_and_offsets_keep_each_pixel_in_place(staged, transpose, flips, offset):
    path, geometry = staged
    tifffile.imwrite(path, np.flip(STACK.transpose(0, 2, 1) if transpose else STACK, flips))
    geometry["detector"] = geometry["detector"] | {"offset": {"horizontal": offset}}
    settings = {"flip_rows": 1 in flips, "flip_columns": 2 in flips, "transpose": transpose}
    settings |= {"crop": {"rows": [2, 19], "columns": [5, 21]}, "views": {"start": 1, "step": 2}}
    with open_configured_scan(config(path, geometry, **settings)) as scan:
        assert (scan.frames.shape, list(scan.numbers), scan.count) == ((2, 17, 16), [1, 3], 5)
        assert_placed(scan, right=1.5)


def test_senses_of_rotation_and_travel(staged):
    path, geometry = staged
    assert_placed(
        open_configured_scan(config(path, geometry | {"reverse_rotation": True})), -ANGLES
    )
    assert_placed(
        open_configured_scan(config(path, geometry | {"reverse_travel": True})), ANGLES, -HEIGHTS
    )
    geometry["table"]["moves"] = "sample"
    assert_placed(open_configured_scan(config(path, geometry)), -ANGLES, -HEIGHTS)


def test_one_row_too_many(staged):
    path, geometry = staged
    tifffile.imwrite(path, STACK[:4], photometric="minisblack")
    with pytest.raises(InputError, match=r"5 views.*4 projections.*geometry\.rows"):
        open_configured_scan(config(path, geometry))
    assert_placed(open_configured_scan(config(path, geometry | {"rows": {"stop": 4}})))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("0 -20 0 0 50 0 0 0 0 0 0 1", "zero"),
        ("0 -20 0 0 50 0 1 0 0 2 0 0", "parallel"),
        ("0 -20 0 0 -20 0 1 0 0 0 0 1", "plane of the detector"),
    ],
)
def test_impossible_vectors(staged, tmp_path, row, reason):
    (tmp_path / "v.geom").write_text(f"{row}\n" * 5)
    with pytest.raises(InputError, match=reason):
        open_configured_scan(config(staged[0], {"vectors": tmp_path / "v.geom"}))


def test_nxtomo_needs_only_its_path(nxtomo):
    with open_configured_scan(config(nxtomo)) as scan:
        assert_placed(scan)
        references = [pixels(frames) for frames in (scan.darks, scan.flats, scan.flats_after)]
    np.testing.assert_array_equal(references, [STACK[:1] + 1, STACK[1:2] + 1, STACK[1:2] + 2])


def test_a_simulated_offset_counts_once(nxtomo, staged):
    shifted = SCANNER | {"detector": SCANNER["detector"] | {"offset": {"horizontal": 1.5}}}
    views = build_views(description(config(nxtomo, staged[1] | shifted)), (24, 40))
    with h5py.File(nxtomo, "a") as file:
        file["entry/gbc/vectors"] = views.as_rows()
        file["entry/gbc"].attrs.update(format_version=1, values="transmission")
    for geometry in (None, shifted, staged[1] | shifted):
        with open_configured_scan(config(nxtomo, geometry)) as scan:
            assert scan.values == "transmission"
            assert_placed(scan, right=1.5)
    with pytest.raises(InputError, match="sources recorded"):
        open_configured_scan(config(nxtomo, SCANNER | {"trajectory": {"height": 9}}))


def test_frames_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", STACK.shape, "u2", chunks=(1, 12, 40))[:3] = STACK[:3]
    with pytest.raises(InputError, match="2 of the 5 projections"):
        open_projections(description(config(tmp_path / "a.h5")))
    early = open_projections(description(config(tmp_path / "a.h5", views={"stop": 3})))
    np.testing.assert_array_equal(pixels(early.frames), STACK[:3])


def test_rtk_files_agree_with_tiff_and_vectors(shared_data):
    folder = shared_data / "rtk-ellipsoids"
    with (
        open_configured_scan(
            config(folder / "projections.mha", {"rtk": folder / "geometry.xml"})
        ) as rtk,
        open_configured_scan(
            config(folder / "projections.tif", {"vectors": folder / "vectors.geom"})
        ) as tiff,
    ):
        np.testing.assert_allclose(rtk.views.as_rows(), tiff.views.as_rows(), atol=1e-6)
        np.testing.assert_array_equal(pixels(rtk.stored), pixels(tiff.stored))


@pytest.mark.parametrize(
    ("name", "geometry", "count", "reason"),
    [
        ("tooth.h5", {}, 181, "parallel-beam"),
        ("diamond-k11/k11-18014.nxs", {}, 3001, "parallel-beam"),
        ("diamond-tiff/tiffs", {"table": "diamond-tiff/angles.txt"}, 91, "parallel-beam"),
        ("tooth.h5", {"rtk": "rtk-curved-detector.xml"}, 181, "curved detector"),
    ],
)
def test_public_files_are_read_and_refused(shared_data, name, geometry, count, reason):
    folder = shared_data / "public"
    settings = config(folder / name, {key: folder / file for key, file in geometry.items()})
    with open_projections(description(settings)) as measured:
        assert measured.count == count
        assert pixels(measured.stored).any(axis=(1, 2)).all()
    with pytest.raises(InputError, match=reason):
        open_configured_scan(settings)


def test_a_broken_link_is_named(shared_data):
    with pytest.raises(InputError, match=r"pco1-24888\.hdf"):
        open_configured_scan(config(shared_data / "public/24888.nxs"))
