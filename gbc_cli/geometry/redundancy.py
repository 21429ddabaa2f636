"""How the rays that measure one line share it, whatever part of the circle was scanned.

The ray at fan angle γ from source angle β is measured again at −γ from β + π − 2γ. Each ray has a
*claim*, which falls smoothly to zero at the ends of an arc and at the short side of an offset
detector, and its weight is its part of the two claims. That is a half for a plain full turn.
"""

import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import Circle

# Between neighbouring views. A gap that is wider than the first has to be made up for by the
# opposite rays, unless the views are that sparse everywhere; they may never be beyond the second.
_WIDEST_BRIDGE, _WIDEST_STEP = math.radians(20), math.radians(45.5)
_ARC_FADE = math.radians(30)  # at each end of an arc
# The detector's short side over its long one, down to which it counts as centred; and below which
# a short scan would lose too much of what the long side sees.
CENTRED, _LEAST_FOR_SHORT_SCAN = 0.9, 0.6
# The fan angle up to which half a turn will do, as it does for parallel beams.
_NARROW_FAN = math.radians(6)
_NARROWEST_FADE = 16  # pixels, at the short side


@dataclass(frozen=True, eq=False)
class Redundancy:
    """How the views of a circle share the lines that they measure. Angles are in radians."""

    circle: Circle
    intervals: np.ndarray  # the angle for which each view stands; zero if it is not usable
    step: float  # the usual one
    holes: np.ndarray  # (holes, 2): the middle and width of each arc for which no view stands
    bridged: tuple[float, float] | None  # the same of the widest gap that its neighbours span

    @property
    def arc(self) -> float:
        return math.tau - float(self.holes[:, 1].sum())

    @property
    def lack(self) -> float:
        """The angle by which the arc falls short of 180° and the fan angle, if it does."""
        fan = 2 * math.atan(self.circle.short_side)
        return max(_missed(self.holes, fan), 0.0) if len(self.holes) else 0.0

    @property
    def side(self) -> float:
        """The tangent of the fan angle within which every line is measured."""
        return self.circle.short_side if len(self.holes) else self.circle.long_side

    def weights(self, angles: np.ndarray, right: np.ndarray, pitch: float) -> np.ndarray:
        """Each ray's share of its line, [view, column], for these angles and these tangents."""
        own, other = self._column_claim(right, pitch), self._column_claim(-right, pitch)
        own = own * self._view_claim(angles[:, None])
        other = other * self._view_claim(angles[:, None] + math.pi - 2 * np.arctan(right))
        return own / np.maximum(own + other, 1e-30)

    def _view_claim(self, angles: np.ndarray) -> np.ndarray:
        claim = np.ones(angles.shape)
        for middle, width in self.holes:
            claim *= _fade((_apart(angles, middle) - width / 2) / _ARC_FADE)
        return claim

    def _column_claim(self, right: np.ndarray, pitch: float) -> np.ndarray:
        circle = self.circle
        short, excess = circle.short_side, circle.long_side - circle.short_side
        if len(self.holes) or excess <= pitch:
            return np.ones(len(right))
        # A slight offset leaves most of the detector at a half, which has the least noise.
        width = min(2 * short, max(2 * excess, _NARROWEST_FADE * pitch))
        return _fade((short + right * math.copysign(1, circle.left + circle.right)) / width)


def share_lines(circle: Circle, usable: np.ndarray) -> Redundancy:
    """Share the mid-plane's lines among the usable views. Raises InputError if one has none."""
    numbers = np.flatnonzero(usable)
    if len(numbers) < 8:
        raise InputError(f"{len(numbers)} views on a circle are too few to reconstruct from")
    numbers = numbers[np.argsort(circle.angles[numbers], kind="stable")]
    angles = circle.angles[numbers]
    gaps = np.diff(angles, append=angles[0] + math.tau)  # after each view
    step = _usual_step(gaps)

    holes, bridged, spans = np.empty((0, 2)), None, gaps.copy()
    fan, balance = 2 * math.atan(circle.short_side), circle.short_side / circle.long_side
    widest_bridge = min(max(_WIDEST_BRIDGE, 2.5 * step), _WIDEST_STEP)
    wide = np.flatnonzero(gaps > min(max(4.5 * step, math.radians(3)), widest_bridge))
    for n in wide[np.argsort(-gaps[wide])]:
        hole = (float(angles[n] + gaps[n] / 2), float(gaps[n] - step))
        more = np.vstack([holes, hole])
        forgiven = fan if fan <= _NARROW_FAN and not len(holes) else 0.0
        is_complete = _missed(more, fan) <= step * 1.001 + forgiven
        needs_hole = gaps[n] > widest_bridge
        if is_complete and balance >= (_LEAST_FOR_SHORT_SCAN if needs_hole else CENTRED):
            holes, spans[n] = more, step
        elif needs_hole:
            raise _refusal(more, fan, balance)
        else:
            bridged = bridged or (hole[0], float(gaps[n]))

    intervals = np.zeros(len(usable))
    intervals[numbers] = _shared_by_repeats((spans + np.roll(spans, 1)) / 2, gaps, step)
    return Redundancy(circle, intervals, step, holes, bridged)


def _usual_step(gaps: np.ndarray) -> float:
    """The median by length, which repeated angles do not move."""
    steps = np.sort(gaps[gaps <= _WIDEST_STEP])
    if not steps.any():
        return 0.0
    return float(steps[np.searchsorted(steps.cumsum(), steps.sum() / 2)])


def _shared_by_repeats(intervals: np.ndarray, gaps: np.ndarray, step: float) -> np.ndarray:
    """Views at all but the same angle get equal parts, so that the dose of each counts."""
    first = int(gaps.argmax()) + 1
    intervals, before = np.roll(intervals, -first), np.roll(gaps, 1 - first)
    repeats = before < step / 8
    group = np.cumsum(~repeats) - 1
    is_tight = np.bincount(group, before * repeats) < step / 2
    means = np.bincount(group, intervals) / np.bincount(group)
    return np.roll(np.where(is_tight[group], means[group], intervals), first)


def _missed(holes: np.ndarray, fan: float) -> float:
    """The angle by which the rays opposite one hole reach into another, or into itself."""
    middles, widths = holes.T
    reach = (widths + widths[:, None]) / 2 + fan
    return float(np.max(reach - _apart(middles + math.pi, middles[:, None])))


def _refusal(holes: np.ndarray, fan: float, balance: float) -> InputError:
    arc, needed = math.degrees(math.tau - holes[0, 1]), math.degrees(math.pi + fan)
    middle, width = np.degrees(holes[-1])
    if len(holes) > 1:
        return InputError(
            f"the sources leave a gap of {width:.3g}° about source angle {middle % 360:.0f}° of "
            "their circle, and the opposite rays are missing too, so some lines are never measured"
        )
    if balance < _LEAST_FOR_SHORT_SCAN:
        return InputError(
            f"the detector is offset so far that it needs a full turn, but the sources cover an "
            f"arc of {arc:.4g}°, so some lines are never measured. If the sample stays within "
            "the detector's short side, centre the detector with projections.crop.columns."
        )
    return InputError(
        f"the arc is too short: the sources cover {arc:.4g}° of a circle, and this detector needs "
        f"{needed:.4g}°, which is 180° and its fan angle. Check the angles and their unit "
        "(geometry.trajectory.angle_step, geometry.table.angle_unit)."
    )


def _apart(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    return np.abs((a - b + math.pi) % math.tau - math.pi)


def _fade(x: np.ndarray) -> np.ndarray:
    return np.sin(math.pi / 2 * np.clip(x, 0, 1)) ** 2
