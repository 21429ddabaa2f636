"""What NeXus's chains of transformations add to a geometry. Each step is used, or named."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gbc_cli.io.projections.hdf5.fields import FieldValues
from gbc_cli.io.projections.metadata import AmbiguousMetadata, GeometryMetadata, Moves, OffCentre
from gbc_cli.io.projections.nexus_chains import BEAM, LEFT, STILL, UP, Chain, Step, locate

_SAME = 1e-3  # millimetres or radians between two logs of one motor
Distance = float | AmbiguousMetadata | None


def add_poses(
    geometry: GeometryMetadata, source: Chain, sample: Chain, detector: Chain
) -> GeometryMetadata:
    """Add the three chains to the geometry that the usual fields give."""
    geometry = _add_sample(geometry, sample.steps)
    of_source, of_detector = list(source.steps), list(detector.steps)
    if _is_gantry(of_source[-1:], of_detector[-1:]):
        of_source.pop()
        gantry = of_detector.pop()
        turn = gantry.fault or gantry.direction[UP] * gantry.amounts
        geometry = replace(geometry, angles=_add(geometry.angles, turn))
    for step in of_source + of_detector:
        if step.moves and (step.is_rotation or step.fault):
            message = f"{step.label} turns during the scan; give geometry.vectors"
            return replace(geometry, unmodelled=str(step.fault or message))
    geometry = _add_orientation(geometry, of_detector)
    geometry = _add_positions(geometry, of_source, of_detector, _carrying_the_axis(sample.steps))
    broken = source.broken or sample.broken or detector.broken
    return replace(geometry, tilted=geometry.tilted or broken)


def _add_sample(geometry: GeometryMetadata, steps: Sequence[Step]) -> GeometryMetadata:
    """Take the turn, the lift and the sideways travel from the steps that move."""
    for step in steps:
        if step.is_rotation and not step.is_vertical and step.amounts.any():
            geometry = replace(geometry, tilted=step.label)
    moving = [step for step in steps if step.moves]
    turns = [step for step in moving if step.is_rotation]
    lifts = [step for step in moving if not step.is_rotation and abs(step.direction[UP]) > 1e-9]
    slides = _drop_copies([step for step in moving if step not in turns + lifts])
    angles = _sum_vertical(turns) if turns else geometry.angles
    for step in steps:
        if step.is_rotation and step.is_chained and not step.moves and angles is not None:
            angles = _add(angles, -np.round(step.direction[UP]) * step.amounts[:1])
    heights = _sum_vertical(lifts) if lifts else geometry.heights
    geometry = replace(geometry, angles=angles, heights=heights)
    if not slides:
        return geometry
    label = " and ".join(step.label for step in slides)
    if fault := _find_fault(slides):
        return replace(geometry, translations=Moves(label, fault))
    travel = np.sum([np.outer(step.amounts, step.direction) for step in slides], axis=0)
    right_and_along = np.column_stack([-travel[:, LEFT], travel[:, BEAM]])
    return replace(geometry, translations=Moves(label, right_and_along))


def _find_fault(steps: Sequence[Step]) -> AmbiguousMetadata | None:
    return next((step.fault for step in steps if step.fault), None)


def _sum_vertical(steps: Sequence[Step]) -> FieldValues:
    """Add up the sample's turns, or its lifts, and give the source's, which are the opposite."""
    for step in steps:
        if not step.is_vertical:
            return AmbiguousMetadata(
                f"the vector of {step.label} is not vertical; give geometry.vectors"
            )
    distinct = _drop_copies(steps)
    used = [step for step in distinct if step.is_chained] or distinct[:1]
    if fault := _find_fault(distinct):
        return fault
    total = np.sum([step.direction[UP] * step.amounts for step in used], axis=0)
    for step in distinct[len(used) :]:
        if not _agree(step.direction[UP] * step.amounts, total):
            return AmbiguousMetadata(
                f"{step.label} also moves the sample, beside {used[0].label}; give "
                "geometry.vectors, or a geometry.table with angles and heights"
            )
    return -total


def _drop_copies(steps: Sequence[Step]) -> list[Step]:
    """Leave out each step that is not chained and only repeats the log of an earlier one."""
    kept: list[Step] = []
    for step in steps:
        originals = [
            place
            for place, other in enumerate(kept)
            if _agree(step.amounts, other.amounts) or np.array_equal(step.logged, other.logged)
        ]
        if step.is_chained or not originals:
            kept.append(step)
        elif kept[originals[0]].fault:  # the copy may have the unit that the original lacks
            kept[originals[0]] = replace(kept[originals[0]], amounts=step.amounts, fault=step.fault)
    return kept


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two logs differ by no more than a constant, where both were written."""
    if len(one) != len(other):
        return False
    difference = (one - other)[np.isfinite(one - other)]
    return bool(difference.size and np.ptp(difference) < min(_SAME, np.nanstd(one) / 100))


def _add(values: FieldValues, more: np.ndarray | AmbiguousMetadata) -> FieldValues:
    if values is None or isinstance(more, AmbiguousMetadata):
        return more
    return values if isinstance(values, AmbiguousMetadata) else values + more


