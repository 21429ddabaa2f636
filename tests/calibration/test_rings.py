import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.loading import load_config
from tests.calibration import rig

SHAPE = (14, 128)
BALLS = [(2.5, -1.0, 0.1, 1.2, 0.06), (-1.0, 3.0, -0.2, 0.7, 0.1)]
THIN, THICK = [(6.0, 0.3), (5.85, -0.3)], [(6.5, 0.06), (4.5, -0.06)]
VOLUME = {"shape": (1, 108, 108), "voxel_size": 0.13}


def fine(error):
    """What makes visible rings."""
    return np.std(error - gaussian_filter1d(error, 3, axis=-1))


def gains(shape=SHAPE, spread=0.02):
    return np.random.default_rng(1).normal(0, spread, shape).astype(np.float32)


@pytest.mark.parametrize("values", ["counts", "transmission", "line_integrals"])
@pytest.mark.parametrize("geometry", [{}, {"height": 6}, {"sideways": True, "roll": 0.02}], ids=str)
def test_a_fixed_pattern_is_removed(values, geometry):
    views = rig.trajectory(72, SHAPE, 17.0, **geometry)
    truth, pattern = rig.integrals(views, [], BALLS), gains(views.shape)
    stored = {"counts": 9000 * np.exp(-truth - pattern), "transmission": np.exp(-truth - pattern)}
    beam = {"open_beam": 9000} if values == "counts" else {}
    scan = rig.scan_of(views, stored.get(values, truth + pattern), values, **beam)
    left = (rig.corrected(scan, rings=True)[1] - truth).mean(axis=0)
    left, pattern = (each.T if "sideways" in geometry else each for each in (left, pattern))
    assert fine(left) < 0.3 * fine(pattern)
    assert left.mean() == pytest.approx(pattern.mean(), abs=5e-4)


@pytest.mark.parametrize("tube", [THIN, THICK], ids=["thin", "thick"])
@pytest.mark.parametrize(
    "geometry", [{}, {"arc": 235, "horizontal": 0.7}, {"horizontal": 11.0}], ids=str
)
def test_rings_go_and_a_centred_tube_stays(tube, geometry):
    views = rig.trajectory(108, SHAPE, 17.0, **geometry)
    truth = rig.integrals(views, tube, BALLS)
    method, clean = rig.reconstructed(rig.scan_of(views, truth), VOLUME)
    striped = rig.scan_of(views, truth + gains(SHAPE[1], 0.01))
    ringed, mended = (rig.reconstructed(striped, VOLUME, rings=on)[1] for on in (False, True))

    radius = method.support.distance(method.grid)
    wall, inside = (radius < tube[0][0]) & (radius > tube[1][0]), radius < 4
    assert np.std((mended - clean)[inside]) < 0.5 * np.std((ringed - clean)[inside])
    assert mended[wall].mean() == pytest.approx(clean[wall].mean(), rel=0.04)
    assert mended.mean() == pytest.approx(ringed.mean(), rel=0.005)


@settings(max_examples=15)
@given(
    st.floats(1.5, 7),
    st.floats(0.1, 1.4),
    st.sampled_from([240, 360]),
    st.floats(-1, 1),
    st.floats(0, 1),
)
def test_a_sound_scan_of_any_tube_is_left_alone(radius, wall, arc, offset, blur):
    views = rig.trajectory(45, SHAPE, 17.0, arc=arc, horizontal=offset, roll=offset / 50)
    truth = rig.integrals(views, [(radius, 0.2), (radius - wall, -0.2)], BALLS)
    truth = gaussian_filter1d(truth, blur + 0.01)
    change = rig.corrected(rig.scan_of(views, truth), rings=True)[1] - truth
    assert np.abs(change).max() < 0.02 * truth.max()


@pytest.mark.parametrize(("rings", "width"), [(True, 1), (True, 3), (9, 7)])
def test_single_stripes_go_wholly_even_on_the_axis(rings, width):
    views = rig.trajectory(72, (8, 255), 17.0)
    truth, pattern = rig.integrals(views, [(7, 0.05)]), np.zeros(255, np.float32)
    pattern[70 : 70 + width], pattern[127], pattern[160 : 160 + width] = 0.05, 0.03, -0.04
    out = rig.corrected(rig.scan_of(views, truth + pattern), rings=rings)[1]
    np.testing.assert_allclose(out, truth, atol=0.004)


def test_a_faulty_row_is_mended_unless_it_could_be_a_layer():
    row = 0.05 * (np.arange(40) == 13)[:, None]
    for height, left in ((30, 0 * row), (None, row)):
        views = rig.trajectory(72, (40, 32), 17.0, height=height)
        truth = rig.integrals(views, [(5, 0.05)])
        out = rig.corrected(rig.scan_of(views, truth + row), rings=True)[1]
        np.testing.assert_allclose(out, truth + left, atol=0.003)


def test_the_measured_cylinder_loses_its_rings_and_keeps_its_infill(shared_data):
    pose = ["trajectory.angle_step=-1", "detector.offset.horizontal=-1.03 px", "detector.roll=0.98"]
    config = load_config(
        shared_data / "measured/cylinder/scan.yaml", [f"geometry.{it}" for it in pose]
    )
    volume = {"shape": (4, 128, 128), "voxel_size": 0.5, "centre": (10, 0, 0)}
    with open_configured_scan(config) as scan:
        (method, before), (_, after) = (
            rig.reconstructed(scan, volume, rings=on) for on in (False, True)
        )
    radius = method.support.distance(method.grid)[0]
    ring = np.rint(radius / 0.5).astype(int).ravel()

    def parts(image):
        profile = np.bincount(ring, image.ravel()) / np.maximum(np.bincount(ring), 1)
        return np.diff(profile[2:34]).std(), (image - profile[ring].reshape(image.shape))[
            radius < 18
        ].std()

    (rings, infill), (rings_after, infill_after) = (
        np.mean([parts(it) for it in each], axis=0) for each in (before, after)
    )
    assert rings_after < 0.4 * rings and infill_after > 0.9 * infill
    wall = (radius > 24) & (radius < 27.5)
    assert after[:, wall].mean() == pytest.approx(before[:, wall].mean(), rel=0.01)
    assert after.mean() == pytest.approx(before.mean(), rel=0.005)
