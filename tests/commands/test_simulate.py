import h5py
import numpy as np
import pytest
import tifffile

from gbc_cli.commands import simulate as pipeline
from gbc_cli.commands.phantom import open_phantom, simulated_views
from gbc_cli.commands.reconstruct import reconstruct
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.commands.simulate import simulate
from gbc_cli.config.loading import config_from_dict
from gbc_cli.errors import InputError

BEAD = {"centre": [1.0, -0.5, 2.0], "semi_axes": [1.5, 1.0, 2.0], "angle": 30, "value": 0.4}
FAULTS = {"gain": 0.05, "dead_pixels": 3, "hot_pixels": 2, "flat_change": 0.2, "zingers": 0.01}


def scan(folder, path="scan.h5", projections=(), detector=(), simulation=(), **more):
    geometry = {
        "source_to_axis": 10,
        "source_to_detector": 25,
        "detector": {"shape": [24, 40], "pixel_size": [1.1, 0.9], **dict(detector)},
        "trajectory": more.pop("trajectory", {"views": 30}),
    }
    settings = {
        "projections": {"path": path, **dict(projections)},
        "geometry": geometry,
        "simulation": {"phantom": {"ellipsoids": [BEAD]}, **dict(simulation)},
    }
    return config_from_dict(settings | more, folder)


def frames(config, key=0):
    simulate(config, overwrite=True)
    with h5py.File(config.projections.path) as file:
        return file["entry/data/data"][()][file["entry/data/image_key"][()] == key]


def test_frames_are_the_chords_along_the_recorded_vectors(tmp_path):
    ball = {"centre": [1.0, -0.5, 2.0], "semi_axes": [2, 2, 2], "value": 0.5}
    config = scan(
        tmp_path,
        projections={"transpose": True, "flip_rows": True},
        detector={"roll": 3, "offset": {"horizontal": "2 px"}},
        simulation={"phantom": {"ellipsoids": [ball]}},
    )
    found = frames(config)
    with h5py.File(config.projections.path) as file:
        source, centre, u, v = np.split(file["entry/gbc/vectors"][()][:, None, None], 4, axis=3)
    rows, columns = np.indices((24, 40))[..., None]
    rays = centre + (columns - 19.5) * u + (rows - 11.5) * v - source
    squares = np.sum(np.cross([2.0, -0.5, 1.0] - source, rays) ** 2, 3) / np.sum(rays**2, 3)
    assert found.max() > 1.9
    np.testing.assert_allclose(found, np.sqrt(np.maximum(4 - squares, 0)), atol=1e-5)


@pytest.mark.parametrize("path", ["other.nxs", "stack.tif", "scan 1 [new]"])
@pytest.mark.parametrize("simulation", [{}, {"faults": FAULTS}])
def test_every_format_is_read_back(tmp_path, path, simulation):
    expected = frames(scan(tmp_path, simulation=simulation))
    config = scan(tmp_path, path, simulation=simulation)
    simulate(config)
    opened = open_configured_scan(config)
    image = np.empty((24, 40), opened.frames.dtype)
    opened.frames.read(17, slice(0, 24), image)
    opened.frames.close()
    assert opened.frames.shape == expected.shape
    np.testing.assert_array_equal(image, expected[17])
    np.testing.assert_allclose(opened.views.as_rows(), simulated_views(config).as_rows())


def test_an_outside_reader_takes_the_file_as_nxtomo(tmp_path):
    from nxtomo import NXtomo

    config = scan(tmp_path, simulation={"photons": 1000, "flat_frames": 2})
    simulate(config)
    entry = NXtomo().load(str(config.projections.path), "entry", detector_data_as="as_numpy_array")
    detector, source = entry.instrument.detector, simulated_views(config).source
    assert [key.value for key in detector.image_key_control] == [2, 2, 1, 1] + [0] * 30
    assert detector.data.shape == (34, 24, 40)
    assert detector.distance.m_as("mm") == pytest.approx(15)
    assert detector.x_pixel_size.m_as("mm") == pytest.approx(0.9)
    np.testing.assert_allclose(entry.sample.y_translation.m_as("mm")[4:], -source[:, 2])
    turn = entry.sample.rotation_angle.m_as("rad")[4:]
    np.testing.assert_allclose(10 * np.sin(-turn), source[:, 0], atol=1e-9)


