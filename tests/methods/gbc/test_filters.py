import numpy as np
import pytest

from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from tests.methods.gbc.cases import CPU, prepared, reconstructed, scan, surroundings
from tests.methods.requests import problem_for


@pytest.mark.parametrize("sphere", [False, True])
def test_each_window_lowers_the_noise_and_keeps_the_level(sphere):
    views, field = scan(150 if sphere else 300, 72, sphere=sphere)
    volume = Volume(shape=(20, 22, 24), voxel_size=field / 22, centre=(3, -2, 4))
    ramp, *others = (
        problem_for(views, volume, Reconstruction(filter=name))
        for name in ("ramp", "shepp_logan", "cosine", "hamming", "hann")
    )
    ball = Ellipsoids(np.zeros((1, 3)), np.array([[62.0, 60, 64]]), np.zeros(1), np.ones(1))
    frames = CPU.project_ellipsoids(ball.as_rows(), views, 1)
    images = prepared(
        ramp, frames + np.random.default_rng(0).normal(0, 2, frames.shape).astype("f4")
    )
    outer, core = surroundings(ramp, images), np.s_[:, 1:-1, 1:-1]

    rougher = plain = reconstructed(ramp, images, outer)[core]
    assert plain.mean() == pytest.approx(1, abs=0.01)
    for problem in others:
        smooth = reconstructed(problem, images, outer)[core]
        assert smooth.std() < 0.97 * rougher.std()
        in_slabs = reconstructed(problem, images, outer, [range(9), range(9, 20)])[core]
        assert [smooth.mean(), in_slabs.mean()] == pytest.approx([plain.mean()] * 2, rel=1e-3)
        assert in_slabs.std() == pytest.approx(smooth.std(), rel=0.02)
        rougher = smooth
