"""Flats, darks, and what a file states of its values."""

import h5py
import numpy as np
import pytest
import tifffile

from gbc_cli.commands.scan import description, open_configured_scan
from gbc_cli.errors import InputError
from gbc_cli.scan.opening import open_projections
from tests.scan.placing import STACK, config, pixels


def opened(path, **projections):
    return open_projections(description(config(path, **projections)))


def nexus(path, keys, monitor=None, **fields):
    """Frame k holds the value k."""
    with h5py.File(path, "w") as file:
        frames = (
            np.zeros((len(keys), 24, 40), np.uint16) + np.uint16(np.r_[: len(keys)])[:, None, None]
        )
        detector = file.create_group("entry/instrument/detector")
        detector.update(data=frames, image_key=keys, **fields)
        if monitor is not None:
            file["entry/control/data"] = monitor
    return path


def held(frames):
    return frames and pixels(frames)[:, 0, 0].tolist()


def test_flats_and_darks_in_a_file_of_their_own(tmp_path):
    scan, both = nexus(tmp_path / "scan.nx", [0, 0]), nexus(tmp_path / "both.nx", [2, 1, 1, 2])
    for keys in ({"flats": both, "darks": both}, {"flats": both}):
        measured = opened(scan, **keys)
        assert (held(measured.flats), held(measured.darks)) == ([1, 2], [0, 3])
    with pytest.raises(InputError, match="only flats or darks"):
        opened(both)
    for keys in ([1, 1], [1, 0]):
        with pytest.raises(InputError, match="marks no frames as darks"):
            opened(scan, darks=nexus(tmp_path / "flats.nx", keys))
    with h5py.File(tmp_path / "aps.h5", "w") as file:
        file["exchange/data_white"], file["exchange/data_dark"] = STACK[3:], STACK[:2]
    measured = opened(scan, flats=tmp_path / "aps.h5", darks=tmp_path / "aps.h5")
    assert (held(measured.flats), held(measured.darks)) == ([2880, 3840], [0, 960])


@pytest.mark.parametrize(
    ("keys", "flats", "after", "times"),
    [
        ([1, 0, 0, 0, 1, 1], [0], [4, 5], None),
        ([0, 0, 0, 1, 1], [3, 4], None, None),
        ([1, 0, 0, 1, 1, 0, 1], [0, 3, 4, 6], None, [-0.5, 1.5, 1.5, 2.5]),
    ],
)
def test_when_flats_were_taken(tmp_path, keys, flats, after, times):
    measured = opened(nexus(tmp_path / "a.nx", keys))
    assert (held(measured.flats), held(measured.flats_after)) == (flats, after)
    np.testing.assert_equal(measured.flat_times, times)
    assert opened(tmp_path / "a.nx", open_beam=9).flat_times is None