def test_counts_are_poisson(tmp_path):
    expected = 500 * np.exp(-frames(scan(tmp_path)))
    config = scan(tmp_path, simulation={"photons": 500})
    deviations = (frames(config) - frames(config, key=2).mean(0) - expected) / np.sqrt(expected)
    assert (deviations.mean(), deviations.std()) == pytest.approx((0, 1), abs=0.02)


def test_noise_follows_the_seed_alone(tmp_path, monkeypatch):
    first = frames(scan(tmp_path, simulation={"faults": FAULTS}, compute={"threads": 2}))
    monkeypatch.setattr(pipeline, "_BATCH_PIXELS", 7 * 24 * 40)
    again = frames(scan(tmp_path, simulation={"faults": FAULTS}, compute={"threads": 1}))
    np.testing.assert_array_equal(first, again)
    assert np.mean(first != frames(scan(tmp_path, simulation={"faults": FAULTS, "seed": 1}))) > 0.9


def test_each_fault_has_its_size(tmp_path):
    def faulty(key=0, **faults):
        config = scan(tmp_path, simulation={"photons": 20_000, "faults": faults})
        return (frames(config, key) - 100.0) / 20_000

    exact = frames(scan(tmp_path))
    hardened = frames(scan(tmp_path, simulation={"faults": {"beam_hardening": 0.2}}))
    np.testing.assert_allclose(hardened + 0.2 * hardened**2, exact, atol=1e-5)
    assert faulty(1, gain=0.1).mean(0).std() == pytest.approx(0.1, rel=0.1)
    bad = faulty(dead_pixels=3, hot_pixels=2)
    assert ((bad < 0).all(0).sum(), (bad > 3).all(0).sum()) == (3, 2)
    assert faulty(1, flat_change=0.2)[10:, [0, -1]].mean((0, 2)) == pytest.approx(
        [1, 1.2], abs=0.01
    )
    assert np.ptp(np.median(faulty(drift=0.1) * np.exp(exact), (1, 2))) == pytest.approx(
        0.2, abs=0.01
    )
    assert np.mean(faulty(zingers=0.02) - np.exp(-exact) > 0.4) == pytest.approx(0.02, rel=0.15)
    assert (faulty(blank_frames=4) == 0).all((1, 2)).sum() == 4


def test_two_energies_and_rings(tmp_path):
    exact = frames(scan(tmp_path))
    mixed = frames(scan(tmp_path, simulation={"faults": {"two_energies": 0.7}}))
    expected = -np.log(np.exp(-1.7 * exact) / 2 + np.exp(-0.3 * exact) / 2)
    np.testing.assert_allclose(mixed, expected, atol=1e-6)

    gains = np.exp(exact - frames(scan(tmp_path, simulation={"faults": {"rings": 0.03}})))
    assert np.ptp(gains, axis=0).max() < 1e-5
    assert gains[0].std() == pytest.approx(0.03, rel=0.1)
    config = scan(tmp_path, simulation={"photons": 40_000, "faults": {"rings": 0.03}})
    counts = (frames(config) - 100.0).sum(0) / np.exp(-exact).sum(0) / 40_000
    np.testing.assert_allclose(counts, gains[0], atol=0.006)
    assert frames(config, key=1).mean(0).std() < 0.003 * 40_000


def shadows(folder, **faults):
    """Of a ball on the axis: its shift to the right and up in mm there, and its magnification."""
    ball = {"semi_axes": [1.5, 1.5, 1.5], "value": 1}
    simulation = {"phantom": {"ellipsoids": [ball]}, "rays": 3, "faults": faults}
    circle = {"kind": "circle", "views": 100}
    config = scan(folder, simulation=simulation, trajectory=circle)
    images = frames(config)
    with h5py.File(config.projections.path) as file:
        logged = simulated_views(scan(folder, trajectory=circle)).as_rows()
        np.testing.assert_array_equal(file["entry/gbc/vectors"], logged)
    mass = images.sum((1, 2))
    right = images.sum(1) @ (np.arange(40) - 19.5) * 0.9 / mass / 2.5
    up = images.sum(2) @ (11.5 - np.arange(24)) * 1.1 / mass / 2.5
    return right, up, np.sqrt(mass)


