"""Each view's own displacement, in scans of grains that share no code with gbc."""

import shutil

import h5py
import numpy as np
import pytest
import yaml

import gbc_cli
from gbc_cli.commands.align import align_file
from gbc_cli.geometry.views import Views
from scripts.benchmarks import grains
from scripts.benchmarks.cores import Stored, measured, rod, scan_views, two_energies
from tests.scans import Experiment

LOGGED = scan_views("helix", 520, (50, 56), height=30)
CORE = grains.packed(5, 10, (0.5, 1.1), 1200)
SEES_THE_CORE = np.abs(LOGGED.source[:, 2]) < 9
SHAPE, VOXEL = (30, 42, 44), 0.25
CONFIG = f"""# A core from the quarry
projections: {{path: scan.h5, dataset: frames, values: line_integrals}}
geometry:
  vectors: scan.geom  # as the stage logged them
volume: {{shape: {list(SHAPE)}, voxel_size: {VOXEL}, centre: [0, 0, 0]}}
output: {{path: tomogram.h5, preview: false}}
"""


def true_vectors(case):
    random, rows = np.random.default_rng(1), LOGGED.as_rows()
    if case == "shaken":
        return grains.moved(rows, 0.7 * VOXEL * random.normal(size=(len(rows), 3)))
    wander = 1.5 * VOXEL * grains.wandering(random, len(rows))
    # A steady rise would be the same as another source distance, which sets the scale.
    heights = LOGGED.source[:, 2]
    wander[:, 1] -= heights * np.polyfit(heights[SEES_THE_CORE], wander[SEES_THE_CORE, 1], 1)[0]
    if case == "spot":
        return grains.moved(rows, wander * [1, 1, 0], spot=True)
    return grains.moved(rows, wander) if case == "drift" else rows


def scanned(folder, case, photons=10_000, beam=lambda integrals: integrals):
    vectors = true_vectors(case)
    Stored(folder, LOGGED, measured(beam(CORE.projected(vectors, LOGGED.shape)), photons))
    np.savetxt(folder / "true.geom", vectors)
    (folder / "scan.yaml").write_text(CONFIG)
    return folder / "scan.yaml"


def reconstructed(config, *settings):
    """err_1, and whether it was advised to align."""
    done = gbc_cli.reconstruct(gbc_cli.load_config(config, settings), overwrite=True)
    with h5py.File(done.path) as file:
        error = np.abs(file["entry/data/data"][...] - CORE.voxelised(SHAPE, VOXEL)).mean()
    return error, any("gbc align" in warning for warning in done.warnings)


@pytest.fixture(scope="module")
def aligned(tmp_path_factory):
    """For each case, the config as logged and what align made of it."""
    found = {}

    def of(case):
        if case not in found:
            config = scanned(tmp_path_factory.mktemp(case), case)
            found[case] = config, align_file(config, write=config.with_name("aligned.yaml"))
        return found[case]

    return of


@pytest.mark.parametrize("case", ["shaken", "spot", "drift"])
def test_motion_is_noticed_and_undone(aligned, case):
    config, result = aligned(case)
    true, _ = reconstructed(config, f"geometry.vectors={config.with_name('true.geom')}")
    (before, warned), (after, warned_again) = reconstructed(config), reconstructed(result.config)
    assert before > 1.4 * true and after < 1.1 * true
    assert warned and not warned_again


def test_a_still_scan_is_left_alone(aligned):
    config, result = aligned("still")
    assert (result.changes, result.motion.status) == ({}, "confirmed")
    assert not list(config.parent.glob("*.motion.h5"))


@pytest.mark.parametrize(("photons", "beam"), [(100, np.asarray), (10**6, two_energies)])
def test_noise_and_hardening_are_not_taken_for_motion(tmp_path, photons, beam):
    assert not reconstructed(scanned(tmp_path, "still", photons, beam))[1]


