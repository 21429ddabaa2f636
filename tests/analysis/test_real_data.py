"""`align` on a real volume, and on aligned scans that other software projected."""

import numpy as np
import pytest
import tifffile

import gbc_cli
from tests.scans import Experiment, paper_geometry

RTK_FILES = {"geometry": "{rtk: FOLDER/geometry.xml}", "projections.path": "FOLDER/projections.mha"}


def outside_scan(folder, changes):
    settings = [f"{key}={value}".replace("FOLDER", str(folder)) for key, value in changes.items()]
    return gbc_cli.load_config(folder / "scan.yaml", [*settings, "output.preview=false"])


@pytest.mark.parametrize("name", ["rock-core", "rtk-ellipsoids"])
def test_an_aligned_scan_is_not_harmed(shared_data, name):
    result = gbc_cli.align(outside_scan(shared_data / name, {}))
    assert not result.changes
    assert result.source_to_axis is None


@pytest.mark.parametrize(("name", "files"), [("rock-core", {}), ("rtk-ellipsoids", RTK_FILES)])
def test_a_wrong_config_is_put_right(shared_data, name, files):
    wrong = {
        "geometry.detector.offset": "{horizontal: 8 px, vertical: -3 px}",
        "geometry.detector.roll": "-2 deg",
        "geometry.reverse_rotation": "true",
    }
    result = gbc_cli.align(outside_scan(shared_data / name, files | wrong))
    assert [finding.value for finding in result.detector.values()] == pytest.approx(
        [0] * 5, abs=0.05
    )
    assert [sense.value for sense in result.senses.values()] == [False, False]


def test_a_real_volume_comes_out_as_with_the_true_geometry(shared_data, tmp_path):
    volume = shared_data / "volumes" / "cement.tif"
    mapping = paper_geometry(24, 300)
    mapping["projections"]["values"] = "counts"
    hidden = {"offset": {"horizontal": "-8 px"}, "roll": "2 deg"}
    phantom = {"path": str(volume), "scale": 0.02 / float(np.mean(tifffile.imread(volume)))}
    mapping["simulation"] = {"phantom": phantom, "photons": 5000, "misalignment": hidden}
    scan = Experiment(tmp_path, mapping).simulate()

    def err_1(changes):
        scan.reconstruct(changes)
        config = scan.config({"output.preview": False, **changes})
        return gbc_cli.evaluate(config, overwrite=True).metrics["err_1"]

    true = err_1({f"geometry.detector.{key}": value for key, value in hidden.items()})
    assert err_1({}) > 2 * true
    assert err_1(gbc_cli.align(scan.config({"output.preview": False})).changes) < 1.1 * true
