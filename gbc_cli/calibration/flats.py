"""Averaging flats and darks, and finding the pixels that they show to be bad."""

import numpy as np

from gbc_cli.io.frames import Frames

OUTLIER_SIGMAS = 6.0


def read_rows(frames: Frames, index: int, rows: slice = slice(None)) -> np.ndarray:
    """Read some rows of a frame into a new array of float32."""
    start, stop, _ = rows.indices(frames.shape[1])
    image = np.empty((stop - start, frames.shape[2]), np.float32)
    frames.read(index, slice(start, stop), image)
    return image


def average_frames(frames: Frames) -> np.ndarray:
    """Average a stack into one image, leaving out zingers and values that are not finite.

    A pixel with no value left is NaN. Each frame is compared with the median of at most five, so
    memory does not grow with the stack.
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
            limit = OUTLIER_SIGMAS * max(_robust_deviation(excess), one_count)
            keep = np.isfinite(frame) & ~(np.abs(excess) > limit)
            np.add(total, frame, out=total, where=keep)
            kept += keep
        return (total / kept).astype(np.float32)


def find_bad_pixels(dark: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Mark the dead and hot pixels. All three arrays are (rows, columns); `flat` is less the dark.

    To be bad, a pixel must differ from those around it both grossly and by more than noise.
    """
    dark, flat = np.nan_to_num(dark, posinf=0, neginf=0), np.nan_to_num(flat, posinf=0, neginf=0)
    expected = _local_median(flat)
    response, leak = flat - expected, dark - _local_median(dark)
    unlit = flat <= 0.01 * np.median(flat)  # this finds clusters too
    erratic = np.abs(response) > np.maximum(
        0.6 * expected, OUTLIER_SIGMAS * _robust_deviation(response)
    )
    hot = leak > np.maximum(0.25 * expected, OUTLIER_SIGMAS * _robust_deviation(leak))
    return unlit | erratic | hot


def _robust_deviation(differences: np.ndarray) -> float:
    """A robust standard deviation. It uses a high quantile, as many differences are exactly 0."""
    sample = differences.ravel()[:: differences.size // 20_000 | 1]
    sample = np.abs(sample[np.isfinite(sample)])
    return float(np.quantile(sample, 0.9)) / 1.645 if sample.size else 0.0


def _local_median(image: np.ndarray) -> np.ndarray:
    """The image after a median filter of three pixels along each axis in turn."""
    for _ in range(2):
        padded = np.pad(image, ((1, 1), (0, 0)), mode="reflect")
        above, below = padded[:-2], padded[2:]
        image = np.clip(image, np.minimum(above, below), np.maximum(above, below)).T
    return image
