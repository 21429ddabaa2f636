"""The helix that some sources follow, found from their positions in any order."""

import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.geometry.round import LARGEST_SCATTER, fit_round

# With fewer views a turn, evenly spread sources would pass for a helix: a short low-discrepancy
# sequence lies on one with nine.
FEWEST_A_TURN = 12
_MOST_TURNS = 4096
_LARGEST_STRAY = 0.04  # the r.m.s. height of the sources above the helix, as a share of its pitch


@dataclass(frozen=True, eq=False)
class Helix:
    """Sources at (x + R sin a, y − R cos a, z + rise × a). Lengths are in mm."""

    centre: tuple[float, float, float]  # z, y, x
    radius: float
    rise: float  # for each radian; negative on a left-handed helix
    angles: np.ndarray  # a of each source, counted on through every turn

    @property
    def pitch(self) -> float:
        """The height between one turn and the next."""
        return math.tau * abs(self.rise)


def find_helix(sources: np.ndarray) -> Helix | None:
    """Fit a helix about an upright axis to (views, 3) sources. None if they follow none."""
    (x, y), radius, scatter = fit_round(sources[:, :2])
    heights = sources[:, 2]
    if len(sources) < FEWEST_A_TURN or not scatter < LARGEST_SCATTER or not np.ptp(heights):
        return None
    wrapped = np.arctan2(sources[:, 0] - x, y - sources[:, 1])
    expected = _find_twist(wrapped, heights) * heights
    expected += np.angle(np.exp(1j * (wrapped - expected)).sum())
    angles = wrapped + math.tau * np.rint((expected - wrapped) / math.tau)

    if len(angles) < FEWEST_A_TURN * np.ptp(angles) / math.tau:
        return None
    rise = float(np.cov(angles, heights)[0, 1] / angles.var(ddof=1))
    levels = heights - rise * angles
    if not levels.std() < _LARGEST_STRAY * min(math.tau * abs(rise), np.ptp(heights)):
        return None
    return Helix((float(levels.mean()), y, x), radius, rise, angles)


def _find_twist(angles: np.ndarray, heights: np.ndarray) -> float:
    """The radians for each mm of height at which exp(i × angle) has the peak of its spectrum."""
    most_turns = min(len(angles) // FEWEST_A_TURN + 1, _MOST_TURNS)
    bins = 16 << most_turns.bit_length()
    step = np.ptp(heights) / bins
    index = np.rint((heights - heights.min()) / step).astype(int)
    signal = np.bincount(index, np.cos(angles)) + 1j * np.bincount(index, np.sin(angles))
    spectrum = np.abs(np.fft.fft(signal, 4 * bins))  # at every quarter of a turn over the scan
    turns = np.fft.fftfreq(4 * bins, 1 / bins)
    best = np.where(np.abs(turns) <= most_turns, spectrum, 0).argmax()
    return float(math.tau * turns[best] / np.ptp(heights))
