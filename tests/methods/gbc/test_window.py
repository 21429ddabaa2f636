import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.methods.gbc.window import Window

windows = st.builds(
    lambda half_angle, share: Window(half_angle, half_angle * share),
    st.floats(0.05, 1.3),
    st.floats(0.01, 0.9),
)


@given(window=windows, sine=st.floats(0, 1))
def test_g_is_the_integral_of_the_window_around_a_great_circle(window, sine):
    # The great circle normal to a frequency at polar angle θ has elevations sin θ · sin φ.
    around = (np.arange(200_000) + 0.5) * np.pi / 2 / 200_000
    integral = 2 * np.pi * window(sine * np.sin(around)).mean()
    assert window.funk_transform(sine) == pytest.approx(integral, rel=1e-6)


@pytest.mark.parametrize("sine", [0.0, 0.3, 0.6, 1.0])
def test_a_hard_window_passes_the_arcs_inside_it(sine):
    around = (np.arange(200_000) + 0.5) * np.pi / 2 / 200_000
    inside = np.mean(sine * np.sin(around) < np.sin(0.5))
    assert Window(0.5, 0.0).funk_transform(sine) == pytest.approx(2 * np.pi * inside, rel=1e-4)


@given(window=windows, sine=st.floats(-1, 1))
def test_the_integral_of_the_window(window, sine):
    numerical = sine * window(sine * (np.arange(100_000) + 0.5) / 100_000).mean()
    assert window.integral(np.array(sine)) == pytest.approx(numerical, abs=1e-6)
