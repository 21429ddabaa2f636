"""The choices of `reconstruction.filter`, which trade sharpness for less noise."""

from collections.abc import Callable

import numpy as np

_GAINS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp_logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def filter_gain(name: str, frequencies: np.ndarray) -> np.ndarray:
    """A filter's gain at frequencies in units of the Nyquist one, beyond which it stays level.

    It is 1 at frequency 0, so that no filter changes the level of a tomogram.
    """
    return _GAINS[name](np.minimum(np.abs(frequencies), 1.0))
