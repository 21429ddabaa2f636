"""Work out how to correct a scan's frames, and check them, before the reconstruction starts.

There are two steps. `calibrate_detector` needs only the flats and darks, and gives enough to
correct any one frame. `calibrate_frames` then reads every frame, and adds what only they can show.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.correction import Correction, FlatField
from gbc_cli.calibration import air, collimator, saturation, truncation, unusable, values
from gbc_cli.calibration.darks import check_darks
from gbc_cli.calibration.flat_field import build_flat_field, has_flats, most_flats_kept
from gbc_cli.calibration.spot_check import SpotCheck, read_spot_check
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
    # The rows and the columns of the frames that lie outside a collimator's shadow.
    lit: tuple[range, range]
    saturation: float = np.inf  # the detector's, even where the correction repairs no such count
    drift: np.ndarray | None = None  # (views,): the beam over the flats', if that is corrected
    truncated: bool = False  # the sample reaches past a side of the detector, in its middle rows
    # Those of the lines across the axis (rows, as a rule) in which something else does so.
    truncated_lines: range = range(0)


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
    layout = _layout(scan)
    if scan.values == "counts" and not (has_flats(scan) or scan.open_beam):
        raise values.missing_open_beam(sample_rows(scan.frames, layout.sideways, pool), layout)
    if settings.drift and scan.values == "line_integrals":
        raise InputError("corrections.drift needs counts or transmission, not line integrals")
    across = scan.frames.shape[1 if layout.sideways else 2]
    if 4 * _ring_width(settings) > across:
        advice = f"set it to at most {across // 4}" if across >= 8 else "turn it off"
        raise InputError(
            f"corrections.rings cannot tell stripes of {_ring_width(settings)} pixels from the "
            f"sample on a detector that is {across} pixels wide; {advice}"
        )


def calibrate_detector(scan: Measurements, settings: Corrections) -> Calibration:
    """Find what is known before the first projection: the flat field and the bad pixels.

    No projection is read, so every view counts as usable and the beam as steady.
    """
    field = build_flat_field(scan, settings)
    bad_pixels = np.argwhere(np.isnan(field.dark)) if field else np.empty((0, 2), int)
    if len(bad_pixels):
        log.info("%d dead or hot pixels will be filled from their neighbours", len(bad_pixels))
    top = field.saturation if field else np.inf
    if field and saturation.beam_saturates(field):
        field = saturation.keep_saturated_air(field)
    # A fitted polynomial comes later, from the line integrals that the whole calibration gives.
    hardening = () if isinstance(settings.beam_hardening, str) else settings.beam_hardening
    views, rows, columns = scan.frames.shape
    usable, lit = np.ones(views, bool), (range(rows), range(columns))
    return Calibration(Correction(field, hardening), usable, bad_pixels, lit, top)


def calibrate_frames(
    scan: Measurements, settings: Corrections, detector: Calibration, pool: ReaderPool
) -> Calibration:
    """Add what the projections show: unusable frames, exposure, drift, truncation and rings.

    `detector` is the result of `calibrate_detector`, and is left as it is.
    """
    frames, layout = scan.frames, _layout(scan)
    spots = read_spot_check(frames, layout.sideways, pool)
    detector = _allow_for_saturated_air(scan, detector, spots)
    detector = _allow_for_collimator(scan, detector, spots)
    field, lit = detector.correction.flat_field, detector.lit[0 if layout.sideways else 1]
    band_rows = DRIFT_BAND_ROWS if settings.drift else BAND_ROWS
    survey = survey_frames(frames, field, layout.sideways, lit, band_rows, pool)
    lines = sample_rows(frames, layout.sideways, pool)[:, lit]
    values.check_values(scan.values, lines, survey, layout)
    if field is None:
        values.check_sign(spots.line_integrals(None))

    reasons = unusable.find_unusable_frames(frames, field, survey, layout, pool)
    unusable.report_unusable_frames(reasons, scan.numbers, settings.drop_unusable)
    usable = detector.usable.copy()
    usable[list(reasons)] = False
    unusable.check_repairs(frames, field, survey, usable)

    beam, truncated = air.judge_air(scan, settings, survey, usable, layout)
    if field is not None:
        field = replace(field, blend=(field.blend * beam[:, None]).astype(np.float32))
        if scan.darks and scan.values == "counts":
            check_darks(scan.darks, field, spots)
    truncated_lines = range(0)
    if isinstance(scan, Scan) and not truncated:
        integrals = spots.line_integrals(field)[usable[spots.views]][..., lit]
        truncated_lines = truncation.check_lines(scan, settings, integrals, spots.lines, layout)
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
        truncated_lines=truncated_lines,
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


def _allow_for_saturated_air(
    scan: Measurements, calibration: Calibration, spots: SpotCheck
) -> Calibration:
    """Keep air that reaches the top of the range from being repaired, and warn if it is clipped."""
    field, top = calibration.correction.flat_field, calibration.saturation
    if field is None or not saturation.air_saturates(field, spots, top):
        return calibration
    saturation.check_clipping(scan, spots, top)
    stuck = saturation.find_stuck_pixels(scan.frames, top) & np.isfinite(field.dark)
    field = saturation.keep_saturated_air(field)
    calibration = replace(calibration, bad_pixels=np.r_[calibration.bad_pixels, np.argwhere(stuck)])
    return _with_bad_pixels(calibration, field, stuck)


def _allow_for_collimator(
    scan: Measurements, calibration: Calibration, spots: SpotCheck
) -> Calibration:
    """Warn of a collimator's shadow at the sides. With a flat field, it is repaired as air."""
    if has_flats(scan):
        return calibration
    field, (rows, columns) = calibration.correction.flat_field, calibration.lit
    lit = collimator.find_lit_pixels(spots.line_integrals(field), from_counts=field is not None)
    if lit == (rows if spots.sideways else columns):
        return calibration
    collimator.report_shadow(scan, lit, spots.sideways)
    rows, columns = (lit, columns) if spots.sideways else (rows, lit)
    calibration = replace(calibration, lit=(rows, columns))
    if field is None:
        return calibration
    shaded = np.ones(field.dark.shape, bool)
    shaded[np.ix_(rows, columns)] = False
    return _with_bad_pixels(calibration, field, shaded)


def _with_bad_pixels(calibration: Calibration, field: FlatField, bad: np.ndarray) -> Calibration:
    """The calibration with this flat field, in which the `bad` pixels are to be repaired."""
    field = replace(field, dark=np.where(bad, np.float32(np.nan), field.dark))
    return replace(calibration, correction=replace(calibration.correction, flat_field=field))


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
