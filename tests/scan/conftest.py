import h5py
import numpy as np
import pytest
import tifffile

from tests.scan.placing import ANGLES, HEIGHTS, SCANNER, STACK


@pytest.fixture
def staged(tmp_path):
    table = tmp_path / "stage.csv"
    np.savetxt(table, np.c_[ANGLES, HEIGHTS], delimiter=",", header="angle,height", comments="")
    tifffile.imwrite(tmp_path / "a.tif", STACK)
    return tmp_path / "a.tif", SCANNER | {"table": {"path": table}}


@pytest.fixture
def nxtomo(tmp_path):
    with h5py.File(tmp_path / "a.nx", "w") as file:
        entry = file.create_group("entry")
        entry["definition"] = "NXtomo"
        detector = entry.create_group("instrument/detector")
        detector["data"] = np.concatenate([STACK[:2] + 1, STACK, STACK[:2] + 2])
        detector["image_key"] = [2.0, 1, 0, 0, 0, 0, 0, 3, 1]
        for name, value, unit in [
            ("sample/rotation_angle", np.pad(-np.radians(ANGLES), 2), "rad"),
            ("sample/y_translation", np.pad(-1000 * HEIGHTS, 2), "µm"),
            ("instrument/source/distance", -0.02, "m"),
            ("instrument/detector/distance", 5, "cm"),
            ("instrument/detector/x_pixel_size", 500, "um"),
            ("instrument/detector/y_pixel_size", 0.3, "mm"),
        ]:
            entry.create_dataset(name, data=value).attrs["units"] = unit
    return tmp_path / "a.nx"
