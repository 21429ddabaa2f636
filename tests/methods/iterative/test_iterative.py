"""The iterative method against objects whose projections are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.views import Views
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.methods.iterative.subsets import order_views
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from gbc_cli.scan.stream import Stream
from tests.methods.fdk.beads import CPU, Stack, moved, projections, tomogram, truth
from tests.methods.requests import method_of

# x, y, z, radius, value
BEADS = np.array([[1, -0.5, 0.3, 9, 0.02], [6, 3, 1.5, 5, 0.03], [-3, -6, -1, 4.5, 0.02]])
VOLUME = {"shape": (10, 28, 30), "voxel_size": 0.9, "centre": (0, 0, 0)}
GRID = Grid.centred(VOLUME["shape"], VOLUME["voxel_size"])
SCANNER = Scanner(60.0, 120.0, (1.7, 1.5), (30, 40))


def turn(count, arc=360, heights=0.0, shape=SCANNER.shape, **pose):
    angles = np.radians(np.arange(count) * arc / count)
    views = replace(SCANNER, shape=shape).on_cylinder(angles, heights + 0 * angles)
    return Misalignment(**pose).applied_to(views)


def laminography(count=36):
    angles = np.radians(np.arange(count) * 360 / count)
    return SCANNER.on_sphere(angles, np.radians(35) + 0 * angles)


def about_y(views):
    return Views.from_rows(
        views.as_rows().reshape(-1, 3)[:, [1, 2, 0]].reshape(-1, 12), views.shape
    )


def iterative(views, volume=VOLUME, refine=None, **more):
    chosen = Reconstruction(method="iterative", refine=refine or {})
    return method_of(views, Volume(**volume), chosen, **more)


def error_of(views, volume=VOLUME, refine=None, **more):
    """The mean absolute error, over the peak."""
    method = iterative(views, volume, refine or {"passes": 10}, **more)
    expected = truth(method.grid, BEADS)
    return np.abs(tomogram(method, projections(views, BEADS)) - expected).mean() / expected.max()


SCANS = {
    "few views": turn(16),
    "half a turn": turn(24, 180),
    "an offset detector": turn(40, shape=(30, 25), horizontal=11),
    "a crooked detector": turn(20, roll=0.1, yaw=0.1, vertical=2),
    "a detector on its side": turn(20).flipped(rows=True).transposed(),
    "a steep helix": turn(48, 720, np.linspace(-20, 20, 48)),
    "an axis along y": about_y(turn(20)),
    "golden angles": turn(21, 21 * 137.508),
}


@pytest.mark.parametrize("name", SCANS)
def test_any_views_give_the_beads(name):
    assert error_of(SCANS[name]) < 0.006


def test_laminography_puts_small_beads_in_their_places():
    beads = np.array([[6.3, 2.7, 1.8, 2.5, 1], [-4.5, -6.3, -2.7, 2.5, 1], [-5.4, 5.4, 0, 2.5, 1]])
    method = iterative(laminography(), VOLUME | {"shape": (13, 25, 27)}, {"passes": 8})
    found = tomogram(method, projections(laminography(), beads))
    z, y, x = np.broadcast_arrays(*method.grid.mesh())
    for *centre, _, _ in beads:
        near = np.linalg.norm(np.stack([x, y, z], -1) - centre, axis=-1) < 4.5
        brightest = found[near].argmax()
        assert [axis[near][brightest] for axis in (x, y, z)] == pytest.approx(centre, abs=0.1)
        assert found[near].max() > 0.6


@pytest.mark.parametrize("voxel", [0.3, 1.8])
def test_voxels_may_be_much_finer_or_coarser_than_pixels(voxel):
    views = turn(24, shape=(30, 40))
    volume = {"shape": (3, 12, 14), "voxel_size": voxel, "centre": (1, 2, 4)}
    assert error_of(views, volume) < 0.02


def test_binned_pixels_keep_their_places():
    views = replace(SCANNER, pitch=(0.6, 0.5), shape=(80, 119)).on_cylinder(
        np.radians(np.arange(0, 360, 20.0)), np.zeros(18)
    )
    assert error_of(views, binning=3) < 0.006
    assert error_of(views.transposed(), binning=3) < 0.006


def test_dropped_frames_do_not_count():
    views, usable = turn(24), np.arange(24) % 5 > 0
    frames = projections(views, BEADS)
    frames[~usable] = 9
    found = tomogram(iterative(views, refine={"passes": 10}, usable=usable), frames)
    assert np.abs(found - truth(GRID, BEADS)).mean() < 0.006 * found.max()


def test_the_field_of_view_is_that_of_the_usable_views_but_the_grid_stays():
    views = turn(41, 1440, np.linspace(-40, 40, 41))
    whole, lower = iterative(views, {}), iterative(views, {}, usable=np.arange(41) <= 20)
    assert lower.grid == whole.grid
    assert lower.support.height == pytest.approx(whole.support.height - 40)
    assert lower.support.centre[0] == pytest.approx(whole.support.centre[0] - 20)


def rod(radius):
    centres, semi_axes = [[0.5, -0.5, 0], [3, 1, 1]], [[radius, radius, 900], [3, 2.5, 3]]
    return Ellipsoids(np.array(centres), np.array(semi_axes), np.zeros(2), np.array([0.02, 0.02]))


@pytest.mark.parametrize(
    ("radius", "rows", "volume", "diameter"),
    [
        (11, 30, {"shape": (4, 8, 10), "centre": (-6, -3, -3)}, None),
        (11, 1, {"shape": (1, 5, 6), "centre": (0, -3, -4)}, None),
        (20, 12, {"shape": (2, 8, 10), "centre": (0, -4, -5)}, 42),
    ],
    ids=["a region of a tall core", "one row", "a core wider than the cone"],
)
def test_what_lies_outside_the_volume_does_not_corrupt_it(radius, rows, volume, diameter):
    views = turn(40, shape=(rows, 40))
    method = iterative(views, VOLUME | volume, {"total_variation": 1}, sample_diameter=diameter)
    found = tomogram(method, CPU.project_ellipsoids(rod(radius).as_rows(), views, 2))
    assert found.mean() == pytest.approx(0.02, rel=0.05 if diameter else 0.005)
    assert found.std() < 0.02 * 0.02


@pytest.mark.parametrize("strength", [0, 1])
def test_more_passes_do_not_spoil_a_noisy_scan_and_it_stops(strength, caplog):
    views = turn(36, shape=(16, 40))
    frames = CPU.project_ellipsoids(rod(10).as_rows(), views, 2)
    frames += np.random.default_rng(0).normal(0, 0.01, frames.shape).astype(np.float32)
    errors = []
    for passes in (6, 500):
        caplog.clear()
        with caplog.at_level("INFO", "gbc_cli"):
            method = iterative(views, refine={"passes": passes, "total_variation": strength})
            errors.append(np.abs(tomogram(method, frames) - rod(10).voxelised(GRID)).mean())
    assert errors[1] < 1.05 * errors[0]
    assert 6 < caplog.text.count("residual") < 40


def test_the_result_is_the_same_for_any_batch_or_threads_and_scales_with_the_scan():
    views = turn(45, roll=0.02)
    method = iterative(views, refine={"passes": 3, "total_variation": 1})
    frames = projections(views, BEADS)

    def run(frames, batch, threads):
        backend = CpuBackend(threads)
        stream = Stream(Stack(frames), Correction(), method.sampling, backend, batch)
        return reconstruct_small(method, stream)

    first = run(frames, 1, 1)
    np.testing.assert_array_equal(run(frames, 17, 3), first)
    np.testing.assert_allclose(run(frames / 1024, 64, 1) * 1024, first, atol=1e-6)
    assert not run(0 * frames, 8, 1).any()


def test_the_constraints_can_be_lifted():
    views, beads = turn(24), np.array([[2, -1, 0, 8, -0.02]])
    frames = projections(views, beads)
    assert tomogram(iterative(views, refine={"passes": 2}), frames).min() == 0
    free = {"passes": 12, "non_negative": False, "support": False}
    found = tomogram(iterative(views, refine=free), frames)
    assert np.abs(found - truth(GRID, beads)).mean() < 0.01 * 0.02


def test_the_default_volume_is_the_direct_methods_or_else_what_the_views_see():
    assert iterative(turn(90), {}).grid == method_of(turn(90)).grid
    radius = 60 * np.sin(np.arctan(30 / 120))
    for views in (turn(20, 60), turn(5), laminography(), about_y(turn(20))):
        method = iterative(moved(views, [4, -7, 30]), {})
        assert method.grid.centre == pytest.approx([30, -7, 4], abs=1e-6)
        assert method.grid.spacing[0] == pytest.approx(0.75)
        assert method.report.field_of_view.radius == pytest.approx(radius, rel=0.15)


@pytest.mark.parametrize("views", [turn(40, 120), turn(5), laminography(), about_y(turn(20))])
def test_auto_refuses_and_names_the_method(views):
    with pytest.raises(InputError, match=r"reconstruction\.method: iterative"):
        method_of(views)


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(InputError, match=r"reconstruction\.filter: hann"):
        method_of(turn(9), settings=Reconstruction(method="iterative", filter="hann"))
    with pytest.raises(InputError, match=r"corrections\.sample_diameter is 500 mm"):
        iterative(turn(9), sample_diameter=500)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.floats(1, 140))
def test_every_view_comes_once(count, step):
    numbers = np.arange(count)[:: 1 + count % 2]
    assert sorted(order_views(turn(count, count * step), numbers)) == list(numbers)
