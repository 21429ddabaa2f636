"""A quick look at every frame, through a thin band of its rows."""

from dataclasses import dataclass

import numpy as np

from gbc_cli.backends.correction import LARGEST_LINE_INTEGRAL, FlatField
from gbc_cli.io.frames import Frames
from gbc_cli.progress import progress

BATCH_PIXELS = 1 << 19
BAND_ROWS = 4
DRIFT_BAND_ROWS = 64  # the noise of the air's level goes into every pixel of the view


@dataclass(frozen=True, eq=False)
class Survey:
    """For each view, in transmission or, without a flat field, in line integrals."""

    valid: np.ndarray  # the share of the band that is neither NaN nor saturated
    mean: np.ndarray  # of the band
    # These are (views, 2): medians at the two sides that are parallel to the rotation axis.
    edge: np.ndarray  # the outermost pixels
    margin: np.ndarray  # the outer fiftieth of the width
    inside: np.ndarray  # the pixels just within the margin


def survey(frames: Frames, field: FlatField | None, sideways: bool, band_rows: int) -> Survey:
    """`sideways` says that the rotation axis runs along the rows of the image."""
    count, rows, columns = frames.shape
    across = rows if sideways else columns
    depth = min(max(across // 50, 2) + 1, across)  # the margin, and one more
    bands = [_middle(rows, band_rows)]
    if sideways:
        bands += [slice(0, depth), slice(rows - depth, rows)]
    batch = max(BATCH_PIXELS // (columns * sum(band.stop - band.start for band in bands)), 1)

    found = []
    with progress("surveying", count) as advance:
        for first in range(0, count, batch):
            views = range(first, min(first + batch, count))
            band, *ends = (normalised(frames, field, views, band) for band in bands)
            if sideways:
                along = _middle(columns, band_rows)
                low, high = (end[..., along].swapaxes(1, 2) for end in ends)
            else:
                low, high = band[..., :depth], band[..., -depth:]
            sides = np.stack([low, high[..., ::-1]], axis=1)  # the last axis runs inwards
            strips = sides[..., :1], sides[..., : max(depth - 1, 1)], sides[..., -1:]
            found.append((*valid_mean(band.reshape(len(views), -1)), *map(_median, strips)))
            advance(len(views))
    return Survey(*map(np.concatenate, zip(*found, strict=True)))


def sample_rows(frames: Frames, sideways: bool) -> np.ndarray:
    """Stored values along lines that cross the rotation axis, from views all through the scan."""
    count, rows, columns = frames.shape
    picks = np.linspace(0, count - 1, min(count, 12 if sideways else 48)).astype(int)
    band = slice(0, rows) if sideways else _middle(rows, BAND_ROWS)
    image = np.empty((band.stop - band.start, columns), np.float32)
    lines = []
    for index in picks:
        frames.read(int(index), band, image)
        lines.append((image[:, _middle(columns, BAND_ROWS)].T if sideways else image).copy())
    return np.concatenate(lines)


def normalised(frames: Frames, field: FlatField | None, views: range, rows: slice) -> np.ndarray:
    """Those rows of those views as transmission or line integrals; NaN where they say nothing."""
    values = np.empty((len(views), rows.stop - rows.start, frames.shape[2]), np.float32)
    for view, image in zip(views, values, strict=True):
        frames.read(view, rows, image)
    with np.errstate(all="ignore"):
        if field is not None:
            dark, (first, second) = field.dark[rows], field.flats[:, rows]
            weights = field.blend[views.start : views.stop, :, None, None]
            # Where the open beam saturates too, a saturated pixel is only air.
            values[(values >= field.saturation) & (dark + first < 0.99 * field.saturation)] = np.nan
            values -= dark
            values /= weights[:, 0] * first + weights[:, 1] * second
        values[np.abs(values) > LARGEST_LINE_INTEGRAL] = np.nan
    return values


def valid_mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the share that is not NaN, and its mean or else 0."""
    valid, total = np.full(len(values), values.shape[1]), values.sum(axis=1)
    spoilt = np.isnan(total)
    valid[spoilt] -= np.isnan(values[spoilt]).sum(axis=1)
    total[spoilt] = np.nansum(values[spoilt], axis=1)
    return valid / values.shape[1], total / np.maximum(valid, 1)


def _median(strips: np.ndarray) -> np.ndarray:
    """Over the last two axes and without NaN, as np.nanmedian but faster and silent."""
    ordered = np.sort(strips.reshape(*strips.shape[:2], -1))
    valid = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(valid - 1, 0) // 2, valid // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)


def _middle(length: int, size: int) -> slice:
    start = max((length - size) // 2, 0)
    return slice(start, min(start + size, length))
