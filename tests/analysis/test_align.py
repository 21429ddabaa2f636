"""`align` on simulated scans, whose misalignment is hidden from the config."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import gbc_cli
from gbc_cli.cli.app import main
from gbc_cli.errors import InputError
from scripts.benchmarks.harness import write_config
from tests.scans import Experiment

NAMES = ("offset.horizontal", "offset.vertical", "roll", "pitch", "yaw")
UNITS = ("px", "px", "deg", "deg", "deg")
CROOKED = (-6.4, 2.5, 1.7, -1.5, 2.0)
# A tenth of a pixel where it is felt most: at the edge of the detector.
TOLERANCES = (0.1, 0.1, 0.15, 0.35, 0.35)


def pose(section, values):
    return {f"{section}.{n}": f"{v} {u}" for n, v, u in zip(NAMES, values, UNITS, strict=False)}


def grains():
    random = np.random.default_rng(1)
    return [{"semi_axes": [9, 4.6, 5.2], "centre": [0, 0.3, -0.2], "value": 0.08}] + [
        {
            "centre": (random.uniform(-1, 1, 3) * [7, 3, 3]).tolist(),
            "semi_axes": random.uniform(0.5, 1.3, 3).tolist(),
            "value": 0.25,
        }
        for _ in range(24)
    ]


def experiment(folder, changes=None):
    mapping = {
        "projections": {"path": "scan.h5"},
        "geometry": {
            "source_to_axis": 20,
            "source_to_detector": 100,
            "detector": {"shape": [64, 84], "pixel_size": [1.25, 1.1]},
            "trajectory": {"kind": "helix", "views": 600, "height": 36},
        },
        "simulation": {"phantom": {"ellipsoids": grains()}, "photons": 5000, "rays": 2},
        "volume": {"shape": [36, 28, 30], "voxel_size": 0.4},
        "output": {"path": "tomogram.h5"},
    }
    return Experiment(folder, mapping).simulate(changes)


def align(scan, changes=None):
    return gbc_cli.align(scan.config({"output.preview": False, **(changes or {})}))


def assert_found(result, expected):
    found = [result.detector[name].value for name in NAMES]
    assert np.all(np.abs(np.subtract(found, expected)) < TOLERANCES), found


@pytest.fixture(scope="module")
def crooked(tmp_path_factory):
    return experiment(tmp_path_factory.mktemp("crooked"), pose("simulation.misalignment", CROOKED))


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    return experiment(tmp_path_factory.mktemp("straight"))


def recorded_vectors(scan):
    with h5py.File(scan.folder / "scan.h5") as file:
        return file["entry/gbc/vectors"][...]


def with_table(scan, name, order=slice(None)):
    x, y, z = recorded_vectors(scan)[order, :3].T
    rows = np.c_[np.degrees(np.arctan2(x, -y)), z]
    np.savetxt(scan.folder / name, rows, delimiter=",", header="angle,height", comments="")
    return {"geometry.trajectory": None, "geometry.table": name}


@pytest.mark.parametrize("described_by", ["trajectory", "table", "vectors", "file"])
def test_a_hidden_pose_is_found_however_the_scan_is_described(crooked, described_by):
    np.savetxt(crooked.folder / "scan.geom", recorded_vectors(crooked))
    changes = {
        "trajectory": {},
        "table": with_table(crooked, "stage.csv"),
        "vectors": {"geometry": {"vectors": "scan.geom"}},
        "file": {"geometry": {}},
    }[described_by]
    result = align(crooked, changes)
    assert_found(result, CROOKED)
    assert list(result.changes) == [f"geometry.detector.{name}" for name in NAMES]
    assert result.source_to_axis is None


def test_a_straight_scan_is_left_alone(straight, caplog):
    result = align(straight)
    assert not result.changes
    findings = [*result.detector.values(), *result.senses.values()]
    assert {finding.status for finding in findings} == {"confirmed"}
    assert not [
        record
        for record in caplog.records
        if record.name.startswith("gbc_cli.analysis.alignment.pose")
    ]


def test_losing_the_first_columns_and_rows_moves_the_centre_right_and_down(straight, tmp_path):
    with h5py.File(straight.folder / "scan.h5") as file:
        detector = file["entry/instrument/detector"]
        frames = detector["data"][...][detector["image_key"][...] == 0]
    tifffile.imwrite(tmp_path / "cut.tif", frames[:, 4:, 10:] - 100)
    changes = {
        "projections": {"path": str(tmp_path / "cut.tif"), "open_beam": 5000},
        "geometry.detector.shape": None,
    }
    assert_found(align(straight, changes), (5, -2, 0, 0, 0))


def test_the_pose_is_of_the_detector_however_its_images_are_stored(tmp_path):
    storage = {
        "projections.transpose": True,
        "projections.flip_rows": True,
        "geometry.detector.shape": [84, 64],
    }
    scan = experiment(tmp_path, storage | pose("simulation.misalignment", CROOKED))
    cropped = {"projections.crop": {"rows": [3, 84], "columns": [0, 60]}, "projections.binning": 2}
    assert_found(align(scan, storage | cropped), CROOKED)


@pytest.mark.parametrize(("rotation", "travel"), [(True, False), (True, True)])
def test_a_wrong_direction_is_found_with_the_pose(crooked, rotation, travel, caplog):
    wrong = {"geometry.reverse_rotation": rotation, "geometry.reverse_travel": travel}
    result = align(crooked, with_table(crooked, "stage.csv") | wrong)
    assert_found(result, CROOKED)
    senses = {key: value for key, value in result.changes.items() if "reverse" in key}
    assert senses == {key: False for key, value in wrong.items() if value}
    assert "mirror images" in caplog.text


def test_a_wrong_distance_is_corrected(crooked):
    result = align(crooked, with_table(crooked, "stage.csv") | {"geometry.source_to_axis": 21})
    assert_found(result, CROOKED)
    assert result.source_to_axis == pytest.approx(20, rel=0.01)
    assert float(result.changes["geometry.source_to_axis"][:-3]) == pytest.approx(20, rel=0.003)
    assert "narrower" in result.warnings[0]


def test_a_large_noisy_detector_is_aligned_coarse_to_fine(tmp_path):
    fine = {
        "geometry.detector": {"shape": [240, 330], "pixel_size": 0.3},
        "geometry.trajectory.views": 250,
        "simulation.rays": 1,
        "simulation.photons": 500,
    }
    hidden = (41.3, 0, -1.2, 0, 0)
    scan = experiment(tmp_path, fine | pose("simulation.misalignment", hidden))
    assert_found(align(scan, fine), hidden)


def test_uncorrected_faults_are_not_taken_for_a_tilt(tmp_path):
    faults = {"drift": 0.05, "gain": 0.05, "beam_hardening": 0.1, "zingers": 0.001}
    changes = {"simulation.faults": faults | {"blank_frames": 3, "dead_pixels": 5}}
    scan = experiment(tmp_path, changes | pose("simulation.misalignment", (8, 0, -2)))
    assert_found(align(scan, changes), (8, 0, -2, 0, 0))


def test_a_sphere_of_sources(tmp_path):
    sphere = {"geometry.trajectory": {"kind": "sphere", "views": 400}}
    sphere["simulation.phantom"] = {"unit_length": 6}
    hidden = (4.2, -3.1, 0, 0, 0)
    scan = experiment(tmp_path, sphere | pose("simulation.misalignment", hidden))
    assert_found(align(scan, sphere), hidden)


def test_a_plain_rod_gives_the_offset_and_says_what_it_cannot(tmp_path):
    rod = {"simulation.phantom.ellipsoids": [{"semi_axes": [5000, 5, 5], "value": 0.15}]}
    result = align(experiment(tmp_path, rod | pose("simulation.misalignment", (3, 0, 1))), rod)
    assert list(result.changes) == ["geometry.detector.offset.horizontal"]
    assert result.detector["offset.horizontal"].value == pytest.approx(3, abs=0.1)
    assert dict(result.summary())["roll"] == "not determined; left at 0 deg"
    assert result.as_json()["roll"]["estimate"] is None
    assert {reversal.status for reversal in result.senses.values()} == {"undetermined"}


def test_a_ball_on_the_axis_shows_no_direction_of_rotation(tmp_path):
    ball = {"simulation.phantom.ellipsoids": [{"semi_axes": [5, 5, 5], "value": 0.15}]}
    result = align(experiment(tmp_path, ball | pose("simulation.misalignment", (-8, 0, 2))), ball)
    assert_found(result, (-8, 0, 2, 0, 0))
    assert [reversal.status for reversal in result.senses.values()] == ["undetermined", "confirmed"]


def test_noise_alone_changes_nothing(tmp_path, caplog):
    air = {"simulation.phantom.ellipsoids": [{"semi_axes": [1, 1, 1], "value": 1e-9}]}
    result = align(experiment(tmp_path, air), air)
    assert not result.changes
    assert "nothing is aligned" in caplog.text


def test_a_table_out_of_order_changes_nothing(crooked, caplog):
    shuffled = with_table(crooked, "shuffled.csv", np.random.default_rng(0).permutation(600))
    result = align(crooked, shuffled | {"corrections.drop_unusable": False})
    assert not result.changes
    assert "the frames' order" in caplog.text


def test_too_few_conjugate_rays_are_refused(tmp_path):
    few = {"geometry.trajectory": {"kind": "circle", "views": 30, "angle_step": 2}}
    with pytest.raises(InputError, match="pairs of views"):
        align(experiment(tmp_path, few), few)


def test_too_little_memory_is_refused(straight):
    with pytest.raises(InputError, match=r"compute.memory: \d+ MiB would do"):
        align(straight, {"compute.memory": "100 MiB"})


def test_the_command_writes_a_config_that_is_aligned_and_a_picture(crooked, tmp_path, capsys):
    def gbc(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([*map(str, arguments)])
        return stopped.value.code, *capsys.readouterr()

    config, new = write_config(crooked.folder, crooked.mapping), tmp_path / "aligned.yaml"
    status, out, _ = gbc("align", config, "--write", new, "--json")
    assert status == 0
    assert json.loads(out)["roll"]["value"] == pytest.approx(CROOKED[2], abs=TOLERANCES[2])

    picture = np.asarray(Image.open(json.loads(out)["figure"]).convert("L"), float)
    before, after = (np.abs(np.diff(half[80:-40, 500:900])) for half in np.split(picture, 2))
    assert np.mean(after**2) > 2 * np.mean(before**2)

    status, out, _ = gbc("align", new, "--set", "output.preview=false")
    assert (status, out.count("left at"), out.count("corrected")) == (0, 5, 0)

    written = new.read_text()
    status, _, error = gbc("align", config, "--write", new)
    assert (status, new.read_text()) == (2, written)
    assert "--overwrite" in error


def test_a_detector_that_vectors_lay_on_its_side(tmp_path):
    storage = {"projections.transpose": True, "geometry.detector.shape": [84, 64]}
    scan = experiment(tmp_path, storage | pose("simulation.misalignment", (8, 0, 0, 0, 0)))
    result = align(scan, {"geometry": {}})
    # The image's "up" is towards row 0, which was the first column.
    assert_found(result, (0, -8, 0, 0, 0))


def test_the_volume_follows_a_reversed_travel(tmp_path):
    raised = {"geometry.trajectory.centre": 100}
    raised["simulation.phantom.ellipsoids"] = [
        grain | {"centre": np.add(grain["centre"], [100, 0, 0]).tolist()} for grain in grains()
    ]
    scan = experiment(tmp_path, raised)
    wrong = {"geometry.reverse_travel": True, "volume.centre": [-102, 1, 0]}
    result = align(scan, with_table(scan, "stage.csv") | wrong)
    assert result.changes == {"geometry.reverse_travel": False, "volume.centre": [102, 1, 0]}
