"""The warnings that are worth stopping a scan for: a dead beam, and a wrong geometry."""

import logging
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gbc_cli.analysis.geometry_check import judge_geometry
from gbc_cli.backends.base import Backend
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.calibration.survey import read_bands
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.scan.base import Scan
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.system.warning_log import silence_log

log = logging.getLogger(__name__)

DARK_FRAMES = 3  # in a row, before the beam counts as dead
_DIM, _UNLIT = 0.05, 0.002  # transmission: as a share of what it has been, and at all
_REMEMBERED = 20  # views, of which the dimmest says what the beam has been
_FEWEST_VIEWS = 100  # in which conjugate rays are looked for
# Shares of a scan, or of a circle's first turn, whose conjugate rays lie half a turn apart.
_SHARES, _SHARES_OF_A_TURN = (0.1, 0.25, 0.5), (0.6, 0.8)


def warn_of_dead_beam(frame: int) -> None:
    log.warning(
        "there has been no beam since frame %d: check the source and the shutter, and stop the "
        "scan if it does not come back",
        frame,
    )


class BeamAlarm:
    """A watch on the brightest part of each view's middle rows."""

    def __init__(self, scan: Scan, calibration: Calibration) -> None:
        self.scan, self.field = scan, calibration.correction.flat_field
        self._levels: list[float] = []  # of the latest views that were lit
        self._run: list[int] = []  # the views since then
        self.dark = np.zeros(len(scan.views), bool)

    def look_at(self, views: np.ndarray) -> None:
        """Take views in the order of their arrival, and warn once of each run of dark ones."""
        frames, pool = self.scan.frames, ReaderPool(1)
        middle = frames.shape[1] // 2
        band = slice(max(middle - 2, 0), min(middle + 2, frames.shape[1]))
        for view in views.tolist():
            ((image,),) = read_bands(frames, self.field, range(view, view + 1), [band], pool)
            light = np.nan_to_num(image if self.field else np.exp(-image.clip(-10, 50)), nan=0)
            if self.field and np.isnan(image).mean() > 0.5:
                continue  # saturated
            level = float(np.sort(light.mean(axis=0))[-1 - light.shape[1] // 20])
            unlit = _UNLIT if self.field else 0  # line integrals may be in any unit
            self.dark[view] = level < max(_DIM * min(self._levels, default=0), unlit)
            if not self.dark[view]:
                self._levels, self._run = [*self._levels[-_REMEMBERED:], level], []
                continue
            self._run.append(view)
            if len(self._run) == DARK_FRAMES:
                warn_of_dead_beam(self.scan.numbers[self._run[0]])


class GeometryAlarm:
    """The check of the geometry that a plain run makes, a few times while the scan is young."""

    def __init__(
        self, scan: Scan, calibration: Calibration, backend: Backend, voxel: float
    ) -> None:
        self.scan, self.calibration, self.backend, self.voxel = scan, calibration, backend, voxel
        count = len(scan.views)
        if scan.trajectory in (TrajectoryKind.CIRCLE, TrajectoryKind.STACKED_CIRCLES):
            x, y, _ = scan.views.source.T
            turned = np.abs(np.unwrap(np.arctan2(y, x)) - math.atan2(y[0], x[0])) / math.tau
            due = [int(np.argmax(np.append(turned > share, True))) for share in _SHARES_OF_A_TURN]
        else:
            due = [max(int(share * count), _FEWEST_VIEWS) for share in _SHARES]
        self._due = [views for views in due if views < 0.9 * count]

    def check_if_due(self, lit: np.ndarray) -> None:
        """Judge the views that a mask marks, if there are enough new ones. It warns only once."""
        count = np.count_nonzero(lit)
        if not self._due or count < self._due[0]:
            return
        self._due = [views for views in self._due if views > count]
        so_far = replace(self.calibration, usable=lit)
        with suppress(InputError):  # these views may be too few to tell
            with silence_log():
                verdict = judge_geometry(self.scan, so_far, self.backend, self.voxel)
            verdict.warn()
            if verdict.faults or verdict.unexplained:
                self._due = []
