"""A sample with a bead that jumps twice, on trajectories that can be cut into three."""

import numpy as np

import gbc_cli
from scripts.benchmarks.time_windows import bead_scan, plan_sweeps, sample_with_bead
from tests.scans import Experiment

KEY = "reconstruction.time_windows"


class BeadScan(Experiment):
    """`third` is the number of views for which the bead stays in each place."""

    def __init__(self, folder, kind, third, size=24):
        config = bead_scan(kind, size, 3 * third)
        super().__init__(folder, plan_sweeps(folder, config) if kind == "sweeps" else config)
        self.third, self.thirds = third, {KEY: {"views": third}}

    def run(self, changes=None, **flags):
        """Reconstruct the thirds, unless the changes say otherwise."""
        config = self.config({"output.preview": False} | self.thirds | (changes or {}))
        return gbc_cli.reconstruct(config, **(flags or {"overwrite": True}))

    def alone(self, start, stop, changes=None):
        views = {"projections.views": {"start": start, "stop": stop}, "output.path": "alone.h5"}
        return self.reconstruct(views | (changes or {}))

    def truth_of_third(self, third):
        return self.truth({"simulation.phantom": sample_with_bead(third)})


def load(path):
    with gbc_cli.open_tomogram(path) as tomogram:
        return np.asarray(tomogram)
