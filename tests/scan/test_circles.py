"""Circles, stacks and helices from `geometry.trajectory`, and what their frames settle."""

import tracemalloc

import numpy as np
import pytest
import tifffile

from gbc_cli.commands.phantom import simulated_views
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from tests.scan.placing import config

R, L, PITCH, SHAPE = 60.0, 180.0, 1.0, (24, 64)
SCANNER = {"source_to_axis": R, "source_to_detector": L, "detector": {"pixel_size": PITCH}}
BALLS = [(4.5, 1, 1, 2.0, 1), (-3, -4, -1.5, 1.5, 1.6), (0, 0.4, 0, 3, 0.5)]  # x, y, z, radius, μ


def expose(degrees, photons, attenuation=0.05, balls=BALLS, seed=0):
    """Counts behind some balls, under a beam that flickers."""
    rows, columns = np.indices(SHAPE) - (np.array(SHAPE)[:, None, None] - 1) / 2
    rays = np.stack([PITCH * columns, L + 0 * rows, -PITCH * rows], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    sin, cos, total = np.sin(np.radians(degrees)), np.cos(np.radians(degrees)), 0
    for x, y, z, radius, value in balls:
        middle = np.stack([x * cos + y * sin, R - x * sin + y * cos, z + 0 * sin], axis=1)
        along = np.moveaxis(rays @ middle.T, -1, 0)
        miss = (middle**2).sum(axis=1)[:, None, None] - along**2
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss, 0))
    random = np.random.default_rng(seed)
    beam = photons * random.normal(1, 0.005, (len(sin), 1, 1))
    return random.poisson(beam * np.exp(-attenuation * total)).astype(np.uint16)


@pytest.fixture
def opened(tmp_path):
    def open_frames(frames, projections=None, **trajectory):
        tifffile.imwrite(tmp_path / "a.tif", frames, photometric="minisblack")
        geometry = SCANNER | {"trajectory": {"kind": "circle"} | trajectory}
        return open_configured_scan(config(tmp_path / "a.tif", geometry, **projections or {})).views

    return open_frames


def assert_sources(views, degrees, heights=0.0):
    angles = np.radians(degrees)
    expected = np.stack([R * np.sin(angles), -R * np.cos(angles), heights + 0 * angles], axis=1)
    np.testing.assert_allclose(views.source, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("repeats", "step", "views", "photons"),
    [(3, 2, 180, 20_000), (2, 2, 100, 5000), (4, 0.5, 90, 20_000), (12, 2, 30, 5000)],
)
def test_repeated_exposures_are_found_under_noise(opened, caplog, repeats, step, views, photons):
    degrees = step * np.arange(views)
    assert_sources(opened(expose(degrees.repeat(repeats), photons), angle_step=step), degrees)
    assert not caplog.messages


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("step", "photons"), [(2, 20_000), (0.1, 20_000), (3, 50), (5, 2000)])
def test_single_exposures_are_not_taken_for_repeats(opened, caplog, step, photons, seed):
    degrees = step * np.arange(150)
    assert_sources(opened(expose(degrees, photons, seed=seed), angle_step=step), degrees)
    assert not caplog.messages


def test_repeats_that_are_not_found_are_named(opened, caplog):
    opened(expose(4.0 * np.arange(90).repeat(3)[1:], 20_000), {"repeats": 1}, angle_step=4)
    assert "projections.repeats" in caplog.text


@pytest.mark.parametrize("keys", [{}, {"views": 91}])
@pytest.mark.parametrize("photons", [3000, 50_000])
@pytest.mark.parametrize("closes", [False, True])
def test_a_last_view_that_closes_the_circle_is_recognised(opened, caplog, closes, photons, keys):
    degrees = np.linspace(0, 360, 91, endpoint=closes)
    assert_sources(opened(expose(degrees, photons), **keys), degrees)
    assert not caplog.messages


@pytest.mark.parametrize("closes", [False, True])
@pytest.mark.parametrize("count", [9, 10, 16, 25])
def test_a_closing_view_among_few(opened, caplog, count, closes):
    degrees = np.linspace(0, 360, count, endpoint=closes)
    assert_sources(opened(expose(degrees, 20_000)), degrees)
    assert not caplog.messages


def test_a_closing_view_of_repeated_or_selected_frames(opened):
    degrees = np.linspace(0, 360, 61)
    assert_sources(opened(expose(degrees.repeat(2), 20_000)), degrees)
    assert_sources(opened(expose(degrees, 20_000), {"views": {"stop": 60}}), degrees[:60])


@pytest.mark.parametrize("count", [90, 91])
def test_a_closing_view_that_noise_may_hide_is_named(opened, caplog, count):
    opened(expose(4.0 * np.arange(count), 10))
    assert ("angle_step: 4 deg" in caplog.text) == (count == 91)