def test_hidden_motion_has_its_size_and_is_not_recorded(tmp_path):
    still, time = shadows(tmp_path)[2], np.linspace(-0.495, 0.495, 100)
    right, up, size = shadows(tmp_path, shake="200 um")
    along = 10 * (still / size - 1)
    assert np.std([right, up, along], axis=1) == pytest.approx([0.2] * 3, rel=0.2)

    right, up, size = shadows(tmp_path, sample_drift={"across": 0.6, "up": -0.4, "along": 1})
    found = [right * still / size, up * still / size, 10 * (still / size - 1)]
    np.testing.assert_allclose(found, np.outer([0.6, -0.4, 1], time), atol=0.03)

    # With the detector still, the shadow moves by (L − R) / L of the spot's move.
    right, up, _ = shadows(tmp_path, spot_wander=0.5)
    assert np.abs([right, up]).max(axis=1) == pytest.approx([0.3, 0.3], rel=0.06)
    assert np.abs(np.diff([right, up])).max() < 0.06
    assert still / shadows(tmp_path, source_distance=0.05)[2] == pytest.approx(1.05, abs=0.004)


def test_a_measured_scan_with_its_flats_survives_overwrite(tmp_path, caplog):
    (tmp_path / "frames").mkdir()
    names = ["frames/p1.tif", "frames/dark.tif", "flats.tif"]
    for name in names:
        (tmp_path / name).write_text(name)
    config = scan(tmp_path, "frames", {"flats": "flats.tif", "darks": "frames/dark.tif"})
    for _ in range(2):
        simulate(config, overwrite=True)
    moved = ["frames.kept-1/p1.tif", "frames.kept-1/dark.tif", "flats.kept-1.tif"]
    assert [(tmp_path / name).read_text() for name in moved] == names
    assert len(list(tmp_path.iterdir())) == 4
    assert sum("kept as" in message for message in caplog.messages) == 2


def test_a_hidden_misalignment_moves_the_rays_but_not_the_record(tmp_path):
    crooked = {"roll": 2, "offset": {"horizontal": "3 px"}}
    stored = {"transpose": True, "flip_columns": True}
    known = frames(scan(tmp_path, projections=stored, detector=crooked))
    config = scan(tmp_path, projections=stored, simulation={"misalignment": crooked})
    np.testing.assert_allclose(frames(config), known, atol=1e-5)
    with h5py.File(config.projections.path) as file:
        straight = simulated_views(scan(tmp_path, projections=stored))
        np.testing.assert_array_equal(file["entry/gbc/vectors"], straight.as_rows())


def test_a_volume_from_a_tiff_projects_like_its_ellipsoid(tmp_path):
    from gbc_cli.geometry.grid import Grid

    trajectory = {"views": 30, "height": 12}
    config = scan(tmp_path, trajectory=trajectory)
    volume = open_phantom(config).voxelised(Grid.centred((60, 50, 84), 0.1))
    tifffile.imwrite(tmp_path / "bead.tif", volume)
    simulation = {"phantom": {"path": "bead.tif", "voxel_size": 0.1}}
    found = frames(scan(tmp_path, simulation=simulation, trajectory=trajectory))
    assert np.abs(found - frames(config)).mean() < 0.03 * found.mean()


