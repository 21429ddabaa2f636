"""Work out how to correct a scan's frames, and check them, before the reconstruction starts.

There are two steps. `calibrate_detector` needs only the flats and darks, and gives enough to
correct any one frame. `calibrate_frames` then reads every frame, and adds what only they can show.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.correction import Correction
from gbc_cli.calibration import air, unusable, values
from gbc_cli.calibration.flat_field import build_flat_field, most_flats_kept
from gbc_cli.calibration.survey import BAND_ROWS, DRIFT_BAND_ROWS, sample_rows, survey_frames
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout
from gbc_cli.scan.base import Measurements, Scan
from gbc_cli.scan.readers import ReaderPool

log = logging.getLogger(__name__)

# Images of float32 beside the flat field: to average flats, to find rings, and for each thread.
_AVERAGING_IMAGES, _RING_IMAGES, _THREAD_IMAGES = 13, 23, 5
_DEFAULT_RING_WIDTH = 4  # pixels


@dataclass(frozen=True, eq=False)
class Calibration:
    """The correction of a scan's frames, and what was learnt of them on the way."""

    correction: Correction  # it numbers the views by their positions in the scan's frames
    usable: np.ndarray  # (views,), bool
    bad_pixels: np.ndarray  # (pixels, 2): row and column
    drift: np.ndarray | None = None  # (views,): the beam over the flats', if that is corrected
    truncated: bool = False  # the sample reaches past a side of the detector


def calibrate(
    scan: Measurements, settings: Corrections, pool: ReaderPool | None = None
) -> Calibration:
    """Calibrate a complete scan, warn of its faults, and refuse one that cannot be corrected.

    Without the geometry of a `Scan`, the axis is taken as upright and the sides are not judged.
    """
    pool = pool or ReaderPool()
    check_corrections(scan, settings, pool)
    return calibrate_frames(scan, settings, calibrate_detector(scan, settings), pool)


def check_corrections(
    scan: Measurements, settings: Corrections, pool: ReaderPool | None = None
) -> None:
    """Refuse settings that cannot serve this scan. Frames are read only to word a refusal."""
    has_open_beam = scan.flats or scan.flats_after or scan.open_beam
    if scan.values == "counts" and not has_open_beam:
        layout = _layout(scan)
        raise values.missing_open_beam(sample_rows(scan.frames, layout.sideways, pool), layout)
    if settings.drift and scan.values == "line_integrals":
        raise InputError("corrections.drift needs counts or transmission, not line integrals")


def calibrate_detector(scan: Measurements, settings: Corrections) -> Calibration:
    """Find what is known before the first projection: the flat field and the bad pixels.

    No projection is read, so every view counts as usable and the beam as steady.
    """
    field = build_flat_field(scan, settings)
    bad_pixels = np.argwhere(np.isnan(field.dark)) if field else np.empty((0, 2), int)
    if len(bad_pixels):
        log.info("%d dead or hot pixels will be filled from their neighbours", len(bad_pixels))
    # A fitted polynomial comes later, from the line integrals that the whole calibration gives.
    hardening = () if isinstance(settings.beam_hardening, str) else settings.beam_hardening
    return Calibration(
        Correction(field, hardening), np.ones(scan.frames.shape[0], bool), bad_pixels
    )


def calibrate_frames(
    scan: Measurements, settings: Corrections, detector: Calibration, pool: ReaderPool
) -> Calibration:
    """Add what the projections show: unusable frames, exposure, drift, truncation and rings.

    `detector` is the result of `calibrate_detector`, and is left as it is.
    """
    frames, field, layout = scan.frames, detector.correction.flat_field, _layout(scan)
    band_rows = DRIFT_BAND_ROWS if settings.drift else BAND_ROWS
    survey = survey_frames(frames, field, layout.sideways, band_rows, pool)
    values.check_values(scan.values, sample_rows(frames, layout.sideways, pool), survey, layout)

    reasons = unusable.find_unusable_frames(frames, field, survey, layout, pool)
    unusable.report_unusable_frames(reasons, scan.numbers, settings.drop_unusable)
    usable = detector.usable.copy()
    usable[list(reasons)] = False
    unusable.check_repairs(frames, field, survey, usable)

    beam, truncated = air.judge_air(scan, settings, survey, usable, layout)
    if field is not None:
        field = replace(field, blend=(field.blend * beam[:, None]).astype(np.float32))
    correction = Correction(field)
    if settings.rings:
        from gbc_cli.calibration.rings import find_fixed_pattern  # loads numba and more of SciPy

        pattern = find_fixed_pattern(
            frames, correction, usable, layout, _ring_width(settings), pool
        )
        correction = _subtract_pattern(correction, pattern)
    return replace(
        detector,
        correction=replace(correction, hardening=detector.correction.hardening),
        usable=usable if settings.drop_unusable else detector.usable,
        drift=beam if settings.drift else None,
        truncated=truncated,
    )


def calibration_images(scan: Measurements, settings: Corrections, threads: int) -> tuple[int, int]:
    """The memory that `calibrate` takes at its peak, and that its result keeps.

    Both are counted in frames of float32.
    """
    kept = 1 + most_flats_kept(scan)
    working = _THREAD_IMAGES * threads
    if settings.rings:  # once the pattern is found, it goes into a copy of the flats
        working = max(working + _RING_IMAGES, kept + 2)
    return kept + max(_AVERAGING_IMAGES, working), kept


def _layout(scan: Measurements) -> Layout:
    if isinstance(scan, Scan):
        return Layout.of(scan.views, scan.trajectory)
    return Layout(np.arange(scan.frames.shape[0]))


def _ring_width(settings: Corrections) -> int:
    return _DEFAULT_RING_WIDTH if settings.rings is True else settings.rings


def _subtract_pattern(correction: Correction, pattern: np.ndarray) -> Correction:
    """Make a correction that also takes `pattern` from every view's line integrals."""
    field = correction.flat_field
    if field is None:
        return replace(correction, pattern=pattern)
    return replace(correction, flat_field=replace(field, flats=field.flats * np.exp(-pattern)))
