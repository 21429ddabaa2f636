"""Work out how to correct a scan's frames, and check them, before the long work starts."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.backends.correction import Correction, FlatField
from gbc_cli.config.corrections import Corrections
from gbc_cli.errors import InputError
from gbc_cli.scan.corrections import diagnosis, flats
from gbc_cli.scan.corrections.survey import BAND_ROWS, DRIFT_BAND_ROWS, Survey, sample_rows, survey
from gbc_cli.scan.opening import Measurements, Scan

log = logging.getLogger(__name__)

MOST_LISTED = 20
TRUNCATED_SHARE = 0.03  # of the views; fewer may be noise
DIMMEST_AIR = 0.7


@dataclass(frozen=True, eq=False)
class Calibration:
    correction: Correction  # a view is a position in the scan's frames
    usable: np.ndarray  # (views,), bool
    bad_pixels: np.ndarray  # (pixels, 2): row and column
    drift: np.ndarray | None  # (views,): the beam relative to the flats, if that is corrected
    truncated: bool


def calibrate(scan: Measurements, settings: Corrections) -> Calibration:
    """Without the geometry of a `Scan`, the axis is taken as upright and truncation not judged."""
    sideways, heights = False, np.arange(scan.frames.shape[0])
    if isinstance(scan, Scan):
        u, v = (
            np.abs(step[:, 2]) / np.linalg.norm(step, axis=1)
            for step in (scan.views.u, scan.views.v)
        )
        sideways, heights = bool(u.mean() > v.mean()), scan.views.source[:, 2]

    lines = sample_rows(scan.frames, sideways)
    if scan.values == "counts" and scan.flats is scan.flats_after is scan.open_beam is None:
        raise _no_open_beam(lines)
    field = _flat_field(scan, settings)
    found = survey(scan.frames, field, sideways, DRIFT_BAND_ROWS if settings.drift else BAND_ROWS)
    _check_values(scan.values, lines, found)

    usable = np.ones(len(heights), bool)
    reasons = diagnosis.unusable_frames(scan.frames, field, found, heights)
    usable[list(reasons)] = False
    _report_unusable(reasons, scan.numbers, settings.drop_unusable)
    truncated = isinstance(scan, Scan) and _check_sides(found, usable, field is not None, settings)

    drift = None
    if settings.drift:
        if field is None:
            raise InputError("corrections.drift needs counts or transmission, not line integrals")
        drift = _drift(found, usable)
        field = replace(field, blend=(field.blend * drift[:, None]).astype(np.float32))
    bad = np.argwhere(np.isnan(field.dark)) if field else np.empty((0, 2), int)
    if len(bad):
        log.info("%d dead or hot pixels will be filled from their neighbours", len(bad))
    # An automatic polynomial is fitted later, to the line integrals that this correction gives.
    hardening = () if settings.beam_hardening == "auto" else settings.beam_hardening
    correction = Correction(field, hardening)
    return Calibration(correction, usable | (not settings.drop_unusable), bad, drift, truncated)


def _flat_field(scan: Measurements, settings: Corrections) -> FlatField | None:
    if scan.values == "line_integrals":
        return None
    views, *shape = scan.frames.shape
    blend = np.tile(np.array([1, 0], np.float32), (views, 1))
    saturation = settings.saturation or np.inf
    if scan.values == "transmission":
        dark, beams = np.zeros(shape, np.float32), np.ones((2, *shape), np.float32)
    else:
        if settings.saturation is None and scan.frames.dtype.kind in "iu":
            saturation = float(np.iinfo(scan.frames.dtype).max)
        dark, beams = _dark_and_flats(scan, settings.bad_pixels, saturation)
        if scan.flats is not None and scan.flats_after is not None:
            blend[:, 1] = scan.numbers / max(scan.count - 1, 1)
            blend[:, 0] -= blend[:, 1]
    zingers = settings.zingers or np.inf
    return FlatField(dark, beams, blend, saturation, settings.min_transmission, zingers)


def _dark_and_flats(
    scan: Measurements, find_bad: bool, saturation: float
) -> tuple[np.ndarray, np.ndarray]:
    shape = scan.frames.shape[1:]
    if scan.darks is None:
        dark = np.full(shape, scan.dark_level, np.float32)
    else:
        dark = flats.average(scan.darks)
    lit = [flats.average(each) for each in (scan.flats, scan.flats_after) if each is not None]
    for frames in filter(None, (scan.darks, scan.flats, scan.flats_after)):
        frames.close()
    if lit and (share := np.mean(lit[0] >= saturation)) > 0.01:
        log.warning("%.0f %% of the flat is saturated, so attenuation will be low", 100 * share)
    lit = lit or [np.full(shape, scan.open_beam, np.float32)]

    with np.errstate(invalid="ignore"):
        beams = np.stack([lit[0], lit[-1]]) - dark
    bad = ~(np.isfinite(beams) & (beams > 0)).all(axis=0)
    if bad.mean() > 0.4:
        raise InputError(
            f"the open beam is no brighter than the dark in {bad.mean():.0%} of the pixels; "
            "check projections.flats or projections.open_beam, and projections.darks"
        )
    if find_bad:
        for beam in beams[: len(lit)]:
            bad |= flats.bad_pixels(dark, beam)
    dark[bad], beams[:, bad] = np.nan, 1
    return dark, beams


def _no_open_beam(lines: np.ndarray) -> InputError:
    apparent = diagnosis.apparent_values(lines)
    if apparent not in (None, "counts"):
        return _misdeclared("counts", apparent, lines)
    return InputError(
        "counts need the level of the open beam: give projections.flats, or projections.open_beam "
        f"(the brightest pixels hold about {_range(lines)[1]:.5g}). "
        "If the frames are not counts, set projections.values"
    )


def _check_values(declared: str, lines: np.ndarray, found: Survey) -> None:
    apparent = diagnosis.apparent_values(lines)
    brightest = np.median(np.fmax(found.mean, np.fmax(*found.margin.T)))
    if apparent not in (None, declared):
        # Counts may be in any unit, so they are doubted only if the open beam disagrees too.
        dark_sides = np.mean(found.edge < 0.02) > 0.5
        if declared != "counts" or (dark_sides and np.any(lines % 1 > 0)):
            raise _misdeclared(declared, apparent, lines)
    implausible = brightest > 10 or max(brightest, found.mean.max()) < 1e-4
    if declared != "line_integrals" and implausible and found.valid.any():
        raise InputError(
            f"taken as {declared}, the brightest parts of the frames have a transmission of "
            f"{brightest:.3g}, where air has 1; check projections.values, and the flats or "
            "projections.open_beam"
        )


def _misdeclared(declared: str, apparent: str | None, lines: np.ndarray) -> InputError:
    low, high = _range(lines)
    return InputError(
        f"projections.values is {declared}, but the frames look like "
        f"{str(apparent).replace('_', ' ')} (from {low:.5g} to {high:.5g}); "
        f"set projections.values: {apparent}"
    )


def _range(lines: np.ndarray) -> np.ndarray:
    return np.quantile(np.nan_to_num(lines, posinf=0, neginf=0), [0.01, 0.99])


def _report_unusable(reasons: dict[int, str], numbers: np.ndarray, drop: bool) -> None:
    if len(reasons) == len(numbers):
        causes = " or ".join(sorted(set(reasons.values())))
        raise InputError(f"every frame is {causes}; check projections.path and projections.values")
    for reason in sorted(set(reasons.values())):
        named = [str(numbers[view]) for view, its in reasons.items() if its == reason]
        listed = ", ".join(named[:MOST_LISTED]) + (", ..." if len(named) > MOST_LISTED else "")
        action = "dropped" if drop else "kept"
        log.warning(
            "%s %d of %d views, %s (counting from 0): %s",
            *(action, len(named), len(numbers), reason, listed),
        )


def _check_sides(
    found: Survey, usable: np.ndarray, transmission: bool, settings: Corrections
) -> bool:
    """Warn if the detector's sides do not see air, and say whether the object is the cause."""
    share, weaker_beam = diagnosis.shadowed_sides(found, usable, transmission)
    if share < TRUNCATED_SHARE:
        return False
    if not weaker_beam:
        log.warning(
            "truncation: the object reaches past the side of the detector in %.0f %% of the views, "
            "so values will be biased, most of all near the rim%s",
            100 * share,
            "; corrections.drift takes that shadow for a weaker beam" if settings.drift else "",
        )
    elif not settings.drift:
        log.warning(
            "the detector's sides are darker than the open beam in %.0f %% of the views: set "
            "corrections.drift if the beam drifted, unless the object is far wider than the view",
            100 * share,
        )
    return not weaker_beam


def _drift(found: Survey, usable: np.ndarray) -> np.ndarray:
    level = diagnosis.air_level(found)
    known = usable & (level > 0)
    if not known.any() or np.quantile(level[known], 0.95) < DIMMEST_AIR:
        raise InputError(
            "corrections.drift needs air at a side of the detector, but the transmission there "
            f"stays below {DIMMEST_AIR}; turn it off, or check the flats"
        )
    drift = np.interp(np.arange(len(level)), np.flatnonzero(known), level[known])
    log.info("the beam drifted between %.3f and %.3f of the flat", drift.min(), drift.max())
    return drift
