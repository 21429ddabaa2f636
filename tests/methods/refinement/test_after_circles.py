"""Refinement after FDK and Katsevich's method, of a rod that is far longer than the cone."""

import numpy as np
import pytest

from gbc_cli.geometry.grid import Grid
from tests.methods.fdk.beads import CPU, method_for, tomogram
from tests.methods.iterative.test_iterative import rod, turn

# The views, and the slices of the volume.
SCANS = {
    "all that a full turn sees": (turn(72), 22),
    "a short scan": (turn(48, 220), 12),
    "an offset detector": (turn(90, shape=(30, 25), horizontal=11), 12),
    "one row": (turn(72, shape=(1, 40)), 1),
    "a thin detector": (turn(72, shape=(6, 40)), 4),
    "stacked circles": (turn(144, 720, np.repeat([-4.0, 4.0], 72), (20, 40)), 20),
    "a helix": (turn(200, 1080, np.linspace(-21, 21, 200), (24, 40)), 8),
}


@pytest.mark.parametrize("name", SCANS)
def test_passes_lower_the_error_and_keep_the_level(name):
    views, slices = SCANS[name]
    volume = {"shape": (slices, 30, 32), "voxel_size": 0.85, "centre": (0, 0, 0)}
    frames = CPU.project_ellipsoids(rod(11).as_rows(), views, 2)
    truth = rod(11).voxelised(Grid.centred(volume["shape"], 0.85))
    results = [
        tomogram(method_for(views, volume, refine={"passes": n}), frames) for n in (0, 2, 30)
    ]
    direct, two, many = (np.abs(each - truth).mean() for each in results)
    assert two < 0.9 * direct and many < 1.06 * two
    levels = [
        found[true > 0.019].mean() / true[true > 0.019].mean()
        for found, true in zip(results[2], truth, strict=True)
    ]
    assert levels == pytest.approx(np.ones(slices), abs=0.01)


def test_what_no_ray_reaches_stays_zero():
    views = turn(72, shape=(6, 40))
    volume = {"shape": (21, 30, 32), "voxel_size": 0.85}
    frames = CPU.project_ellipsoids(rod(11).as_rows(), views, 2)
    found = tomogram(method_for(views, volume, refine={"passes": 1}), frames)
    assert found[10].max() > 0.02 and not found[:6].any() and not found[-6:].any()
