"""Three unequal beads, whose images are computed here from the documented conventions."""

import h5py
import numpy as np
import pytest
import tifffile

from gbc_cli import InputError
from tests.scans import Experiment

# x, y, z, radius and attenuation.
BEADS = [(1.6, 0.3, 2.6, 1.1, 0.3), (-1.2, 1.3, -0.2, 1.3, 0.2), (0.2, -1.6, -2.7, 1.0, 0.4)]
R, L = 10.0, 20.0
ANGLES, HEIGHTS = np.arange(1200) * 13.04, np.linspace(-9.5, 9.5, 1200)


def images(angles, heights, shape, pitch, offset=0.0, roll=0.0):
    a, zero = np.radians(angles), np.zeros(len(angles))
    source = np.stack([R * np.sin(a), -R * np.cos(a), heights], axis=1)
    forward = np.stack([-np.sin(a), np.cos(a), zero], axis=1)
    right = np.stack([np.cos(a), np.sin(a), zero], axis=1)
    down, across = ((np.indices(shape)[n] - (shape[n] - 1) / 2) * pitch[n] for n in (0, 1))
    point = (across - 1j * down) * np.exp(1j * np.radians(roll)) + offset
    rays = np.stack([np.full(point.shape, L), point.real, point.imag])  # forward, right and up
    rays = (rays / np.linalg.norm(rays, axis=0)).astype(np.float32)
    integrals = np.zeros((len(a), *shape), np.float32)
    for *centre, radius, value in BEADS:
        to_centre = centre - source
        seen = np.stack([np.vecdot(to_centre, axis) for axis in (forward, right, [0, 0, 1])], 1)
        seen = seen.astype(np.float32)
        missed_by = np.vecdot(seen, seen)[:, None, None] - np.tensordot(seen, rays, 1) ** 2
        integrals += 2 * value * np.sqrt(np.maximum(radius**2 - missed_by, 0))
    return integrals


def scan(folder, frames, pitch, angles=ANGLES, heights=HEIGHTS, header="angle,height"):
    tifffile.imwrite(folder / "frames.tif", frames)
    table = np.column_stack([angles, heights])
    np.savetxt(folder / "stage.csv", table, delimiter=",", header=header, comments="")
    geometry = {"source_to_axis": R, "source_to_detector": L, "table": {"path": "stage.csv"}}
    return Experiment(
        folder,
        {
            "projections": {"path": "frames.tif", "values": "line_integrals"},
            "geometry": geometry | {"detector": {"pixel_size": pitch}},
            "volume": {"shape": [44, 32, 34], "voxel_size": 0.2},
            "output": {"path": "tomogram.h5"},
        },
    )


def beads_found(experiment, changes=None):
    """The centroid of each bead's surroundings, and the mean of its core."""
    tomogram = experiment.reconstruct(changes)
    with h5py.File(experiment.folder / "tomogram.h5") as file:
        axes = [file["entry/data"][name][...] for name in "zyx"]
    points = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=3)
    found = []
    for *centre, radius, value in BEADS:
        distance = np.linalg.norm(points - centre, axis=3)
        mass = np.maximum(tomogram - value / 4, 0) * (distance < radius + 0.6)
        centroid = np.tensordot(mass, points, 3) / mass.sum()
        found.append([*centroid, tomogram[distance < radius / 2].mean()])
    return np.array(found)


def assert_true_beads(found):
    np.testing.assert_allclose(found[:, :3], np.array(BEADS)[:, :3], atol=0.02)
    np.testing.assert_allclose(found[:, 3], np.array(BEADS)[:, 4], rtol=0.02)


@pytest.fixture(scope="module")
def frames():
    return images(ANGLES, HEIGHTS, (44, 65), (0.3, 0.3))


@pytest.mark.parametrize(("sense", "moves"), [(1, "source"), (-1, "source"), (1, "sample")])
def test_each_sense_of_rotation_on_oblong_pixels(tmp_path, sense, moves):
    frames = images(sense * ANGLES, HEIGHTS, (44, 40), (0.3, 0.5))
    sign = -1 if moves == "sample" else 1
    experiment = scan(tmp_path, frames, [0.3, 0.5], sign * sense * ANGLES, sign * HEIGHTS)
    assert_true_beads(beads_found(experiment, {"geometry.table.moves": moves}))


def test_radians_give_what_degrees_give(tmp_path, frames):
    degrees = scan(tmp_path, frames, 0.3).reconstruct()
    radians = scan(tmp_path, frames, 0.3, np.radians(ANGLES), header="theta [rad],z")
    np.testing.assert_allclose(radians.reconstruct(), degrees, atol=1e-4)


def test_many_turns_in_radians_without_a_unit_are_named(tmp_path, frames):
    with pytest.raises(InputError, match=r"geometry\.table\.angle_unit"):
        scan(tmp_path, frames, 0.3, 2 * np.radians(ANGLES)).reconstruct()