@pytest.mark.parametrize("heights", [[-3, 0.5, 2], [2, 0.5, -3]])
@pytest.mark.parametrize(
    ("keys", "degrees"),
    [
        ({}, 12.0 * np.arange(30)),
        ({}, 12.0 * np.arange(31)),
        ({"angle_step": -8, "start_angle": 20}, 20 - 8.0 * np.arange(27)),
        ({"angle_step": 8, "views": 27}, 8.0 * np.arange(27)),
    ],
    ids=["full", "closed", "short", "counted"],
)
def test_stacked_circles(opened, caplog, heights, keys, degrees):
    moved = [[(x, y, z - height, *rest) for x, y, z, *rest in BALLS] for height in heights]
    frames = np.concatenate([expose(degrees, 50_000, balls=balls) for balls in moved])
    views = opened(frames, heights=heights, **keys)
    assert_sources(views, np.tile(degrees, 3), np.repeat(heights, len(degrees)))
    assert not caplog.messages


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_lift_between_circles_is_not_taken_for_a_step(opened, repeats):
    degrees, heights = 0.5 * np.arange(10), [0, 1, 2, 3]
    moved = [[(x, y, z - height, *rest) for x, y, z, *rest in BALLS] for height in heights]
    frames = [expose(degrees.repeat(repeats), 60_000, 0.3, balls) for balls in moved]
    views = opened(np.concatenate(frames), heights=heights, angle_step=0.5)
    assert_sources(views, np.tile(degrees, 4), np.repeat(heights, 10))


def test_frames_must_divide_among_the_circles(opened):
    with pytest.raises(InputError, match="31 frames do not make 2 equal circles"):
        opened(expose(12.0 * np.arange(31), 50_000), heights=[0, 2])


def test_a_folder_for_each_circle(tmp_path, caplog):
    turns = {"top": 12.0 * np.arange(31), "bottom": 15.0 * np.arange(24)}
    for name, degrees in turns.items():
        (tmp_path / name).mkdir()
        for number, frame in enumerate(expose(degrees, 50_000)):
            tifffile.imwrite(tmp_path / name / f"p{number}.tif", frame)

    def open_parts(**keys):
        geometry = SCANNER | {"trajectory": {"kind": "circle"} | keys}
        projections = {"parts": [tmp_path / name for name in turns]}
        return open_configured_scan(Config(projections=projections, geometry=geometry)).views

    expected = np.concatenate(list(turns.values())), np.repeat([3, -2], [31, 24])
    assert_sources(open_parts(heights=[3, -2]), *expected)
    assert not caplog.messages
    with pytest.raises(InputError, match=r"3 heights, but projections\.parts lists 2"):
        open_parts(heights=[3, -2, 0])
    with pytest.raises(InputError, match="have 31, 24 frames"):
        open_parts(heights=[3, -2], views=30)
    with pytest.raises(InputError, match="give their heights"):
        open_parts(angle_step=7)


def planned(trajectory, shape=SHAPE, **geometry):
    detector = {"pixel_size": PITCH, "shape": shape}
    geometry = SCANNER | {"detector": detector, "trajectory": trajectory} | geometry
    return Config(geometry=geometry, compute={"memory": "2 GiB"})


def test_stacked_circles_can_be_simulated():
    views = simulated_views(planned({"kind": "circle", "heights": ["1 cm", 4], "angle_step": 30}))
    assert_sources(views, np.tile(30.0 * np.arange(12), 2), np.repeat([10, 4], 12))


@pytest.mark.parametrize("rise", [0.1, -0.1])
@pytest.mark.parametrize("step", [9, -9])
def test_a_helix_of_either_hand_and_direction(opened, step, rise):
    keys = {"kind": "helix", "angle_step": step, "height_step": rise, "start_angle": 15}
    index = np.arange(100)
    expected = 15 + step * index, rise * (index - 49.5)
    assert_sources(opened(expose(expected[0], 50_000), **keys), *expected)
    assert_sources(simulated_views(planned(keys | {"views": 100}, shape=(6, 64))), *expected)


def test_a_tilted_axis_leans_away_from_the_source():
    views = simulated_views(planned({"kind": "circle", "views": 4, "centre": 2}, axis_tilt=30))
    sin, cos = 0.5, np.sqrt(0.75)
    source, centre = (0, -R * cos, 2 - R * sin), (0, (L - R) * cos, 2 + (L - R) * sin)
    first = [*source, *centre, PITCH, 0, 0, 0, PITCH * sin, -PITCH * cos]
    np.testing.assert_allclose(views.as_rows()[0], first, atol=1e-12)
    np.testing.assert_allclose(views.source[1], [R * cos, 0, 2 - R * sin], atol=1e-12)


@pytest.mark.parametrize(
    "keys",
    [
        {"trajectory": {"kind": "circle", "angle_step": 360 / 7e6}},
        {"trajectory": {"kind": "circle", "views": 400_000, "heights": [0, 1, 2]}},
        {"trajectory": {"kind": "helix", "height": 70, "height_step": "0.01 um"}},
        {"trajectory": {"views": 10**6}},
        {"trajectory": None, "table": "long.csv"},
    ],
    ids=["circle", "stack", "helix", "sequence", "table"],
)
def test_too_many_views_are_refused_before_they_are_built(tmp_path, monkeypatch, keys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "long.csv").write_text("angle,z\n" + "0.5,1\n" * 10**6 if "table" in keys else "")
    settings = planned(**keys)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"\d{7} views does not fit in 2 GiB.*compute\.memory"):
            open_configured_scan(settings, or_planned=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * 2**20
