"""The ramp filter along the rows, as a stage of the stream."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.redundancy import Redundancy
from gbc_cli.methods.filters import filter_gain
from gbc_cli.methods.stages import Batch


class RampFilter:
    """The stage that weights each ray by its redundancy, and then ramp-filters each row.

    A filtered row goes on past the measured one, and an offset detector depends on that. So the
    result has columns on the same lattice that go as far as the tangent `reach` on both sides.
    """

    def __init__(
        self,
        measured: IdealDetector,
        turns: Sequence[Redundancy],
        reach: float,
        filter_name: str,
        averaged: float,
    ) -> None:
        (rows, columns), (row, column) = measured.shape, measured.principal
        pitch = measured.pitch[1]
        first, last = math.floor(column - reach / pitch), math.ceil(column + reach / pitch)
        self.detector = replace(
            measured, shape=(rows, last - first + 1), principal=(row, column - first)
        )
        self.taps = make_ramp_taps(
            np.arange(first - columns + 1, last + 1), pitch, filter_name, averaged
        )
        self.turns, self._angles = turns, turns[0].circle.angles
        self._right = measured.tangents()[1].ravel()

    def apply(self, backend: Backend, batch: Batch, out: Array) -> Batch:
        angles, pitch = self._angles[batch.numbers], self.detector.pitch[1]
        weights = np.zeros((len(angles), len(self._right)))
        for turn in self.turns:
            own = turn.intervals[batch.numbers] > 0
            weights[own] = turn.weights(angles[own], self._right, pitch)
        backend.convolve_rows(batch.images, weights, self.taps, batch.rows, out)
        return replace(batch, images=out)


def make_ramp_taps(
    offsets: np.ndarray, pitch: float, filter_name: str, averaged: float = 1
) -> np.ndarray:
    """The ramp's kernel: what a pixel adds to those that are these numbers of columns away.

    The ramp is sampled in space. Sampled in frequency, it would take the mean out of each padded
    row, and so lower the whole tomogram. With `averaged`, it treats the row as if its pixels were
    that many times as wide.
    """
    size = 8 << int(np.abs(offsets).max()).bit_length()  # so long that the filter does not wrap
    distance = np.minimum(np.arange(size), size - np.arange(size))
    taps = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    taps[0] = 1 / 4
    frequencies = averaged * np.fft.rfftfreq(size)
    gain = filter_gain(filter_name, 2 * frequencies) * (np.sinc(frequencies) if averaged > 1 else 1)
    return np.fft.irfft(np.fft.rfft(taps) * gain)[offsets] / pitch