def test_theta_white_says_when(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        fields = {"theta": [0, 90, 180, 270, 360], "theta_white": [360, 0, 135]}
        file.create_group("exchange").update(data=STACK, data_white=STACK[:3], **fields)
    measured = opened(tmp_path / "a.h5")
    assert (held(measured.flats), measured.flat_times.tolist()) == ([960, 1920, 0], [0, 1.5, 4])


@pytest.mark.parametrize(
    ("seconds", "monitor", "expected"),
    [
        (0.5, None, None),
        ([2, 1, 2, 2, 2, 1], None, [2, 2, 2]),
        ([2, 1, 2, 2, 2, 1], [0, 100, 200, 220, 180, 100], [2, 2.2, 1.8]),
        ([2, 1, 2, 2, 2, 1], [0, 100, 100, 110, 90, 100], [2, 2.2, 1.8]),
        (1, [0, 100, 100, 90, 80, 80], None),
        (1, [-1] * 6, None),
    ],
    ids=["even", "times", "total", "current", "as the flats", "placeholder"],
)
def test_stated_exposures(tmp_path, caplog, seconds, monitor, expected):
    path = nexus(tmp_path / "a.nx", [2, 1, 0, 0, 0, 1], monitor, count_time=seconds)
    assert opened(path).exposure == (expected and pytest.approx(expected))
    assert not caplog.text


def test_exposures_of_another_file(tmp_path, caplog):
    scan = nexus(tmp_path / "scan.nx", [0, 0], count_time=0.6)
    measured = opened(scan, flats=nexus(tmp_path / "flats.nx", [1, 2], count_time=0.2))
    assert measured.exposure == pytest.approx([3, 3])
    assert "darks were exposed for 0.2 s" in caplog.text


def test_a_pixel_mask_and_a_saturation(tmp_path):
    mask = np.zeros((24, 40), np.uint32)
    mask[5, 7], mask[6, 8] = 2, 2**31  # dead, and merely virtual
    path = nexus(tmp_path / "a.nx", [0, 0], pixel_mask=mask, saturation_value=4095)
    measured = opened(path, crop={"rows": [2, 20]})
    assert np.argwhere(np.isnan(pixels(measured.frames))).tolist() == [[0, 3, 7], [1, 3, 7]]
    assert (measured.saturation, measured.averaged_from) == (4095, np.uint16)


def test_white_at_zero(tmp_path):
    path, counts = tmp_path / "a.tif", np.full((5, 24, 40), 50000, np.uint16)
    counts[:, 5:20, 10:30] = 20000
    tifffile.imwrite(path, counts, photometric="miniswhite")
    np.testing.assert_array_equal(pixels(opened(path).frames), counts)
    tifffile.imwrite(path, 65535 - counts, photometric="miniswhite")
    with pytest.raises(InputError, match=r"MinIsWhite.*projections\.invert"):
        opened(path)
    measured = opened(path, invert=True, flats=path)
    np.testing.assert_array_equal([pixels(measured.frames), pixels(measured.flats)], [counts] * 2)


PARTS = {"p": [1, 2, 3], "flat": [90, 91], "flat_after": [80, 81], "dark": [4, 5]}


@pytest.mark.parametrize("is_folder", [True, False])
def test_one_folder_or_file_for_every_kind_of_frame(tmp_path, is_folder):
    path = tmp_path if is_folder else tmp_path / "all.h5"
    with h5py.File(tmp_path / "all.h5", "w") as file:
        for name, values in PARTS.items():
            file[name] = frames = np.uint16(values)[:, None, None] + 0 * STACK[0]
            for number, frame in enumerate(frames):
                tifffile.imwrite(tmp_path / f"{name}_{number}.tif", frame)
    measured = opened(path, dataset="p", flats=path, flats_after=path, darks=path)
    found = measured.frames, measured.flats, measured.flats_after, measured.darks
    assert list(map(held, found)) == list(PARTS.values())


def test_projections_are_not_taken_for_the_darks_of_their_folder(tmp_path):
    for name in ("p1", "p2", "p3", "flat1", "flat2"):
        tifffile.imwrite(tmp_path / f"{name}.tif", STACK[0])
    with pytest.raises(InputError, match=r"projections\.darks: .* the projections themselves"):
        opened(tmp_path / "p*", darks=tmp_path)


@pytest.mark.parametrize("name", ["_FillValue", "missing_value"])
def test_a_stated_fill_value_is_no_measurement(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", data=STACK).attrs.update({name: 77, "scale_factor": 0.3})
    expected = np.where(STACK == 77, np.nan, 0.3 * STACK)
    np.testing.assert_allclose(pixels(opened(tmp_path / "a.h5").frames), expected, rtol=1e-6)


@pytest.mark.parametrize("follows", [True, False])
def test_a_monitor_is_used_only_if_the_counts_follow_it(tmp_path, caplog, follows):
    monitor = np.linspace(200, 186, 21)
    with h5py.File(nexus(tmp_path / "a.nx", [1] + [0] * 20, monitor), "r+") as file:
        levels = 100 * monitor if follows else np.full(21, 20_000)
        file["entry/instrument/detector/data"][...] = levels[:, None, None] + STACK[0] % 7
    exposure = opened(tmp_path / "a.nx").exposure
    assert exposure == pytest.approx(monitor[1:] / 200) if follows else exposure is None
    assert ("do not follow its monitor" in caplog.text) != follows


@pytest.mark.parametrize(("stated", "used"), [(-1, None), (2, None), (12, 12)])
def test_a_saturation_that_the_counts_contradict(tmp_path, stated, used):
    assert opened(nexus(tmp_path / "a.nx", [0] * 12, saturation_value=stated)).saturation == used


def test_an_exposure_that_was_not_logged_is_no_other_exposure(tmp_path, caplog):
    measured = opened(nexus(tmp_path / "a.nx", [2, 1, 0, 0], count_time=[0, 0, 0.5, 0.5]))
    assert (measured.exposure, caplog.text) == (None, "")


def test_parts_are_read_in_their_order_each_with_its_own_flats(tmp_path):
    upper = nexus(tmp_path / "upper.nx", [1, 0, 0, 0], count_time=[1, 2, 2, 2])
    lower = nexus(tmp_path / "lower.nx", [2, 2, 2, 2, 1, 0, 0, 1], count_time=3)
    measured = opened(None, parts=[upper, lower])
    assert (held(measured.frames), held(measured.flats)) == ([1, 2, 3, 5, 6], [0, 0, 4, 7])
    assert measured.flat_times.tolist() == [-0.25, 2.25, 2.75, 4.25]
    assert measured.exposure.tolist() == [2, 2, 2, 1, 1]
    assert measured.files == (upper, lower)


def test_parts_that_do_not_go_together(tmp_path):
    for name, stack in {"a": STACK, "b": STACK[:, 1:]}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", stack)
    with pytest.raises(InputError, match=r"b\.tif has 23 × 40 .*a\.tif has 24 × 40"):
        opened(None, parts=[tmp_path / "a.tif", tmp_path / "b.tif"])
    with pytest.raises(ValueError, match="either path or parts"):
        opened(tmp_path / "b.tif", parts=[tmp_path / "a.tif"])
    with pytest.raises(ValueError, match=r"projections\.parts"):
        opened([tmp_path / "a.tif"])


def test_the_geometry_of_parts_is_joined(nxtomo):
    one = open_configured_scan(config(nxtomo)).views.as_rows()
    scan = open_configured_scan(config(None, {}, parts=[nxtomo, nxtomo]))
    np.testing.assert_allclose(scan.views.as_rows(), np.vstack([one, one]))
