"""`align` and `evaluate` on stacked circles, ordinary helices and half-fan scans."""

import h5py
import numpy as np
import pytest

import gbc_cli
from gbc_cli.commands import evaluate as evaluate_command
from gbc_cli.geometry import trajectories
from gbc_cli.geometry.scanner import Misalignment, Scanner
from scripts.benchmarks import grains, helix
from scripts.benchmarks.cores import Stored, measured
from scripts.benchmarks.guidance import OFFSET, geometry_warnings

SCANNER = Scanner(30.0, 90.0, (0.8, 0.8), (40, 52))
PIXEL = 0.8 / 3  # on the axis
CORE = grains.packed(4.8, 22, (0.6, 1.2), 260)
SHAPE = (64, 40, 40)
VOLUME = {"shape": list(SHAPE), "voxel_size": PIXEL, "centre": [0, 0, 0]}
TURN = np.radians(np.arange(0, 360, 4.0))
STACK = SCANNER.on_cylinder(np.tile(TURN, 3), np.repeat([-6.5, 0, 6.5], len(TURN)))


@pytest.fixture(autouse=True)
def _save_time(monkeypatch):
    monkeypatch.setattr("gbc_cli.analysis.alignment.budget._MOST_PAIRS", 12_000)
    monkeypatch.setattr(evaluate_command, "draw_quality", lambda path, *_: path.touch())


def scanned(folder, logged, true):
    return Stored(folder, logged, measured(CORE.projected(true, logged.shape), 10_000))


def crooked(views, offset, roll=0.0):
    pose = Misalignment(horizontal=0.8 * offset, roll=np.radians(roll))
    return pose.applied_to(views).as_rows()


def reconstructed(config):
    """The mean absolute error, and the advice to align."""
    done = gbc_cli.reconstruct(config, overwrite=True)
    with h5py.File(done.path) as file:
        error = np.abs(file["entry/data/data"][...] - CORE.voxelised(SHAPE, PIXEL)).mean()
    return error, " ".join(geometry_warnings(done.warnings))


def drifted(frame):
    """Each circle's shift is of the sample on its stage, or of the whole stage in the scanner."""
    steps = np.repeat([[-1.6, 0.9, -1.5], [0, 0, 0], [1.6, -0.9, 1.5]], len(TURN), axis=0) * PIXEL
    if frame == "scanner":
        steps = steps[:, :1] * STACK.u / 0.8 + steps[:, 2:] * [0, 0, 1]
    rows = STACK.as_rows()
    rows[:, :6] += np.tile(steps, 2)
    return rows


@pytest.mark.parametrize("frame", ["sample", "scanner"])
def test_drift_between_stacked_circles_is_corrected(tmp_path, frame):
    still, _ = reconstructed(scanned(tmp_path, STACK, STACK.as_rows()).config(volume=VOLUME))
    config = scanned(tmp_path, STACK, drifted(frame)).config(volume=VOLUME)
    before, advice = reconstructed(config)
    assert before > 1.4 * still and advice
    result = gbc_cli.align(config)
    assert (result.motion.status, result.source_to_axis) == ("corrected", None)
    after, advice = reconstructed(result.applied_to(config))
    assert after < 1.1 * still and not advice


def test_the_directions_of_stacked_circles_are_found(tmp_path):
    scan = scanned(tmp_path, STACK, crooked(STACK, 2.4, 0.8))
    wrong = {"vectors": "scan.geom", "reverse_rotation": True, "reverse_travel": True}
    result = gbc_cli.align(scan.config(geometry=wrong))
    assert [each.value for each in result.senses.values()] == [False, False]
    assert result.detector["offset.horizontal"].value == pytest.approx(2.4, abs=0.1)
    assert result.motion.status == "confirmed"

    upside_down = {"vectors": "scan.geom", "reverse_travel": True}
    upside_down["detector"] = {"offset": {"horizontal": "2.4 px"}, "roll": 0.8}
    assert (
        "direction of travel" in reconstructed(scan.config(geometry=upside_down, volume=VOLUME))[1]
    )


HELIX = SCANNER.on_cylinder(*trajectories.helix(400, np.radians(4), 7 / 90))
HALF_FAN = Scanner(15.0, 45.0, (0.8, 0.8), (56, 32)).on_cylinder(
    *trajectories.low_discrepancy(900, 15.0, 42.0)
)


@pytest.mark.parametrize(
    ("logged", "offset"),
    [(STACK, -2.2), (HELIX, 2.7), (HALF_FAN, 9.6)],
    ids=["stack", "helix", "half"],
)
def test_each_kind_is_aligned_and_then_judged_sound(tmp_path, logged, offset):
    scan = scanned(tmp_path, logged, crooked(logged, offset))
    config = scan.config(geometry={"vectors": "scan.geom", "reverse_rotation": True}, volume=VOLUME)
    result = gbc_cli.align(config)
    assert list(result.changes) == [OFFSET, "geometry.reverse_rotation"]
    assert result.detector["offset.horizontal"].value == pytest.approx(offset, abs=0.1)
    assert result.displacements is None

    config = result.applied_to(config)
    assert not reconstructed(config)[1]
    quality = gbc_cli.evaluate(config)
    assert (quality.geometry_faults, quality.disagreeing, quality.outliers) == ([], None, [])
    assert 2 * PIXEL <= quality.resolution < 4 * PIXEL


def test_thin_discs_on_a_helix_are_not_taken_for_a_wrong_geometry(tmp_path):
    views = helix.helix(0.6)
    scan = Stored(tmp_path, views, helix.project(helix.OBJECTS["discs"], views))
    config = scan.config(volume={"shape": [1, 8, 8], "voxel_size": helix.VOXEL})
    assert not geometry_warnings(gbc_cli.reconstruct(config).warnings)
