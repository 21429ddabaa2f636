"""What is asked of a method: the scan's geometry, the volume and the settings."""

from dataclasses import dataclass

import numpy as np

from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views

_FEWEST_PIXELS = 32  # along a side of the detector, after averaging


@dataclass(frozen=True, eq=False)
class Request:
    """Everything from which a method is set up. It holds no pixels."""

    views: Views
    trajectory: TrajectoryKind
    volume: Volume = Volume()  # noqa: RUF009  (sections are frozen)
    settings: Reconstruction = Reconstruction()  # noqa: RUF009
    binning: int = 1  # the least by which the frames are binned
    usable: np.ndarray | None = None  # (views,), bool; None if all are
    sample_diameter: float | None = None  # in mm, of a core that may be wider than the cone
    centred_window: bool = False  # GBC is to use only the overlap of a half-fan detector
    measured_radius: float | None = None  # of the real field of view, if the detector is virtual

    @property
    def usable_mask(self) -> np.ndarray:
        """(views,), bool: which views count."""
        return np.ones(len(self.views), bool) if self.usable is None else self.usable

    def voxel_size(self, pixel_on_axis: np.ndarray) -> float:
        """The voxel size in mm, given a stored pixel's height and width as seen on the axis."""
        return self.volume.voxel_size or self.binning * float(pixel_on_axis.min())

    def make_grid(self, support: Support, pixel_on_axis: np.ndarray) -> Grid:
        """The output's grid, which covers the support unless the volume says otherwise."""
        voxel = self.voxel_size(pixel_on_axis)
        whole, stated = np.ceil(support.extent / voxel - 1e-6), self.volume.shape or (None,) * 3
        shape = [side or default for side, default in zip(stated, whole, strict=True)]
        return Grid.centred(shape, voxel, self.volume.centre or support.centre)

    def choose_binning(self, pixel_on_axis: np.ndarray) -> np.ndarray:
        """(2,): the stored rows and columns to average, so that coarse voxels get all the dose."""
        if not self.settings.average_pixels:
            return np.full(2, self.binning)
        per_voxel = self.voxel_size(pixel_on_axis) / pixel_on_axis + 1e-6
        most = np.divide(self.views.shape, _FEWEST_PIXELS)
        return np.maximum(np.minimum(per_voxel, most).astype(int), self.binning)


def volume_of(grid: Grid) -> Volume:
    """The `volume` section that describes a grid."""
    return Volume(shape=grid.shape, voxel_size=grid.spacing[0], centre=grid.centre.tolist())