def test_shepp_logan_is_thinned_for_counts_and_the_volume_leaves_the_sources_alone(tmp_path):
    config = scan(tmp_path, simulation={"phantom": {}, "photons": 10_000})
    assert 0.3 < -np.log((frames(config).min() - 100) / 10_000) < 4.5
    region = scan(tmp_path, simulation={"phantom": {}}, volume={"shape": [2, 3, 4]})
    np.testing.assert_array_equal(simulated_views(region).source, simulated_views(config).source)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": "p*.tif"}, "or a folder"),
        ({"path": "p[0-9][0-9].tif"}, "or a folder"),
        ({"detector": {"shape": [99_999] * 2, "pixel_size": "1 um"}, "trajectory": {}}, "memory"),
        ({"compute": {"memory": "10 MiB"}}, "compute.memory"),
        ({"simulation": {"phantom": {"path": "absent.tif"}}}, "absent.tif"),
        ({"trajectory": {"angle_step": 3}}, "kind: helix"),
        ({"trajectory": {"kind": "helix", "views": 9, "height": 5, "height_step": 1}}, "span 9"),
        ({"projections": {"values": "transmission"}, "simulation": {"faults": FAULTS}}, "counts"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        simulate(scan(tmp_path, **settings))
    assert not any(tmp_path.iterdir())


def test_a_circle_is_simulated_but_not_written_twice(tmp_path):
    config = scan(tmp_path, trajectory={"kind": "helix", "views": 12, "height_step": 0})
    assert simulate(config).shape == (12, 24, 40)
    with pytest.raises(InputError, match="--overwrite"):
        simulate(config)


def test_a_phantom_volume_has_the_voxel_size_that_its_file_states(tmp_path):
    about = {"spacing": 100, "unit": "um", "axes": "ZYX"}
    block = np.ones((6, 8, 10), "f4")
    tifffile.imwrite(
        tmp_path / "b.tif", block, imagej=True, resolution=(0.01, 0.01), metadata=about
    )
    for keys, size in (({}, 0.1), ({"voxel_size": 0.3}, 0.3)):
        config = scan(tmp_path, simulation={"phantom": {"path": "b.tif", **keys}})
        assert open_phantom(config).grid.spacing == pytest.approx([size] * 3)


@pytest.mark.parametrize("offset", [0, "12 px"])
def test_the_default_phantom_and_views_suit_a_circle(tmp_path, caplog, offset):
    config = scan(
        tmp_path,
        detector={"offset": {"horizontal": offset}},
        simulation={"phantom": {}},
        trajectory={"kind": "circle", "centre": 3},
        output={"path": "tomogram.h5"},
    )
    simulate(config)
    found, phantom = reconstruct(config, dry_run=True).as_json(), open_phantom(config)
    assert found["views"] == found["sufficient_views"]
    assert not caplog.messages
    if not offset:
        assert 0.9 < phantom.height / found["support_height"] < 1
        assert phantom.radius < found["support_radius"]
        assert sum(phantom.ends) / 2 == pytest.approx(3)


def test_a_wide_core_is_warned_of_unless_it_is_meant(tmp_path, caplog):
    core = {"phantom": {"ellipsoids": [{"semi_axes": [2, 7, 7], "value": 0.1}]}}
    simulate(scan(tmp_path, simulation=core, corrections={"sample_diameter": 14}))
    assert not caplog.messages
    simulate(scan(tmp_path, simulation=core), overwrite=True)
    assert "corrections.sample_diameter" in caplog.text


@pytest.mark.parametrize("path", ["scan.h5", "scan.tif"])
def test_defaults_suit_a_cropped_detector_and_then_stay_as_they_were(tmp_path, path, caplog):
    def wide(**keys):
        detector = {"shape": [40, 60], **keys.pop("detector", {})}
        more = {"trajectory": {"kind": "helix"}, "output": {"path": "tomogram.h5"}}
        return scan(tmp_path, path, detector=detector, **keys, **more)

    config = wide(projections={"crop": {"columns": [12, 48]}})
    promised = reconstruct(config, dry_run=True).as_json()
    simulate(config)
    caplog.clear()
    found = reconstruct(config, dry_run=True).as_json()
    assert found["views"] == promised["views"] == pytest.approx(found["sufficient_views"], abs=1)
    assert 5 < found["support_height"] < 5.2
    assert not caplog.messages
    sources = simulated_views(config).source
    assert np.ptp(sources[:, 2]) > np.ptp(simulated_views(wide()).source[:, 2]) + 0.5
    with open_configured_scan(wide(detector={"roll": 2})) as aligned:
        np.testing.assert_allclose(aligned.views.source, sources, atol=1e-12)


def test_air_reads_the_stated_open_beam(tmp_path):
    found = frames(scan(tmp_path, projections={"open_beam": 1000}))
    assert found[:, :, 0].mean() == pytest.approx(1000, rel=0.01)
    with pytest.raises(InputError, match="open_beam must lie between"):
        simulate(scan(tmp_path, projections={"open_beam": 90_000}), overwrite=True)
