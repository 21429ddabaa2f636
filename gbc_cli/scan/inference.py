"""What the measured frames settle about a trajectory whose keys leave it open."""

import logging
import math

from gbc_cli.config.geometry import Trajectory
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Selection
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.scan import likeness

log = logging.getLogger(__name__)


def count_circle_views(trajectory: Trajectory, dataset: RawDataset, repeats: int) -> list[int]:
    """Count the views of each circle, where there are `repeats` frames for each view."""
    frames, circles = dataset.frames.shape[0], len(trajectory.heights) or 1
    sizes = dataset.part_sizes if trajectory.heights else ()
    if len(dataset.part_sizes) > 1 and not (trajectory.heights or trajectory.views):
        raise InputError(
            "projections.parts lists several parts. If each is a circle, give their heights as "
            "geometry.trajectory.heights; if together they are one, give its number of views"
        )
    if sizes and len(sizes) != circles:
        raise InputError(
            f"geometry.trajectory.heights has {circles} heights, but projections.parts lists "
            f"{len(sizes)}; give one height for each"
        )
    if trajectory.views:
        if len(set(sizes)) > 1:
            raise InputError(
                f"the circles have {', '.join(map(str, sizes))} frames; remove "
                "geometry.trajectory.views, so that each has its own number of views"
            )
        return [trajectory.views] * circles
    if circles == 1:
        return [math.ceil(frames / repeats)]
    if frames % circles and not sizes:
        raise InputError(
            f"{frames} frames do not make {circles} equal circles, one for each of "
            "geometry.trajectory.heights; list a folder or a glob for each circle as "
            "projections.parts, or give geometry.table"
        )
    sizes = sizes or (frames // circles,) * circles
    if any(size % repeats for size in sizes):
        raise InputError(f"projections.repeats: a circle's frames are no multiple of {repeats}")
    return [size // repeats for size in sizes]


def find_angle_steps(
    trajectory: Trajectory, dataset: RawDataset, counts: list[int]
) -> list[float] | None:
    """Find each circle's step in radians, or return None if the frames cannot be asked.

    With no step given, a circle is one full turn, and its last frame may repeat its first.
    """
    repeats = math.ceil(dataset.frames.shape[0] / sum(counts))
    is_partial = dataset.unwritten is not None and dataset.unwritten.any()
    if (
        dataset.simulated
        or is_partial
        or math.ceil(dataset.frames.shape[0] / repeats) != sum(counts)
    ):
        return None
    steps, first = [], 0
    for count in counts:
        circle = Selection(dataset.frames, range(first, first + count * repeats, repeats))
        if trajectory.angle_step:
            _check_turns(circle, trajectory.angle_step)
        steps.append(trajectory.angle_step or _find_full_turn_step(circle))
        first += count * repeats
    return steps


def _find_full_turn_step(circle: Selection) -> float:
    count = circle.shape[0]
    is_closed = likeness.closes_circle(circle)
    if is_closed:
        log.info("the last of the %d views repeats the first, and is taken to be at 360°", count)
    elif is_closed is None and (count % 10 == 1 or 360 % (count - 1) == 0):
        log.warning(
            "the last of the %d frames may repeat the first, but they are too noisy to tell. Set "
            "geometry.trajectory.angle_step: %.8g deg if it does, or else %.8g deg, as is assumed",
            count,
            360 / (count - 1),
            360 / count,
        )
    return math.tau / (count - 1 if is_closed else count)


def _check_turns(circle: Selection, step: float) -> None:
    """Warn if a circle goes on well beyond one turn, but its frames do not come round again."""
    count, period = circle.shape[0], round(math.tau / abs(step))
    if period >= 8 and count > 1.1 * period and likeness.differs_after_a_turn(circle, period):
        log.warning(
            "%d views of %.6g° make %.3g turns, but frames that are a turn apart do not look "
            "alike. If each position was exposed several times, set projections.repeats; if the "
            "sample was lifted between turns, geometry.trajectory.heights; or else correct "
            "geometry.trajectory.angle_step",
            count,
            abs(math.degrees(step)),
            count / period,
        )
