"""A file's metadata on the geometry, beyond the stage's log. Each is used or refused by name."""

import logging
from dataclasses import replace

import numpy as np

from gbc_cli.config.geometry import Geometry
from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.projections.metadata import (
    GeometryMetadata,
    Moves,
    Pitch,
    Placement,
    require_unambiguous,
)
from gbc_cli.scan.description import ScanDescription

log = logging.getLogger(__name__)

_NEGLIGIBLE = 0.1  # pixels
_PITCHES_AGREE = 0.06  # which leaves room for a source distance that gbc align has corrected
_PIXEL_SIZE = "geometry.detector.pixel_size"


def flips(settings: Projections, stated: GeometryMetadata) -> tuple[bool, bool]:
    """Whether the stored rows, and the stored columns, run against those of the upright image."""
    return (
        stated.flip_rows if settings.flip_rows is None else settings.flip_rows,
        stated.flip_columns if settings.flip_columns is None else settings.flip_columns,
    )


def find_pitch(described: ScanDescription, stated: GeometryMetadata, magnification: float) -> Pitch:
    """Find the row and column pitch of the upright image, in millimetres at the detector."""
    if given := described.geometry.detector.pixel_size:
        return given
    own = require_unambiguous(stated.pitch)
    if stated.pitch_at_sample:
        field, (row, column) = stated.pitch_at_sample
        implied = (row * magnification, column * magnification)
        if own and not np.allclose(own, implied, rtol=_PITCHES_AGREE):
            raise InputError(
                f"{field} gives the pixel's size at the sample, which makes it {implied[1]:.6g} mm "
                f"at the detector; but the detector's own field says {own[1]:.6g} mm. Give the "
                f"size at the detector as {_PIXEL_SIZE}"
            )
        own = own or implied
    if not own:
        raise InputError(f"{_PIXEL_SIZE} is needed: no file states it")
    return own[::-1] if described.projections.transpose else own


def refuse_ambiguous(described: ScanDescription, stated: GeometryMetadata) -> None:
    """Refuse metadata that has several meanings, unless a key settles it, even with a 0."""
    settings, detector = described.projections, described.geometry.detector
    if stated.unmodelled:
        raise InputError(stated.unmodelled)
    if stated.turned and not {"flip_rows", "flip_columns", "transpose"} & settings.model_fields_set:
        raise InputError(
            f"{stated.turned}; say how the stored image turns upright with projections.transpose, "
            "flip_rows and flip_columns"
        )
    if stated.tilted and not {"roll", "pitch", "yaw"} & detector.model_fields_set:
        raise InputError(
            f"{stated.tilted} may tilt the detector or the axis; give geometry.detector.roll, "
            "pitch and yaw (0 will do before gbc align), or geometry.vectors"
        )
    for each in stated.off_centre:
        key = "horizontal" if each.axis != settings.transpose else "vertical"
        if key in detector.offset.model_fields_set:
            continue
        if not each.required:
            log.warning(
                "%s is not applied, as its sign is not established; run gbc align, or set "
                "geometry.detector.offset.%s",
                each.field,
                key,
            )
        else:
            sign = 1 if (key == "horizontal") == flips(settings, stated)[each.axis] else -1
            values = ", ".join(f"{sign * ray:.6g} px {how}" for how, ray in each.readings.items())
            raise InputError(
                f"{each.field} puts the detector off centre, in a way that the format leaves open. "
                f"Set geometry.detector.offset.{key}: {values or 'the true offset'}, or 0 before "
                "gbc align"
            )


def apply_shifts(
    views: Views, geometry: Geometry, stated: GeometryMetadata, numbers: np.ndarray
) -> Views:
    """Move the views by the logged travel of the source, detector and sample, and image shifts."""
    source, centre = views.source, views.centre
    if stated.source_travel:
        source = source + _to_sample_axes(views, _select_moves(stated.source_travel, numbers))
    if stated.detector_travel:
        centre = centre + _to_sample_axes(views, _select_moves(stated.detector_travel, numbers))
    if stated.translations and geometry.translations != "ignore":
        shift = _find_sample_travel(views, geometry, stated.translations, numbers)
        source, centre = source - shift, centre - shift
    if stated.shifts:
        shifts = _find_image_shifts(geometry, stated.shifts, numbers)
        centre = centre - shifts[:, :1] * views.u - shifts[:, 1:] * views.v
    return replace(views, source=source, centre=centre)


def _to_sample_axes(views: Views, moves: np.ndarray) -> np.ndarray:
    """Turn (views, 3) moves to the right, up and along the beam into x, y and z."""
    beam = -views.source * [1, 1, 0] / np.hypot(*views.source[:, :2].T)[:, None]
    up = np.broadcast_to([0.0, 0.0, 1.0], beam.shape)
    return np.vecmat(moves, np.stack([np.cross(beam, up), up, beam], axis=1))


