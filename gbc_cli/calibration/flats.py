"""Averaging flats and darks, and finding the pixels that they show to be bad."""

import numpy as np

from gbc_cli.io.frames import Frames

OUTLIER_SIGMAS = 6.0


def read_rows(frames: Frames, index: int, rows: slice = slice(None)) -> np.ndarray:
    """In float32."""
    start, stop, _ = rows.indices(frames.shape[1])
    image = np.empty((stop - start, frames.shape[2]), np.float32)
    frames.read(index, slice(start, stop), image)
    return image


def average(frames: Frames) -> np.ndarray:
    """The mean frame without outliers and non-finite values; NaN where nothing is left.

    Each frame is compared with the median of at most five, so memory does not grow with them.
    """
    picks = np.linspace(0, frames.shape[0] - 1, min(frames.shape[0], 5)).astype(int)
    typical = np.stack([read_rows(frames, int(index)) for index in picks])
    typical.sort(axis=0)
    middle = np.maximum(np.isfinite(typical).sum(axis=0, keepdims=True) - 1, 0) // 2
    typical = np.take_along_axis(typical, middle, axis=0)[0]

    one_count = 1.0 if frames.dtype.kind in "iu" else 0.0
    total, kept = np.zeros(typical.shape), np.zeros(typical.shape, np.int32)
    with np.errstate(invalid="ignore"):
        for index in range(frames.shape[0]):
            frame = read_rows(frames, index)
            excess = frame - typical
            limit = OUTLIER_SIGMAS * max(_spread(excess), one_count)
            keep = np.isfinite(frame) & ~(np.abs(excess) > limit)
            np.add(total, frame, out=total, where=keep)
            kept += keep
        return (total / kept).astype(np.float32)


def bad_pixels(dark: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Where a pixel is dead or hot. `flat` is less the dark.

    To be bad, a pixel must differ from those around it both grossly and by more than noise.
    """
    dark, flat = np.nan_to_num(dark, posinf=0, neginf=0), np.nan_to_num(flat, posinf=0, neginf=0)
    expected = _local_median(flat)
    response, leak = flat - expected, dark - _local_median(dark)
    unlit = flat <= 0.01 * np.median(flat)  # this finds clusters too
    erratic = np.abs(response) > np.maximum(0.6 * expected, OUTLIER_SIGMAS * _spread(response))
    hot = leak > np.maximum(0.25 * expected, OUTLIER_SIGMAS * _spread(leak))
    return unlit | erratic | hot


def _spread(differences: np.ndarray) -> float:
    """Their standard deviation if normal, from a high quantile since many are exactly zero."""
    sample = differences.ravel()[:: differences.size // 20_000 | 1]
    sample = np.abs(sample[np.isfinite(sample)])
    return float(np.quantile(sample, 0.9)) / 1.645 if sample.size else 0.0


def _local_median(image: np.ndarray) -> np.ndarray:
    """The median of three along each axis in turn."""
    for _ in range(2):
        padded = np.pad(image, ((1, 1), (0, 0)), mode="reflect")
        above, below = padded[:-2], padded[2:]
        image = np.clip(image, np.minimum(above, below), np.maximum(above, below)).T
    return image
