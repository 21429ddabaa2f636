"""Small simulated scans, run through the pipelines as a user would run them."""

import copy

import h5py
import numpy as np

from gbc_cli.commands.phantom import open_phantom
from gbc_cli.commands.reconstruct import reconstruct
from gbc_cli.commands.simulate import simulate
from gbc_cli.config.loading import config_from_dict
from gbc_cli.geometry.grid import Grid
from scripts.benchmarks.harness import paper_geometry

__all__ = ["Experiment", "paper_geometry"]


class Experiment:
    """A config in a folder. Changes are given as {"dotted.key": value}."""

    def __init__(self, folder, mapping):
        self.folder, self.mapping = folder, mapping

    def config(self, changes=None):
        mapping = copy.deepcopy(self.mapping)
        for dotted, value in (changes or {}).items():
            *sections, key = dotted.split(".")
            section = mapping
            for name in sections:
                section = section.setdefault(name, {})
            section[key] = value
        return config_from_dict(mapping, self.folder)

    def simulate(self, changes=None):
        simulate(self.config(changes), overwrite=True)
        return self

    def reconstruct(self, changes=None):
        config = self.config({"output.preview": False, **(changes or {})})
        reconstruct(config, overwrite=True)
        with h5py.File(config.output.path) as file:
            return file["entry/data/data"][...]

    def truth(self, changes=None):
        """The phantom on the configured volume."""
        config = self.config(changes)
        volume = config.volume
        grid = Grid.centred(volume.shape, volume.voxel_size, volume.centre or (0, 0, 0))
        return open_phantom(config).voxelised(grid)

    def err_1(self, changes=None):
        return float(np.abs(self.reconstruct(changes) - self.truth(changes)).mean())
