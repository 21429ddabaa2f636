import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.config.reconstruction import Refine
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.refinement.extent import take_box
from gbc_cli.methods.refinement.voxels import Voxels

GRID = Grid.centred((22, 25, 28), 1.0)
INNER = np.s_[5:-5, 5:-5, 5:-5]


@pytest.fixture
def voxels():
    ball = Support((0, 0, 0), 99, 198, is_ball=True)
    return Voxels(ball, Refine(), ReferenceBackend(), GRID)


def test_sharpening_and_damping_scale_a_wave(voxels):
    cycles = np.array([0.1, 0.25, 0.4])
    wave = np.cos(2 * np.pi * sum(f * at for f, at in zip(cycles, GRID.mesh(), strict=True)))
    wave, u = wave.astype(np.float32), np.sin(np.pi * cycles) ** 2
    np.testing.assert_allclose(
        voxels.sharpen(wave)[INNER], np.prod(1 + u / 3) * wave[INNER], atol=1e-5
    )
    correction = np.zeros_like(wave)
    voxels.damp(correction, wave)
    np.testing.assert_allclose(correction[INNER], -0.11 * u.sum() ** 2 * wave[INNER], atol=1e-5)


def test_noise_in_air_leaves_little_haze(voxels):
    noise = np.random.default_rng(0).normal(size=GRID.shape).astype(np.float32)
    volume = np.zeros_like(noise)
    voxels.step(volume, noise.copy(), 1.0, 0.0)
    assert volume.min() == 0
    assert volume[INNER].mean() < 0.4 * noise.clip(0).mean()


def test_a_negative_voxel_within_matter_is_paid_for_by_its_neighbours(voxels):
    volume, correction = np.ones(GRID.shape, np.float32), np.zeros(GRID.shape, np.float32)
    correction[9, 11, 15] = -4
    voxels.step(volume, correction, 0.5, 0.0)
    assert volume[9, 11, 15] == 0 and volume.sum() == GRID.size - 2
    assert (volume == 1).sum() == GRID.size - 3


@given(st.tuples(*[st.integers(-9, 9)] * 3), st.tuples(*[st.integers(1, 12)] * 3))
def test_any_box_can_be_taken_from_a_volume(start, shape):
    grid = Grid.from_corner((4, 5, 6), 0.3, (1, 2, 3))
    volume = np.arange(1, 121, dtype=np.float32).reshape(grid.shape)
    target = Grid.from_corner(shape, 0.3, grid.lower + np.multiply(start, 0.3))
    box = tuple(slice(20 + first, 20 + first + n) for first, n in zip(start, shape, strict=True))
    found = take_box(ReferenceBackend(), volume, grid, target)
    np.testing.assert_array_equal(found, np.pad(volume, 20)[box])
