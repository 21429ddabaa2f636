import h5py
import numpy as np
import pytest
import tifffile
import yaml

from gbc_cli.commands.reconstruct import reconstruct
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods import tiles
from gbc_cli.methods.refinement import method as refinement
from gbc_cli.methods.refinement import voxels
from gbc_cli.methods.refinement.extent import take_box
from tests.scans import Experiment, paper_geometry

SIZE, SUFFICIENT = 32, 375
SHEPP_LOGAN = {"unit_length": 71.4}
LONG_CORE = {
    "ellipsoids": [
        {"centre": [0, 4, -3], "semi_axes": [3000, 52, 58], "angle": 0.4, "value": 1},
        {"centre": [25, -15, 20], "semi_axes": [30, 12, 20], "value": -0.6},
        {"centre": [-40, 20, -10], "semi_axes": [25, 15, 12], "value": 0.8},
    ]
}


def scan(folder, phantom, views=SUFFICIENT, changes=None):
    mapping = paper_geometry(SIZE, views) | {"simulation": {"phantom": phantom}}
    mapping["geometry"]["detector"]["shape"][0] -= 6
    return Experiment(folder, mapping).simulate(changes)


def passes(count, **settings):
    return {"reconstruction.refine": {"passes": count, **settings}}


def err_1(volume, truth):
    return np.abs(volume - truth).mean()


def gain(experiment, changes, truth=None):
    """err_1 of the direct result with its negatives clipped, over that of the refined one."""
    truth = experiment.truth(changes) if truth is None else truth
    direct = experiment.reconstruct(changes | passes(0)).clip(0)
    return err_1(direct, truth) / err_1(experiment.reconstruct(changes), truth)


def after_each_pass(experiment, changes):
    """The tomograms that each lower limit on the passes would give, starting with one pass."""
    volumes, step, run = [], voxels.Voxels.step, refinement.Refinement.reconstruct_slab
    outputs = []

    def begun(self, task):
        outputs.append(self.grid)
        return run(self, task)

    def watched(self, x, *arguments):
        step(self, x, *arguments)
        volumes.append(take_box(self.backend, x, self.grid, outputs[0]).copy())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refinement.Refinement, "reconstruct_slab", begun)
        patch.setattr(voxels.Voxels, "step", watched)
        np.testing.assert_array_equal(experiment.reconstruct(changes), volumes[-1])
    return volumes[1:]


def worsening(volumes, truth):
    """The largest ratio of an error to that after fewer passes."""
    errors = np.array([err_1(volume, truth) for volume in volumes])
    return (errors / np.minimum.accumulate(errors)).max()


def outside_scan(folder, tmp_path):
    mapping = yaml.safe_load((folder / "scan.yaml").read_text())
    experiment = Experiment(folder, mapping | {"output": {"path": str(tmp_path / "out.h5")}})
    return experiment, tifffile.imread(folder / "truth.tif")


