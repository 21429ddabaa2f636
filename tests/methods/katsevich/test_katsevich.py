"""Katsevich's method against beads and rods in closed form."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.config.reconstruction import Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.trajectories import low_discrepancy
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.jobs.memory import MemoryModel, Overheads
from gbc_cli.scan.stream import Stream
from tests.methods.fdk.beads import CPU, Stack, errors, method_for, moved, projections, tomogram
from tests.methods.requests import method_of

# A pixel is 0.6 mm high and 0.5 mm wide on the axis, and the field of view's radius is 15.5 mm.
SCANNER = Scanner(60.0, 120.0, (1.2, 1.0), (36, 64))
VOLUME = {"shape": (12, 40, 44), "voxel_size": 0.6, "centre": (0, 0, 0)}
DEGREES = np.arange(-270, 271, 3.0)


def helix(degrees=DEGREES, pitch=24.0, scanner=SCANNER, **pose):
    views = scanner.on_cylinder(np.radians(degrees + 40), degrees * pitch / 360)
    return Misalignment(**pose).applied_to(views)


def rod(views, radius=12.0, x=1.0, y=-1.5):
    """The chords of an endless rod."""
    row, column = (np.arange(n) - (n - 1) / 2 for n in views.shape)
    rays = (views.centre - views.source)[:, None, None] + (
        views.v[:, None, None] * row[:, None, None] + views.u[:, None, None] * column[:, None]
    )
    rays /= np.hypot(rays[..., :1], rays[..., 1:2])
    to_x, to_y, _ = ([x, y, 0] - views.source).T[..., None, None]
    missed_by = to_x * rays[..., 1] - to_y * rays[..., 0]
    level_chords = 2 * np.sqrt(np.maximum(radius**2 - missed_by**2, 0))
    return (level_chords * np.hypot(1, rays[..., 2])).astype(np.float32)


def within(method, values, radius):
    return values[:, np.hypot(*method.grid.mesh()[1:])[0] < radius]


def largest_error(views, usable=None, **options):
    method = method_for(views, VOLUME, usable, **options)
    assert (method.report.name, method.report.warnings) == ("katsevich", [])
    frames = projections(views)
    if usable is not None:
        frames[~usable] = np.nan
    return np.abs(errors(tomogram(method, frames), method.grid)).max()


@pytest.mark.parametrize(
    "views",
    [
        helix(),
        helix(pitch=-24),
        helix()[::-1],
        helix(pitch=-24)[::-1].flipped(rows=True),
        helix()[np.random.default_rng(0).permutation(len(DEGREES))],
        helix().transposed(),
        helix(pitch=34),
        helix(np.repeat(DEGREES, 2)),
        Misalignment(1.3, -2, roll=0.04, pitch=0.05, yaw=-0.06).applied_to(helix(pitch=20)),
    ],
)
def test_beads_have_their_places_and_values(views):
    assert largest_error(views) < 0.025


@given(seed=st.integers(0, 999), pitch=st.floats(17, 34), hand=st.sampled_from([-1, 1]))
@settings(max_examples=5)
def test_steps_may_be_uneven_and_a_few_frames_lost(seed, pitch, hand):
    rng = np.random.default_rng(seed)
    views = helix(DEGREES + rng.uniform(-1.4, 1.4, len(DEGREES)), hand * pitch)
    usable = np.ones(len(views), bool)
    usable[rng.choice(len(views) // 3, 8) * 3] = False
    assert largest_error(views, usable) < 0.03


def test_a_fine_helix_is_taken_if_asked():
    views = helix(np.arange(-1800, 1800, 6.0), pitch=4)
    assert method_for(views, VOLUME).report.name == "gbc"
    assert largest_error(views, method="katsevich") < 0.04


WANDERING = 0.6 * np.sin(np.radians(DEGREES)[:, None] * [0.7, 1.3, 1.1] + [0, 1, 2])


@pytest.mark.parametrize(
    ("views", "most"),
    [(helix(), 0.002), (helix(pitch=-34), 0.002), (moved(helix(), WANDERING * [0, 0, 1]), 0.003)],
)
def test_an_endless_rod_has_no_bands(views, most):
    method = method_for(views, VOLUME | {"shape": (20, 40, 44)})
    values = within(method, tomogram(method, rod(views)), 7)
    assert values.mean() == pytest.approx(1, abs=0.003)
    assert np.ptp(values, axis=0).max() < most


def test_a_source_may_wander_every_way():
    assert largest_error(moved(helix(), WANDERING)) < 0.025


def test_the_default_volume_is_right_up_to_its_ends():
    views = helix()
    method = method_for(views, {})
    values = within(method, tomogram(method, rod(views, 14, 0, 0)), 11)
    assert np.abs(values - 1).max() < 0.03
    # The window keeps a voxel on the axis for half a turn, and those at the rim for longer.
    assert 36 - 24 < method.support.height < 36 - 12


def test_a_region_is_part_of_the_whole_on_any_back_end():
    views = helix()
    frames, method = projections(views), method_for(views, VOLUME)
    region = method_for(views, {"shape": (4, 6, 8), "voxel_size": 0.6, "centre": (1.8, 3, -6)})
    expected = tomogram(method, frames)[method.grid.slices_of(region.grid)]
    np.testing.assert_allclose(tomogram(region, frames, ReferenceBackend()), expected, atol=1e-6)


def test_each_filter_is_smoother_than_the_last_and_keeps_the_level():
    views, noises = helix(), []
    clean = rod(views)
    frames = clean + np.random.default_rng(0).normal(0, 0.5, clean.shape).astype(np.float32)
    for name in ("ramp", "shepp_logan", "cosine", "hamming", "hann"):
        method = method_for(views, VOLUME, filter=name)
        values = within(method, tomogram(method, frames), 7)
        assert values.mean() == pytest.approx(1, abs=0.005)
        noises.append(values.std())
    assert np.all(np.diff(noises) < 0)


def test_a_core_wider_than_the_cone_is_continued_even_at_the_largest_pitch():
    views = helix(pitch=34)
    method = method_of(views, Volume(**VOLUME), sample_diameter=44)
    values = within(method, tomogram(method, rod(views, 22, 0, 0)), 12)
    assert np.abs(values - 1).max() < 0.02


def test_too_large_a_pitch_is_refused_with_one_that_works():
    with pytest.raises(InputError, match="pitch of 40 mm") as refusal:
        method_for(helix(pitch=40), VOLUME)
    largest = float(re.search(r"covers is ([\d.]+) mm", str(refusal.value))[1])
    fan = np.arctan(32 / 120)
    assert largest == pytest.approx(
        2 * np.pi * 10.8 * np.cos(fan) ** 2 / (np.pi / 2 + fan), rel=0.02
    )
    assert largest_error(helix(pitch=largest)) < 0.025


def without(first, last):
    return helix(DEGREES[(first > DEGREES) | (last < DEGREES)])


@pytest.mark.parametrize(
    ("views", "method", "message"),
    [
        (helix(), "gbc", "gbc, which cannot reconstruct sources that follow a helix"),
        (SCANNER.on_cylinder(*low_discrepancy(300, 60, 60)), "katsevich", "do not follow a helix"),
        (helix(DEGREES[:70]), "auto", "makes 0.57 turns, and needs over"),
        (without(0, 60), "auto", "a gap of 66° at height 2 mm"),
    ],
)
def test_refusals(views, method, message):
    with pytest.raises(InputError, match=message):
        method_for(views, VOLUME, method=method)


@pytest.mark.parametrize(
    ("views", "words"),
    [
        (without(0, 15), "a gap of 21°"),
        (helix()[::5], "37 views are under half"),
        (helix(horizontal=14), "the detector is offset"),
    ],
)
def test_warnings(views, words):
    (warning,) = method_for(views, VOLUME).report.warnings
    assert words in warning


@pytest.mark.parametrize("stray", [0, 1])
def test_the_estimate_of_memory_is_enough_and_not_far_over(stray):
    scanner = replace(SCANNER, pitch=(0.2, 0.25), shape=(216, 256))
    views = moved(helix(DEGREES[::3], scanner=scanner), stray * WANDERING[::3])
    frames = Stack(np.zeros((len(views), *views.shape), np.float32))
    method = method_for(views, {"shape": (8, 40, 44), "voxel_size": 0.125})
    tomogram(method_for(helix(), VOLUME), rod(helix()))  # loads the kernels
    tracemalloc.start()
    try:
        reconstruct_small(method, Stream(frames, Correction(), method.sampling, CPU, 4))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak <= MemoryModel(method, Overheads(views.shape, 4)).total_in_memory(4) <= 2 * peak
