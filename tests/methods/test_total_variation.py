import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from gbc_cli.methods.total_variation import HALO, denoise, noise_level


def objective(u, volume, weight, smoothing=0.0):
    u = u.reshape(volume.shape).astype(float)
    squares = sum(np.diff(u, axis=a, append=u.take([-1], a)) ** 2 for a in range(3))
    return ((u - volume) ** 2).sum() / 2 + weight * np.sqrt(squares + smoothing).sum()


@pytest.mark.parametrize("axis", range(3))
def test_each_side_of_a_step_moves_by_the_weight_over_its_length(axis):
    def step(low, high):
        profile = np.float32([low] * 3 + [high] * 5)
        return np.moveaxis(np.tile(profile, (4, 2, 1)), 2, axis)

    result = denoise(np, step(1, 3), 0.6, iterations=1000)
    np.testing.assert_allclose(result, step(1 + 0.6 / 3, 3 - 0.6 / 5), atol=1e-3)


def test_it_finds_the_minimum_that_a_general_optimiser_does():
    volume = np.random.default_rng(0).normal(size=(3, 4, 2)).astype(np.float32)
    best = minimize(objective, volume.ravel().astype(float), (volume, 0.2, 1e-9)).x.reshape(
        volume.shape
    )
    np.testing.assert_allclose(denoise(np, volume, 0.2, iterations=300), best, atol=1e-3)
    np.testing.assert_allclose(denoise(np, volume, 0.2), best, atol=0.02)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32 - 1),
    shape=st.tuples(*[st.integers(1, 7)] * 3),
    scale=st.sampled_from([1e-25, 1e-3, 1e25]),
)
def test_it_keeps_the_mean_and_follows_the_scale(seed, shape, scale):
    volume = np.random.default_rng(seed).normal(size=shape).astype(np.float32)
    result = denoise(np, volume, 0.4)
    assert result.mean() == pytest.approx(volume.mean(), abs=1e-5)
    assert objective(result, volume, 0.4) <= objective(volume, volume, 0.4) + 1e-6
    np.testing.assert_allclose(denoise(np, volume * scale, 0.4 * scale) / scale, result, atol=1e-4)


def test_a_halo_leaves_no_seam():
    volume = np.random.default_rng(1).normal(size=(30, 12, 14)).astype(np.float32)
    part = denoise(np, volume[: 15 + HALO], 1.0)[:15]
    np.testing.assert_allclose(part, denoise(np, volume, 1.0)[:15], atol=0.01)


def test_the_noise_level_ignores_edges_slopes_and_what_is_outside():
    y, x = np.ogrid[:200, :240]
    image = 0.3 * x + 50 * (np.hypot(x - 60, y - 90) < 40)
    image = image + np.random.default_rng(2).normal(size=image.shape) * np.where(x < 160, 0.7, 9)
    inside = np.broadcast_to(x < 160, (1, *image.shape))
    assert noise_level(image[None], inside) == pytest.approx(0.7, rel=0.04)
    assert noise_level(image[None], inside & False) == 0