def test_thin_level_layers_are_not_taken_for_motion(tmp_path):
    discs = [
        {"centre": [z, 0, 0], "semi_axes": [2.4, 34, 34], "value": 1} for z in range(-24, 25, 8)
    ]
    geometry = {"source_to_axis": 100, "source_to_detector": 250, "trajectory": {"views": 400}}
    geometry["detector"] = {"pixel_size": 4.7, "shape": [64, 64]}
    mapping = {"geometry": geometry, "simulation": {"phantom": {"ellipsoids": discs}}}
    mapping |= {"projections": {"path": "scan.h5"}, "output": {"path": "t.h5", "preview": False}}
    assert not gbc_cli.reconstruct(Experiment(tmp_path, mapping).simulate().config()).warnings


def test_angles_that_run_the_other_way_are_noticed(tmp_path):
    assert reconstructed(scanned(tmp_path, "still"), "geometry.reverse_rotation=true")[1]


def test_a_drifting_beam_is_not_taken_for_motion(tmp_path):
    views = scan_views("circle", 120, (24, 56))
    drift = 0.11 * np.tanh(9 * np.sin(np.linspace(0, 2 * np.pi, len(views))))[:, None, None]
    scan = Stored(tmp_path, views, measured(0.1 * rod(views, 5, 10), 10_000) + drift)
    assert not any("gbc align" in text for text in gbc_cli.reconstruct(scan.config()).warnings)


def test_shaking_does_not_hide_a_wrong_sense(tmp_path, monkeypatch):
    monkeypatch.setattr("gbc_cli.commands.align.write_figure", lambda *_: None)
    logged = scan_views("helix", 260, (36, 40), height=22)
    rows = grains.moved(logged.as_rows(), 0.4 * np.random.default_rng(1).normal(size=(260, 3)))
    cement = 0.1 * rod(Views.from_rows(rows, logged.shape), 5, 10)
    integrals = cement + grains.packed(4, 8, (0.6, 1.2), 30).projected(rows, logged.shape)
    scan = Stored(tmp_path, logged, measured(integrals, 10_000))
    result = gbc_cli.align(scan.config(geometry={"vectors": "scan.geom", "reverse_rotation": True}))
    assert result.changes == {"geometry.reverse_rotation": False}
    assert result.motion.status == "corrected"


def test_the_file_holds_the_true_shifts_and_the_config_its_comments(aligned):
    config, result = aligned("shaken")
    with h5py.File(result.motion_file) as file:
        found = file["source_shift"][...]
    true = Views.from_rows(true_vectors("shaken"), LOGGED.shape).source - LOGGED.source
    assert (found - true)[np.abs(LOGGED.source[:, 2]) < 7].std() < 0.25 * true.std()

    text = result.config.read_text()
    assert text.startswith("# A core from the quarry") and "# as the stage logged them" in text
    assert yaml.safe_load(text)["geometry"]["motion"] == "aligned.motion.h5"
    assert config.read_text() == CONFIG


def test_motion_goes_with_some_of_its_views_but_with_no_other_scan(aligned, tmp_path):
    _, result = aligned("shaken")
    whole, _ = reconstructed(result.config)
    assert reconstructed(result.config, "projections.views.start=10")[0] < 1.02 * whole

    other = aligned("still")[0].with_name("scan.h5")
    with pytest.raises(gbc_cli.InputError, match="found in other projections"):
        reconstructed(result.config, f"projections.path={other}")
    with pytest.raises(gbc_cli.InputError, match="mm from this geometry's"):
        reconstructed(result.config, "geometry.reverse_rotation=true")
    with pytest.raises(gbc_cli.InputError, match="not a motion file"):
        reconstructed(result.config, f"geometry.motion={other}")

    newer = shutil.copy(result.motion_file, tmp_path)
    with h5py.File(newer, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(gbc_cli.InputError, match="upgrade"):
        reconstructed(result.config, f"geometry.motion={newer}")