def _is_gantry(of_source: Sequence[Step], of_detector: Sequence[Step]) -> bool:
    """Whether the source and the detector hang from one step that turns about the vertical."""
    if not (of_source and of_detector and of_source[0].node == of_detector[0].node):
        return False
    return of_source[0].is_rotation and of_source[0].is_vertical and of_source[0].moves


def _carrying_the_axis(steps: Sequence[Step]) -> list[Step]:
    """The sample's constant steps that lie outside its turn, and so displace the axis."""
    turns = [place for place, step in enumerate(steps) if step.is_rotation and step.moves]
    if not turns:
        return []
    turn, *later = steps[turns[0] :]
    outer = [turn, *(step for step in later if step.is_chained)]
    return [replace(step, amounts=np.zeros(1)) if step.moves else step for step in outer]


def _add_orientation(geometry: GeometryMetadata, steps: Sequence[Step]) -> GeometryMetadata:
    """Take a half turn of the detector as a flip. After any other turn, the config must say."""
    rows = columns = False
    for step in steps:
        if not (step.is_rotation and step.amounts.any()):
            continue
        axis = int(np.abs(step.direction).argmax())
        if np.allclose(np.abs(step.amounts), np.pi) and abs(step.direction[axis]) > 1 - 1e-9:
            rows, columns = rows ^ (axis != UP), columns ^ (axis != LEFT)
        else:
            geometry = replace(geometry, tilted=step.label)
    rows, columns = rows or geometry.flip_rows, columns or geometry.flip_columns
    return replace(geometry, flip_rows=rows, flip_columns=columns)


def _add_positions(
    geometry: GeometryMetadata,
    of_source: Sequence[Step],
    of_detector: Sequence[Step],
    of_axis: Sequence[Step],
) -> GeometryMetadata:
    """Take the distances and the travel of the source and the detector, and name any offset."""
    source, detector = np.array(np.broadcast_arrays(locate(of_source), locate(of_detector)))
    axis = locate(of_axis)
    # On the trajectory, the detector rises with the source.
    if not np.ptp(source[:, UP]) <= STILL:
        geometry = replace(geometry, heights=_add(geometry.heights, source[:, UP].copy()))
    detector[:, UP] -= source[:, UP]
    source[:, UP] = 0

    # No file says whether a detector's origin is its middle, so the config must give an offset.
    off_centre = list(geometry.off_centre)
    for values, along, steps in (
        (source[:, LEFT], LEFT, of_source),
        (axis[:, LEFT], LEFT, of_axis),
        (detector[:, LEFT], LEFT, of_detector),
        (detector[:, UP], UP, [*of_source, *of_detector]),
    ):
        if not _is_about_zero(values):
            off_centre.append(OffCentre(_name_steps(steps, along), int(along == LEFT), {}))
            values -= np.nanmean(values)

    to_axis, source[:, BEAM] = _split_distance(
        geometry.source_to_axis, -source[:, BEAM], -axis[0, BEAM], of_source, "source_to_axis"
    )
    to_detector, detector[:, BEAM] = _split_distance(
        geometry.axis_to_detector,
        detector[:, BEAM],
        axis[0, BEAM],
        of_detector,
        "source_to_detector",
    )
    return replace(
        geometry,
        source_to_axis=to_axis,
        axis_to_detector=to_detector,
        off_centre=tuple(off_centre),
        source_travel=_as_travel(source * [-1, 1, -1], of_source),
        detector_travel=_as_travel(detector * [-1, 1, 1], [*of_source, *of_detector]),
    )


def _split_distance(
    field: Distance, away: np.ndarray, of_axis: float, steps: Sequence[Step], key: str
) -> tuple[Distance, np.ndarray]:
    """Split positions along the beam into a distance from the axis, and the travel beyond it.

    `field` is the distance that the component states for itself.
    """
    if _is_about_zero(away):
        return field, away
    distances = np.abs(away - of_axis)
    middle = float(np.nanmean(distances))
    if fault := _find_fault(steps):
        return field or fault, np.zeros_like(away)
    if not isinstance(field, float):
        return middle if all(step.is_chained for step in steps) else field, distances - middle
    if abs(field - middle) <= 1e-3 * field + np.nanmax(distances) - np.nanmin(distances):
        return field, distances - (field if np.ptp(distances) else middle)
    fault = AmbiguousMetadata(
        f"{_name_steps(steps, BEAM)} gives a distance of {middle:g} mm from the axis, but the "
        f"field distance says {field:g} mm; give the true value as geometry.{key}"
    )
    return fault, distances - middle


def _is_about_zero(values: np.ndarray) -> bool:
    """Whether the positions reach 0, so that they are moves and no motor's arbitrary reading."""
    return not (np.all(values > STILL) or np.all(values < -STILL))


def _as_travel(moves: np.ndarray, steps: Sequence[Step]) -> Moves | None:
    if np.abs(moves).max() <= STILL:
        return None
    return Moves(" and ".join(step.label for step in steps if step.moves), moves)


def _name_steps(steps: Sequence[Step], axis: int) -> str:
    """Name the steps that displace along an axis, or else all, since a turn must have done it."""
    along = [
        step
        for step in steps
        if step.offset[axis] or (step.direction[axis] and not step.is_rotation)
    ]
    return " with ".join(step.label for step in along or steps)
