"""A look at the whole detector in a few views, for faults that miss the survey's middle rows."""

from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.correction import LARGEST_LINE_INTEGRAL, FlatField
from gbc_cli.calibration.flats import read_rows
from gbc_cli.io.frames import Frames
from gbc_cli.scan.readers import ReaderPool

_VIEWS, _LINES = 16, 48
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class SpotCheck:
    """Evenly spaced *lines* of pixels that cross the rotation axis, from a few views.

    The lines are rows, or columns if the axis lies `sideways`.
    """

    sideways: bool
    views: np.ndarray  # (views,): their positions in the scan
    lines: np.ndarray  # (lines,): their numbers in a frame, from the first to the last
    stored: np.ndarray  # (views, lines, pixels), as in the file

    def pick(self, image: np.ndarray) -> np.ndarray:
        """Take the same lines from any image of the detector: (lines, pixels)."""
        return (image.T if self.sideways else image)[self.lines]

    def open_beam(self, field: FlatField) -> np.ndarray:
        """The counts that air would give, less the dark: (views, lines, pixels)."""
        flats = [[self.pick(flat) for flat in field.flats_around(view)] for view in self.views]
        return np.einsum("vf,vflp->vlp", field.blend[self.views], flats)

    def line_integrals(self, field: FlatField | None) -> np.ndarray:
        """The lines as line integrals, (views, lines, pixels), with NaN for a bad pixel."""
        values = self.stored
        with np.errstate(all="ignore"):
            if field is not None:
                transmission = (values - self.pick(field.dark)) / self.open_beam(field)
                values = -np.log(np.maximum(transmission, field.min_transmission))
            return np.where(np.abs(values) <= LARGEST_LINE_INTEGRAL, values, np.nan)


def read_spot_check(frames: Frames, sideways: bool, pool: ReaderPool) -> SpotCheck:
    """Read the lines. The views are spaced unevenly, so that no trajectory repeats their angle."""
    count, length = frames.shape[0], frames.shape[2 if sideways else 1]
    steps = np.arange(_VIEWS)
    views = np.unique(((steps + steps * _GOLDEN_RATIO % 1) * count / _VIEWS).astype(int))
    lines = np.unique(np.linspace(0, length - 1, _LINES).round().astype(int))

    def read(view: int) -> np.ndarray:
        frame = read_rows(frames, view)
        return (frame.T if sideways else frame)[lines]

    return SpotCheck(sideways, views, lines, np.array(pool.map(read, views.tolist())))
