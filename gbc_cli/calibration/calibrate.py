"""Work out how to correct a scan's frames, and check them, before the long work starts."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.correction import Correction, FlatField
from gbc_cli.calibration import air, diagnosis, values
from gbc_cli.calibration.field import flat_field, flats_held
from gbc_cli.calibration.survey import BAND_ROWS, DRIFT_BAND_ROWS, Survey, sample_rows, survey
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout
from gbc_cli.scan.base import Measurements, Scan
from gbc_cli.scan.readers import ReaderPool

log = logging.getLogger(__name__)

# Images of float32 beside the flat field: to average flats, to find rings, and for each thread.
_AVERAGING_IMAGES, _RING_IMAGES, _THREAD_IMAGES = 13, 23, 5
_WIDEST_RING = 4  # pixels, by default


@dataclass(frozen=True, eq=False)
class Calibration:
    correction: Correction  # a view is a position in the scan's frames
    usable: np.ndarray  # (views,), bool
    bad_pixels: np.ndarray  # (pixels, 2): row and column
    drift: np.ndarray | None  # (views,): the beam relative to the flats, if that is corrected
    truncated: bool


def calibrate(
    scan: Measurements, settings: Corrections, workers: ReaderPool | None = None
) -> Calibration:
    """Without the geometry of a `Scan`, the axis is taken as upright and the sides not judged."""
    frames, workers = scan.frames, workers or ReaderPool()
    layout = (
        Layout.of(scan.views, scan.trajectory)
        if isinstance(scan, Scan)
        else Layout(np.arange(frames.shape[0]))
    )
    if scan.values == "counts" and scan.flats is scan.flats_after is scan.open_beam is None:
        raise values.no_open_beam(sample_rows(frames, layout.sideways, workers), layout)
    if settings.drift and scan.values == "line_integrals":
        raise InputError("corrections.drift needs counts or transmission, not line integrals")
    field = flat_field(scan, settings)
    band_rows = DRIFT_BAND_ROWS if settings.drift else BAND_ROWS
    found = survey(frames, field, layout.sideways, band_rows, workers)
    values.check_values(scan.values, sample_rows(frames, layout.sideways, workers), found, layout)

    usable = np.ones(frames.shape[0], bool)
    reasons = diagnosis.unusable_frames(frames, field, found, layout, workers)
    usable[list(reasons)] = False
    diagnosis.report_unusable(reasons, scan.numbers, settings.drop_unusable)
    diagnosis.check_repairs(frames, field, found, usable)

    beam, truncated = _judge_air(scan, settings, found, usable, layout)
    if field is not None:
        field = _brightened(field, beam)
    bad = np.argwhere(np.isnan(field.dark)) if field else np.empty((0, 2), int)
    if len(bad):
        log.info("%d dead or hot pixels will be filled from their neighbours", len(bad))
    correction = Correction(field)
    if settings.rings:
        from gbc_cli.calibration.rings import fixed_pattern  # loads numba and more of SciPy

        width = _WIDEST_RING if settings.rings is True else settings.rings
        pattern = fixed_pattern(frames, correction, usable, layout, width, workers)
        correction = _without(pattern, correction)
    # An automatic polynomial is fitted later, to the line integrals that this correction gives.
    if settings.beam_hardening != "auto":
        correction = replace(correction, hardening=settings.beam_hardening)
    usable |= not settings.drop_unusable
    return Calibration(correction, usable, bad, beam if settings.drift else None, truncated)


def calibration_images(scan: Measurements, settings: Corrections, threads: int) -> tuple[int, int]:
    """In frames of float32: the most that `calibrate` holds, and what its correction keeps."""
    kept = 1 + flats_held(scan)
    rings = _RING_IMAGES * bool(settings.rings)
    return kept + max(_AVERAGING_IMAGES, rings + _THREAD_IMAGES * threads), kept


def _judge_air(
    scan: Measurements, settings: Corrections, found: Survey, usable: np.ndarray, layout: Layout
) -> tuple[np.ndarray, bool]:
    """Each view's beam over that of its flats, and whether the object is truncated."""
    in_air = layout.air_sides(settings.sample_diameter)
    transmission = scan.values != "line_integrals"
    has_flats = scan.values == "counts" and bool(scan.flats or scan.flats_after)
    exposure, truncated = 1.0, False
    if isinstance(scan, Scan) and (sides := air.Sides.of(found, usable, in_air, transmission)):
        if has_flats:
            exposure = air.other_exposure(sides)
            found, sides = found.over(exposure), sides.over(exposure)
            air.check_flats_are_clear(found, usable, sides.noise)
        if exposure != 1 and not settings.drift:
            air.report_exposure(exposure)
        if truncated := bool(share := air.truncated_share(sides)):
            air.report_truncation(share, settings)
        elif transmission:
            air.check_level(sides, corrected=settings.drift, has_flats=has_flats)
    if not settings.drift:
        return np.full(len(usable), exposure), truncated
    beam = exposure * air.beam_of_views(found, usable, in_air, truncated)
    log.info("the beam drifted between %.3f and %.3f of the flat", beam.min(), beam.max())
    return beam, truncated


def _brightened(field: FlatField, beam: np.ndarray) -> FlatField:
    return replace(field, blend=(field.blend * beam[:, None]).astype(np.float32))


def _without(pattern: np.ndarray, correction: Correction) -> Correction:
    if correction.flat_field is None:
        return replace(correction, pattern=pattern)
    correction.flat_field.flats[...] *= np.exp(-pattern)
    return correction
