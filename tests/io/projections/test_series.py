from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from gbc_cli.errors import InputError
from gbc_cli.io.projections.series import choose_series, sort_series

FOLDER = Path("/scans/run 7")
N = range(40)
ANGLES = np.arange(40) * 137.508 % 360


def ordered(names, by=()):
    files = [FOLDER / f"{name}.tif" for name in names]
    shuffled = [files[index] for index in np.random.default_rng(0).permutation(len(files))]
    found, order = sort_series(FOLDER, choose_series(FOLDER, shuffled), by)
    assert found == files
    return order


@pytest.mark.parametrize(
    "names",
    [
        [f"p{n}" for n in N],
        [f"scan-{n:04}" for n in N],
        [f"core2.{n}" for n in N],
        [f"core_80kV_2.5um_{5 * n}" for n in N],
        [f"core_{a:08.3f}deg_{n:04}" for n, a in enumerate(ANGLES)],
        [f"{n + 1}_a{a - 180:g}_z{np.sin(n):.2f}" for n, a in enumerate(ANGLES)],
        [f"a{a:.0f}_i{n}" for n, a in enumerate(ANGLES)],
        [f"exp{1000 + n % 3}ms_{n}" for n in N],
        [f"view_{0.25 * n - 3:g}" for n in N],
        [f"view_{n / 3:.2f}" for n in N],
        [f"turn{n // 20}_view{n % 20}" for n in N],
        [f"turn{n // 20}/view{n % 20}" for n in N],
        [f"{n // 12}.{n % 12 + 1}" for n in N],
        [f"2024-03-14_{t // 3600}-{t // 60 % 60}-{t % 60}" for t in range(35900, 36400, 7)],
        [f"20240314_09{t // 60:02}{t % 60:02}" for t in range(0, 200, 3)],
        [f"14-03-2024_{t // 3600}-{t // 60 % 60}-{t % 60}" for t in range(35900, 36400, 7)],
    ],
    ids=lambda names: names[11],
)
def test_the_order_of_names(names):
    order = ordered(names)
    assert (order.gap, order.ambiguity) == (None, None)


@pytest.mark.parametrize(
    ("names", "missing"),
    [
        ([f"core_{a:.1f}deg_{n:03}" for n, a in enumerate(ANGLES)], "017"),
        ([f"2_scan_{n + 2}" for n in N], "2_scan_19.tif"),
        ([f"view_{n / 4:.2f}" for n in N], "after view_4.00.tif"),
        ([f"view{n // 2}_{n % 2}" for n in N], "next to view8_0.tif"),
        ([f"{n}/frame" for n in N], "number 17"),
    ],
)
def test_a_gap_is_named(names, missing):
    assert missing in ordered(names[:17] + names[18:]).gap


@pytest.mark.parametrize(
    "names",
    [
        [f"a{7 * n % 40}_i{n}" for n in N],
        [f"a{a:.1f}_z{0.3 * n:.1f}" for n, a in enumerate(ANGLES)],
    ],
)
def test_two_orders_need_a_choice(names):
    with pytest.raises(InputError, match=r"order_by: \[1(, 2)?\] or \[2\]"):
        ordered(names)
    assert ordered(names, [2]).gap is None
    with pytest.raises(InputError, match="only 2 numbers"):
        ordered(names, [3])


def test_a_short_count_after_a_long_one_is_doubted():
    assert "[1, 2] or [2, 1]" in ordered([f"view{n // 2}_turn{n % 2}" for n in N]).ambiguity
    assert ordered([f"view{n % 20}_turn{n // 20}" for n in N], [2, 1]).ambiguity is None


def test_a_number_that_occurs_twice():
    with pytest.raises(InputError, match="same number"):
        ordered(["p1", "p2", "p02", "p3"])


def stamped(pattern):
    start = datetime(2024, 3, 31, 23, 58)
    return [f"{start + timedelta(seconds=7 * n):{pattern}}" for n in N]


@pytest.mark.parametrize(
    "pattern", ["a%H-%M-%S", "a_%H%M%S", "%d-%m-%Y_%H-%M-%S", "%d_%m_%Y_%H%M%S"]
)
def test_a_clock_that_comes_round_gives_no_order(pattern):
    with pytest.raises(InputError, match="midnight"):
        ordered(stamped(pattern))


def test_a_date_settles_midnight():
    assert ordered(stamped("%Y%m%d%H%M%S")).gap is None
    assert ordered(stamped("%d-%m-%Y_%H-%M-%S"), [3, 2, 1, 4, 5, 6]).gap is None