def reported(experiment, changes):
    """The volume, the summary's account of the passes, and their residuals."""
    config = experiment.config(changes | {"output.preview": False})
    rows = dict(reconstruct(config, overwrite=True).summary())
    residuals = [float(word) for word in rows["residuals"].replace("%", "").split(",")]
    with h5py.File(config.output.path) as file:
        return file["entry/data/data"][...], rows["refinement"], residuals


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    return scan(tmp_path_factory.mktemp("head"), SHEPP_LOGAN)


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    return scan(tmp_path_factory.mktemp("sparse"), SHEPP_LOGAN, SUFFICIENT // 4)


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    return scan(tmp_path_factory.mktemp("core"), LONG_CORE)


@pytest.fixture(scope="module")
def refined_core(core):
    return core.reconstruct(passes(8))


@pytest.mark.parametrize(("views", "count", "least"), [(SUFFICIENT, 3, 1.8), (94, 10, 1.4)])
def test_a_real_volume_projected_at_twice_the_resolution(
    shared_data, tmp_path, views, count, least
):
    cement = tifffile.imread(shared_data / "volumes/cement.tif")[32:96, 32:96, 32:96]
    grid = Grid.centred(cement.shape, 146.1 / (2 * SIZE))
    z, y, x = grid.mesh()
    tifffile.imwrite(tmp_path / "plug.tif", np.float32(cement * (np.hypot(x, y) < 64) * (z < 60)))
    phantom = {"path": "plug.tif", "voxel_size": grid.spacing[0], "scale": 1 / float(cement.max())}
    assert gain(scan(tmp_path, phantom, views), passes(count)) >= least


def test_total_variation_beats_seven_times_the_views(head, tmp_path):
    dense = scan(tmp_path, SHEPP_LOGAN, 7 * SUFFICIENT).reconstruct()
    assert head.err_1(passes(3, total_variation=1)) < err_1(dense.clip(0), head.truth())


def test_a_noisy_long_core_from_other_software_improves_to_its_ends(shared_data, tmp_path):
    rock, truth = outside_scan(shared_data / "rock-core", tmp_path)
    direct, refined = rock.reconstruct().clip(0), rock.reconstruct(passes(2))
    before, after = (np.abs(volume - truth).mean(axis=(1, 2)) for volume in (direct, refined))
    assert (after < 0.8 * before).all()
    assert refined[truth > 0].mean() == pytest.approx(truth[truth > 0].mean(), rel=0.01)
    thin = rock.reconstruct(passes(2) | {"volume.shape": [2, 64, 64]})
    assert err_1(thin, truth[63:65]) < 1.15 * after[63:65].mean()


def test_more_passes_are_no_worse_on_a_scan_from_other_software(shared_data, tmp_path):
    ellipsoids, truth = outside_scan(shared_data / "rtk-ellipsoids", tmp_path)
    volumes = after_each_pass(ellipsoids, passes(8))
    assert worsening(volumes, truth) < 1.02
    assert err_1(volumes[-1], truth) < 6.5e-5


def test_more_passes_are_no_worse_on_a_thin_shell(head):
    assert worsening(after_each_pass(head, passes(8)), head.truth()) < 1.03


def test_more_passes_are_no_worse_on_a_noisy_scan(tmp_path):
    counts = {"projections.values": "counts", "simulation.photons": 500}
    noisy = scan(tmp_path, SHEPP_LOGAN | {"scale": 0.015}, changes=counts)
    assert worsening(after_each_pass(noisy, counts | passes(8)), noisy.truth()) < 1.03


def test_a_long_core_is_as_good_at_the_ends_as_in_the_middle(core, refined_core):
    truth, refined = core.truth(), refined_core
    before, after = (
        np.abs(volume - truth).mean(axis=(1, 2)) for volume in (core.reconstruct().clip(0), refined)
    )
    for end in (0, -1):
        assert after[end] < min(0.8 * before[end], after[8:-8].max())
        solid = truth[end] > 0.99
        assert refined[end][solid].mean() == pytest.approx(truth[end][solid].mean(), rel=0.01)


@pytest.mark.parametrize("part", [np.s_[20:23, :, :], np.s_[18:23, 9:18, 15:22]], ids=str)
def test_a_region_inside_the_object_is_as_good_as_in_the_whole(core, refined_core, part):
    voxel, truth = 146.1 / SIZE, core.truth()[part]
    centre = [float((np.arange(SIZE)[axis].mean() - (SIZE - 1) / 2) * voxel) for axis in part]
    region = core.reconstruct(passes(8) | {"volume.shape": truth.shape, "volume.centre": centre})
    assert err_1(region, truth) < 1.2 * err_1(refined_core[part], truth)
    assert region.mean() == pytest.approx(truth.mean(), rel=0.005)


def test_a_sphere(tmp_path):
    sphere = {"geometry.trajectory": {"kind": "sphere", "views": 150}}
    assert gain(scan(tmp_path, {"unit_length": 62}, changes=sphere), sphere | passes(3)) > 1.3


@pytest.mark.parametrize("views", [SUFFICIENT // 4, SUFFICIENT // 10])
def test_few_views_do_not_diverge(tmp_path, views):
    assert gain(scan(tmp_path, SHEPP_LOGAN, views), passes(50)) > 1.4


def test_too_long_a_first_step_is_made_good(sparse, monkeypatch):
    monkeypatch.setattr(refinement, "first_step", lambda problem: 3.0)
    assert gain(sparse, passes(10)) > 1.4


@pytest.mark.parametrize("strength", [0, 1])
def test_it_stops_when_the_residual_no_longer_falls(sparse, strength):
    volume, account, residuals = reported(sparse, passes(100, total_variation=strength))
    assert account == f"{len(residuals)} of 100 passes, after which the residual no longer fell"
    assert all(np.diff(residuals[:-1]) < 0)
    assert residuals[-1] > 0.99 * residuals[-2]
    assert err_1(volume, sparse.truth()) < 1.05 * sparse.err_1(passes(3, total_variation=strength))


def test_the_residual_leaves_out_what_lies_beyond_the_volume(core):
    _, _, residuals = reported(core, passes(2) | {"volume.shape": [3, 32, 32]})
    assert 0 < residuals[1] < residuals[0] < 3  # per cent, though most of the core is elsewhere


def test_each_constraint_can_be_switched_off(sparse):
    _, y, x = Grid.centred([SIZE] * 3, 146.1 / SIZE).mesh()
    outside = np.hypot(x, y)[0] > 72
    for non_negative in (True, False):
        for support in (True, False):
            volume = sparse.reconstruct(passes(1, non_negative=non_negative, support=support))
            assert (volume.min() >= 0) == non_negative
            assert volume[:, outside].any() != support


def test_total_variation_follows_the_scale(sparse, tmp_path):
    faint = scan(tmp_path, SHEPP_LOGAN | {"scale": 1e-4}, SUFFICIENT // 4)
    settings = passes(2, total_variation=1)
    np.testing.assert_allclose(
        faint.reconstruct(settings) * 1e4, sparse.reconstruct(settings), atol=2e-3
    )


@pytest.mark.parametrize("photons", [200, 20000])
def test_total_variation_follows_the_noise(tmp_path, photons):
    counts = {"projections.values": "counts", "simulation.photons": photons}
    noisy = scan(tmp_path, SHEPP_LOGAN | {"scale": 0.015}, changes=counts)
    assert gain(noisy, counts | passes(3, total_variation=1)) > 2


@pytest.mark.parametrize(("strength", "tolerance"), [(0, 1e-4), (1, 5e-3)])
def test_tiles_leave_no_seams(sparse, monkeypatch, strength, tolerance):
    settings = passes(2, total_variation=strength)
    whole = sparse.reconstruct(settings)
    monkeypatch.setattr(tiles, "TILE", (17, 11, 13))
    np.testing.assert_allclose(sparse.reconstruct(settings), whole, atol=tolerance)


def test_the_result_does_not_depend_on_the_threads(sparse, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", (24, 16, 16))
    one, three = (sparse.reconstruct(passes(2) | {"compute.threads": n}) for n in (1, 3))
    np.testing.assert_allclose(one, three, atol=1e-5)


def test_a_volume_that_no_ray_reaches_is_empty(sparse):
    volume = sparse.reconstruct(passes(3, total_variation=1) | {"volume.centre": [900, 0, 0]})
    assert np.abs(volume).max() < 0.05


def test_a_region_beside_the_support_is_empty(sparse):
    corner = {"volume.shape": [2, 3, 4], "volume.centre": [0, -100, 110]}
    np.testing.assert_array_equal(sparse.reconstruct(passes(1) | corner), np.zeros((2, 3, 4)))


def test_a_filter_is_refused_by_name(sparse):
    with pytest.raises(InputError, match=r"would undo reconstruction\.filter: hann"):
        sparse.reconstruct(passes(1) | {"reconstruction.filter": "hann"})