def test_an_offset_in_pixels_or_millimetres(tmp_path):
    experiment = scan(tmp_path, images(ANGLES, HEIGHTS, (44, 70), (0.3, 0.3), offset=0.9), 0.3)
    key = "geometry.detector.offset.horizontal"
    found = beads_found(experiment, {key: "3 px"})
    assert_true_beads(found)
    np.testing.assert_allclose(beads_found(experiment, {key: "0.9 mm"}), found, atol=1e-5)


def test_a_rolled_detector_is_as_sharp_as_a_straight_one(tmp_path, frames):
    straight = scan(tmp_path, frames, 0.3).err_1
    truth = {
        "simulation.phantom.ellipsoids": [
            {"centre": [z, y, x], "semi_axes": [radius] * 3, "value": value}
            for x, y, z, radius, value in BEADS
        ],
        "geometry.detector.shape": [44, 65],
    }
    expected = straight(truth)
    rolled = scan(tmp_path, images(ANGLES, HEIGHTS, (44, 65), (0.3, 0.3), roll=2), 0.3)
    assert rolled.err_1(truth | {"geometry.detector.roll": 2}) <= 1.05 * expected
    assert rolled.err_1(truth) > 1.2 * expected


@pytest.mark.parametrize("by", [2, 3])
def test_binning_an_odd_width_moves_nothing(tmp_path, frames, by):
    found = beads_found(scan(tmp_path, frames, 0.3), {"projections.binning": by})
    np.testing.assert_allclose(found[:, :3], np.array(BEADS)[:, :3], atol=0.02)


@pytest.mark.parametrize("voxel", [0.075, 0.15, 0.3])
def test_attenuation_does_not_depend_on_the_voxel_size(tmp_path, frames, voxel):
    volume = {"shape": [round(side / voxel) for side in (9, 6.6, 6.6)], "voxel_size": voxel}
    assert_true_beads(beads_found(scan(tmp_path, frames, 0.3), {"volume": volume}))


def test_the_default_voxel_is_the_pixel_seen_on_the_axis(tmp_path, frames):
    # The same rays as before, met by a detector at a magnification of 7.
    far = {"geometry.source_to_detector": 7 * R, "volume": {}}
    assert_true_beads(beads_found(scan(tmp_path, frames, 0.3 * 7 * R / L), far))
    with h5py.File(tmp_path / "tomogram.h5") as file:
        np.testing.assert_allclose(np.diff(file["entry/data/x"]), 0.3 * R / L)


def test_a_detector_on_its_side(tmp_path, frames):
    sideways = scan(tmp_path, frames.transpose(0, 2, 1), 0.3)
    assert_true_beads(beads_found(sideways, {"projections.transpose": True}))


def test_wild_pixels_are_counted_and_do_no_harm(tmp_path, frames, caplog):
    spoilt = frames.copy()
    spoilt[[300, 600, 601], 20, 30] = np.nan, np.inf, -np.inf
    with caplog.at_level("INFO"):
        assert_true_beads(beads_found(scan(tmp_path, spoilt, 0.3)))
    assert "repaired 3 " in caplog.text


def test_the_reconstruction_is_linear(tmp_path, frames):
    other = frames[::-1, :, ::-1]
    a, b, both = (
        scan(tmp_path, each, 0.3).reconstruct() for each in (frames, other, 2 * frames - other / 4)
    )
    np.testing.assert_allclose(both, 2 * a - b / 4, atol=1e-4)


def test_a_measured_trajectory_must_state_its_height(tmp_path, frames):
    helix = {"geometry.table": None, "geometry.trajectory": {"kind": "helix", "angle_step": 13.04}}
    experiment = scan(tmp_path, frames, 0.3)
    with pytest.raises(InputError, match="needs height or height_step"):
        experiment.reconstruct(helix)
    assert_true_beads(beads_found(experiment, helix | {"geometry.trajectory.height": 19.016}))


def test_a_beam_that_dies_early_names_the_key_that_helps(tmp_path, frames):
    counts = np.rint(20_000 * np.exp(-frames)).astype(np.uint16)
    counts[500:] = 0
    lit = {"projections.values": "counts", "projections.open_beam": 20_000}
    with pytest.raises(InputError, match=r"dropped \(700\).*projections\.views"):
        scan(tmp_path, counts, 0.3).reconstruct(lit)


def test_frames_that_were_never_written_do_not_count_as_air(tmp_path, frames, caplog):
    scan(tmp_path, frames, 0.3).reconstruct()
    assert "never written" not in caplog.text
    stopped = np.where(np.arange(1200)[:, None, None] < 900, frames, 0)
    scan(tmp_path, stopped, 0.3).reconstruct()
    assert "dropped 300 of 1200 views, never written" in caplog.text