def _find_sample_travel(
    views: Views, geometry: Geometry, moves: Moves, numbers: np.ndarray
) -> np.ndarray:
    """Find the sample's (views, 3) displacement in mm, from its logged sideways travel."""
    travel = _select_moves(moves, numbers)
    if geometry.translations == "under_rotation":
        return _to_sample_axes(views, np.insert(travel, 1, 0, axis=1))
    if geometry.translations == "over_rotation":  # right and along the beam are x and y at 0°
        return np.insert(travel, 2, 0, axis=1)
    radius = np.hypot(*views.source[0, :2])
    voxel = min(views.pitch) * radius / np.linalg.norm(views.centre[0] - views.source[0])
    if (span := np.ptp(travel, axis=0).max()) > 2 * _NEGLIGIBLE * voxel:
        raise InputError(
            f"the sample moves sideways by {span:.3g} mm, says {moves.field}. Set "
            "geometry.translations: under_rotation if that stage carries the rotation stage, "
            "over_rotation if it turns with the sample, or ignore if it only keeps the sample on "
            "the axis. If it is the lift, give its heights in a geometry.table and set ignore"
        )
    return np.zeros((len(views), 3))


def _find_image_shifts(geometry: Geometry, moves: Moves, numbers: np.ndarray) -> np.ndarray:
    """Find how many columns and rows further on the object lies in each image, as (views, 2)."""
    meaning = geometry.image_shifts or moves.meaning
    if meaning != "ignore":
        shifts = _select_moves(moves, numbers)
        if meaning:
            return shifts if meaning == "of_object" else -shifts
        if np.abs(shifts).max() > _NEGLIGIBLE:
            raise InputError(
                f"the images have shifts of up to {np.abs(shifts).max():.3g} px, in {moves.field}. "
                "Set geometry.image_shifts: of_object if the object lies that many columns and "
                "rows further on, to_apply if they would move it back, or ignore if the images or "
                "the stage are corrected already"
            )
    return np.zeros((len(numbers), 2))


def _select_moves(moves: Moves, numbers: np.ndarray) -> np.ndarray:
    """Select the moves of the frames with these numbers."""
    pairs = require_unambiguous(moves.pairs)
    if 1 < len(pairs) <= numbers.max():
        raise InputError(f"{moves.field} has {len(pairs)} values, fewer than the projections")
    pairs = pairs[numbers % len(pairs)]
    if not np.isfinite(pairs).all():
        raise InputError(f"{moves.field} lacks the values of some projections")
    return pairs


def place_on_rtk_detector(
    detector: Views, described: ScanDescription, stated: GeometryMetadata
) -> Views:
    """Place the image on RTK's detector, whose origin and axes the XML gives."""
    settings, given = described.projections, described.geometry.detector.pixel_size
    if stated.flip_rows and settings.flip_rows is None:
        raise InputError(
            f"{settings.path} has a bottom-up orientation, which ITK turns over as it reads; set "
            "projections.flip_rows: true if the XML was made for that, or else false"
        )
    image = stated.placement or Placement((0, 0), (0, 0), (1, 0, 0, 1))
    own = require_unambiguous(image.pitch)
    own = own[::-1] if settings.transpose else own
    row, column = given or (own if stated.placement else find_pitch(described, stated, 1))
    axes = np.stack([detector.u, detector.v], axis=1)
    directions = np.reshape(image.directions, (2, 2))
    half = (np.array(detector.shape[::-1]) - 1) / 2
    middles = {
        "first_pixel": image.origin + half * (column, row) @ directions,
        "middle": image.origin + half * own[::-1] @ directions,
    }
    ray = np.median(np.matvec(axes, detector.source - detector.centre), axis=0)
    kept = described.geometry.rtk_origin or _choose_origin(middles, ray, min(row, column))
    if kept is None:
        raise InputError(
            f"{settings.path} does not say where it lies on RTK's detector at this pixel size. Set "
            "geometry.rtk_origin: first_pixel if that stays at the file's origin, as in ITK, or "
            "middle if the middle of the image does"
        )
    across, down = directions
    centre = detector.centre + middles[kept] @ axes
    return replace(detector, centre=centre, u=column * across @ axes, v=row * down @ axes)


def _choose_origin(middles: dict[str, np.ndarray], ray: np.ndarray, pixel: float) -> str | None:
    """Choose the origin that leaves the central ray by far the nearer to the image's middle."""
    near, far = sorted(middles, key=lambda name: float(np.linalg.norm(middles[name] - ray)))
    is_clear = np.linalg.norm(middles[near] - ray) < 0.35 * np.linalg.norm(middles[far] - ray)
    same = np.linalg.norm(middles[near] - middles[far]) < _NEGLIGIBLE * pixel
    return near if is_clear or same else None
