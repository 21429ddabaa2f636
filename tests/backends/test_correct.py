import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.backends.correction import Correction, FlatField
from gbc_cli.backends.cpu import correct as cpu
from gbc_cli.backends.reference import correct as reference

ALL = slice(None)
both = pytest.mark.parametrize("correct", [reference.correct, cpu.correct], ids=["numpy", "cpu"])


def uniform_field(shape, dark=0.0, flat=1.0, **options):
    flats = np.full((2, *shape), flat, np.float32)
    return FlatField(np.full(shape, dark, np.float32), flats, np.float32([[1, 0]]), **options)


def run(correct, frame, correction, rows=ALL):
    out = np.full(frame.shape, -7, np.float32)
    return out, correct(frame, correction, 0, rows, out)


@both
def test_logarithm_is_accurate_down_to_the_floor(correct):
    frame = np.geomspace(1e-7, 10, 40_000, dtype=np.float32).reshape(40, -1)
    out, repairs = run(correct, frame, Correction(uniform_field(frame.shape)))
    assert repairs == 0
    np.testing.assert_allclose(out, -np.log(np.maximum(frame.astype(float), 1e-5)), 2e-7, 1e-7)


@both
@pytest.mark.parametrize("fault", [0, 50, 100, np.nan, np.inf, -np.inf, 4095, 1000])
def test_a_faulty_pixel_takes_its_neighbours_value(correct, fault):
    frame = np.full((5, 9), 600, np.float32)
    frame[1, 6] = fault
    field = uniform_field(frame.shape, 100, 1000, saturation=4095, zinger_threshold=0.2)
    out, repairs = run(correct, frame, Correction(field, hardening=(1, 0.5)))
    assert repairs == 1
    np.testing.assert_allclose(out, np.log(2) + 0.5 * np.log(2) ** 2, 1e-6)


@both
def test_without_usable_neighbours_no_counts_is_opaque_and_no_flat_is_air(correct):
    frame = np.zeros((3, 4), np.uint16)
    out, _ = run(correct, frame, Correction(uniform_field(frame.shape)))
    np.testing.assert_allclose(out, np.log(1e5), 1e-6)
    out, repairs = run(correct, frame + 5, Correction(uniform_field(frame.shape, flat=0)))
    assert repairs == 12 and not out.any()


@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.floats(0, 1))
def test_cpu_matches_reference(seed, counts, zingers, spoilt):
    random = np.random.default_rng(seed)
    shape = (int(random.integers(1, 12)), int(random.integers(1, 70)))
    frame = random.uniform(200, 900, shape).astype(np.float32)
    faults = random.choice([0, np.nan, np.inf, -np.inf, 1e30, 5000], shape)
    frame = np.where(random.random(shape) < spoilt, faults, frame).astype(np.float32)
    dark = np.where(random.random(shape) < 0.05, np.nan, 90).astype(np.float32)
    flats = random.uniform(800, 1000, (4, *shape)).astype(np.float32)
    limits, earlier = (4000, 1e-5, 0.1 if zingers else np.inf), random.integers(0, 3, 1)
    field = FlatField(dark, flats, np.float32([[0.3, 0.8]]), *limits, earlier)
    pattern = random.uniform(-1, 1, shape).astype(np.float32) if seed % 3 == 1 else None
    correction = Correction(field if counts else None, (1.0, 0.1) if seed % 2 else (), pattern)
    rows = slice(*sorted(random.integers(0, shape[0] + 1, 2)))

    expected, repairs = run(reference.correct, frame, correction, rows)
    out, counted = run(cpu.correct, frame, correction, rows)
    assert counted == repairs and np.isfinite(out).all()
    np.testing.assert_allclose(out, expected, 1e-6, 1e-6)
    if not counts and not correction.hardening and pattern is None:
        assert cpu.needs_correction(frame, correction, rows) == (repairs > 0)
    cpu.correct(frame, correction, 0, rows, frame)
    np.testing.assert_allclose(frame[rows], expected[rows], 1e-6, 1e-6)
