"""The kernels as other processors get them, and their cache. Each needs a process of its own."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gbc_cli
from gbc_cli.backends.cpu import simd
from scripts.benchmarks.harness import PROCESSORS

ROOT = Path(__file__).parents[2]


def python(*arguments, folder=ROOT, **environment):
    run = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86 targets")
@pytest.mark.parametrize(("processor", "lanes"), [("avx2", 8), ("no-avx", 4)])
def test_narrower_vectors_match_the_reference(processor, lanes):
    if lanes >= simd.LANES:
        pytest.skip("these are no narrower than the processor's own, which the other tests run")
    run_tests = (
        "import sys, pytest; from gbc_cli.backends.cpu import simd;"
        f"assert simd.LANES == {lanes}, simd.LANES; sys.exit(pytest.main())"
    )
    tests = ["tests/backends/test_cpu.py", "tests/backends/test_project.py"]
    options = ["-q", "-p", "no:cacheprovider"]
    assert " passed" in python("-c", run_tests, *options, *tests, **PROCESSORS[processor])


def test_kernels_are_cached_outside_the_installation(tmp_path):
    installed = tmp_path / "site" / "gbc_cli"
    source = Path(gbc_cli.__file__).parent
    shutil.copytree(source, installed, ignore=shutil.ignore_patterns("__pycache__"))
    before = sorted(installed.rglob("*"))
    count_hits = (
        "import numpy as np; from gbc_cli.backends.cpu.rectify import transpose;"
        "transpose(np.ones((2, 3), 'f4'), None, np.ones((3, 2), 'f4'));"
        "print(sum(transpose.stats.cache_hits.values()))"
    )
    where = {"folder": installed.parent, "GBC_CACHE_DIR": str(tmp_path / "cache")}
    assert [int(python("-B", "-c", count_hits, **where)) for _ in range(2)] == [0, 1]
    assert sorted(installed.rglob("*")) == before
