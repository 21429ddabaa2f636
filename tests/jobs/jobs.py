"""A long core in a wide cone, so that many views miss each slab, and ways to run it."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import gbc_cli
from scripts.benchmarks.harness import write_config
from tests.scans import Experiment

ROOT = Path(__file__).parents[2]
LOCAL = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}  # keeps MPI on this machine
DEPTH, VIEWS = 120, 460
CORE = {
    "projections": {"path": "scan.h5", "values": "line_integrals"},
    "geometry": {
        "source_to_axis": 100,
        "source_to_detector": 243,
        "detector": {"pixel_size": [6, 5.4], "shape": [76, 88], "roll": 0.5},
        "trajectory": {"kind": "low_discrepancy", "views": VIEWS, "height": 680},
    },
    "simulation": {
        "phantom": {
            "ellipsoids": [
                {"centre": [5, 2, -3], "semi_axes": [200, 48, 55], "value": 0.01},
                {"centre": [-60, 15, 10], "semi_axes": [90, 12, 20], "angle": 30, "value": 0.01},
                {"centre": [110, -10, -15], "semi_axes": [25, 14, 10], "value": -0.006},
            ]
        }
    },
    "volume": {"shape": [DEPTH, 36, 40], "voxel_size": 3.3},
    "output": {"path": "tomogram.h5", "preview": False},
    "compute": {"device": "cpu"},
}


def mpiexec_program():
    """That of the mpich wheel, which the test-mpi extra installs."""
    program = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if not program or not importlib.util.find_spec("mpi4py"):
        stop = pytest.fail if os.environ.get("GBC_REQUIRE_ALL_TESTS") else pytest.skip
        stop("MPI is absent: pip install '.[test-mpi]'")
    return program


def launch(ranks, command):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    launcher = [mpiexec_program(), "-launcher", "fork", "-iface", loopback, "-n", str(ranks)]
    return _start([*launcher, *command], os.environ | LOCAL)


def _start(command, environment):
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600
    )


def assert_matches(found, whole):
    """To a mean of 0.1 % of the peak, with no step from any slice to the next."""
    difference = (found - whole) / whole.max()
    assert np.abs(difference).mean() < 1e-3
    assert np.abs(np.diff(difference.mean(axis=(1, 2)))).max() < 1e-3
    assert np.abs(difference).mean(axis=(1, 2)).max() < 2e-3


class Job(Experiment):
    """A private copy of the scan."""

    def __init__(self, folder, scan, whole):
        super().__init__(folder, CORE)
        self.whole, self.file = whole, write_config(folder, CORE)
        self.scan = Path(shutil.copy(scan, folder))
        self.output, self.journal = folder / "tomogram.h5", folder / "tomogram.h5.resume"

    def run(self, changes=None, **flags):
        """In this process. Returns the summary."""
        return dict(gbc_cli.reconstruct(self.config(changes), **flags).summary())

    def command(self, *arguments, mishaps=()):
        """See mishaps.py."""
        program = [sys.executable, "-m", "tests.jobs.mishaps", *mishaps, "--"]
        return [*program, "reconstruct", str(self.file), *arguments]

    def start(self, *arguments, mishaps=(), environment=None):
        return _start(self.command(*arguments, mishaps=mishaps), environment)

    def kept(self, kind=""):
        return sorted(self.journal.glob(f"{kind}*.part"))

    def result(self):
        with h5py.File(self.output) as file:
            return file["entry/data/data"][...]

    def assert_complete(self):
        assert_matches(self.result(), self.whole)
        left = {path.name for path in self.folder.iterdir()}
        assert left == {"config.yaml", "scan.h5", "tomogram.h5"}
