"""The ramp filter along a row."""

import numpy as np

from gbc_cli.methods.filters import filter_window


def ramp_taps(offsets: np.ndarray, pitch: float, window: str, averaged: float = 1) -> np.ndarray:
    """What a pixel adds to those that are these numbers of columns away.

    The ramp is sampled in space. Sampled in frequency, it would take the mean out of each padded
    row, and so lower the whole tomogram. With `averaged`, it treats the row as if its pixels were
    that many times as wide.
    """
    size = 8 << int(np.abs(offsets).max()).bit_length()  # so long that the window does not wrap
    distance = np.minimum(np.arange(size), size - np.arange(size))
    taps = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    taps[0] = 1 / 4
    frequencies = averaged * np.fft.rfftfreq(size)
    gain = filter_window(window, 2 * frequencies) * (np.sinc(frequencies) if averaged > 1 else 1)
    return np.fft.irfft(np.fft.rfft(taps) * gain)[offsets] / pitch
