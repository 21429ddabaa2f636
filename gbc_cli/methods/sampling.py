"""How a method wants its frames: on an ideal detector, binned to suit the voxels, and weighted."""

from dataclasses import dataclass

import numpy as np

from gbc_cli.config.reconstruction import Volume
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.geometry.support import Support

_FEWEST_PIXELS = 32  # along a side, after averaging


@dataclass(frozen=True, eq=False)
class Sampling:
    views: IdealViews  # one for each frame; those that are not usable have no area
    detector: IdealDetector
    rectification: Rectification
    weights: np.ndarray  # float32, of each ideal pixel

    @property
    def usable(self) -> np.ndarray:
        """The numbers of the views that count."""
        return np.flatnonzero(self.views.area)

    def rows_reaching(self, box: Grid) -> np.ndarray:
        return self.views.rows_reaching(box, self.detector)

    def having(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of the usable views that have any of these rows."""
        return np.flatnonzero((rows[:, 0] < rows[:, 1]) & (self.views.area > 0))


def output_grid(volume: Volume, support: Support, pixel_on_axis: float) -> Grid:
    voxel = volume.voxel_size or pixel_on_axis
    shape = volume.shape or np.ceil(support.extent / voxel - 1e-6)
    return Grid.centred(shape, voxel, volume.centre or support.centre)


def averaging(voxel: float, pixel_on_axis: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The rows and columns to bin, so that coarse voxels get the whole dose. At least 0."""
    return np.minimum(voxel / pixel_on_axis + 1e-6, np.divide(shape, _FEWEST_PIXELS)).astype(int)
