"""Air at the top of the detector's range, as in frames that were scaled to make it white.

A saturated pixel is usually a fault, and is filled from its neighbours. Saturated air must be left
alone, or it would be filled from the sample beside it and draw a false shell.
"""

import logging
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gbc_cli.backends.correction import FlatField
from gbc_cli.calibration.flat_field import has_flats
from gbc_cli.calibration.flats import read_rows
from gbc_cli.calibration.spot_check import SpotCheck
from gbc_cli.io.frames import Frames
from gbc_cli.scan.base import Measurements

log = logging.getLogger(__name__)

# As shares of the saturation: from these on the open beam is at the top, and may reach it.
_AT_TOP, _NEAR_TOP = 0.99, 0.75
_MORE_THAN_FAULTS = 0.005  # of the pixels
_STUCK_VIEWS = 6
_LEAST_NOISE = 0.001  # of the saturation


def beam_saturates(field: FlatField) -> bool:
    """Whether the flats, or the stated open beam, are themselves at the top of the range."""
    at_top = field.dark + field.flats[0] >= _AT_TOP * field.saturation
    return bool(at_top.mean() > _MORE_THAN_FAULTS)


def air_saturates(field: FlatField, spots: SpotCheck, saturation: float) -> bool:
    """Whether the projections reach the top of the range where the open beam is near it."""
    near_top = spots.pick(field.dark) + spots.open_beam(field) >= _NEAR_TOP * saturation
    saturated = (spots.stored >= saturation) & near_top
    return bool(np.quantile(saturated.mean(axis=(1, 2)), 0.75) > _MORE_THAN_FAULTS)


def keep_saturated_air(field: FlatField) -> FlatField:
    """Make a flat field that repairs no saturated pixel, and whose open beam is at most that."""
    flats = field.flats
    most = field.saturation - field.dark
    if np.any(flats > most):
        flats = np.fmin(flats, most)
    return replace(field, flats=flats, saturation=np.inf)


def find_stuck_pixels(frames: Frames, saturation: float) -> np.ndarray:
    """Mark the lone pixels that stay saturated in the sample's shadow: (rows, columns)."""
    lowest = np.full(frames.shape[1:], np.inf, np.float32)
    for view in np.unique(np.linspace(0, frames.shape[0] - 1, _STUCK_VIEWS).astype(int)):
        np.fmin(lowest, read_rows(frames, int(view)), out=lowest)
    shaded = np.pad(lowest < 0.9 * saturation, 1).astype(np.uint8)
    shaded_neighbours = sliding_window_view(shaded, (3, 3)).sum(axis=(2, 3), dtype=np.uint8)
    return (lowest >= saturation) & (shaded_neighbours >= 7)


def check_clipping(scan: Measurements, spots: SpotCheck, saturation: float) -> None:
    """Warn if the air seems to lie well above the saturation."""
    is_stated = not has_flats(scan) and (scan.open_beam or 0) > 1.02 * saturation
    if is_stated or _has_lost_its_noise(scan.frames, spots, saturation):
        log.warning(
            f"the air is saturated at {saturation:.6g}, and seems to have been clipped: if it was "
            "overexposed, the thinnest parts of the sample are lost and the rest comes out low. "
            "Expose for less time or, if nothing was clipped, set corrections.saturation above that"
        )


def _has_lost_its_noise(frames: Frames, spots: SpotCheck, saturation: float) -> bool:
    """Whether the air is evenly white beside a noisy sample.

    Air that is only just at the top keeps the lower half of its noise.
    """
    white = spots.stored >= saturation
    in_air = white[..., :-4] & white[..., 1:-3] & white[..., 3:-1] & white[..., 4:]
    if not in_air.any() or white[..., 2:-2][in_air].mean() < 0.98:
        return False
    view = int(spots.views[np.argmin(white.mean(axis=(1, 2)))])
    first = max(min(view - 1, frames.shape[0] - 3), 0)
    views = range(first, min(first + 3, frames.shape[0]))
    counts = np.array([spots.pick(read_rows(frames, view)) for view in views], float)
    counts[counts >= saturation] = np.nan
    # High differences leave little of the sample, and those between close views leave less.
    along_lines = np.diff(counts, 4) / np.sqrt(70)
    between_views = np.diff(along_lines, 2, axis=0) / np.sqrt(6)
    sizes = [np.abs(each[np.isfinite(each)]) for each in (along_lines, between_views)]
    # A quarter of normal values lie within 0.32 standard deviations.
    noise = min((np.quantile(each, 0.25) / 0.32 for each in sizes if each.size > 30), default=0)
    rounding = 0.6 if np.all(spots.stored == np.round(spots.stored)) else 0
    return bool(noise > max(rounding, _LEAST_NOISE * saturation))
