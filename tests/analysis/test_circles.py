"""`align` on circles, whose pose is hidden from the config."""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import gbc_cli
from gbc_cli.geometry.scanner import Misalignment, Scanner
from scripts.benchmarks import grains
from scripts.benchmarks.cores import Stored, measured

SCANNER = Scanner(40.0, 120.0, (0.5, 0.5), (56, 84))
CORE = grains.packed(5.5, 12, (0.5, 1.1), 600)


def found(result):
    pose = [result.detector[key].value for key in ("offset.horizontal", "roll")]
    return *pose, result.senses["reverse_rotation"].value


@pytest.mark.parametrize(
    ("arc", "offset", "roll", "sense"),
    [
        (360, 0, 0, 1),
        (360, 3.3, -1.2, -1),
        (230, -4.6, 0.9, 1),
        (230, 2.2, 0, -1),
        (360, 26, 1, -1),
    ],
    ids=["straight", "a full turn", "short", "short and reversed", "an offset detector"],
)
def test_the_offset_roll_and_sense_are_found(tmp_path, arc, offset, roll, sense):
    angles = np.radians(np.arange(0, arc, 2.0))
    logged, turned = (SCANNER.on_cylinder(each * angles, 0 * angles) for each in (1, sense))
    true = Misalignment(horizontal=0.5 * offset, roll=np.radians(roll)).applied_to(turned)
    scan = Stored(tmp_path, logged, measured(CORE.projected(true.as_rows(), true.shape), 10_000))
    result = gbc_cli.align(scan.config())
    assert found(result) == pytest.approx((offset, roll, sense < 0), abs=0.15)
    assert bool(result.changes) == bool(offset)


def test_a_measured_scan_comes_out_as_rtk_makes_it(shared_data, tmp_path):
    folder = shared_data / "measured" / "cylinder"
    output = [f"output.path={tmp_path / 'tomogram.tif'}", "output.preview=false"]
    config = gbc_cli.load_config(folder / "scan.yaml", [*output, "volume.shape=[24, 128, 128]"])
    result = gbc_cli.align(config)
    assert found(result) == pytest.approx((-1.03, 0.98, True), abs=0.15)

    assert not any("align" in w for w in gbc_cli.reconstruct(result.applied_to(config)).warnings)
    inside = np.hypot(*np.indices((128, 128)) - 63.5) < 64
    ours, theirs = (
        gaussian_filter(volume.astype(np.float32), 1)[:, inside].ravel()
        for volume in (
            tifffile.imread(tmp_path / "tomogram.tif"),
            tifffile.imread(folder / "rtk-fdk.tif")[48:72],
        )
    )
    assert np.corrcoef(ours, theirs)[0, 1] > 0.999
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.01)
