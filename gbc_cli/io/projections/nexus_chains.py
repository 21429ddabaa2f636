"""NeXus transformations: the steps that place a source, a sample or a detector.

Vectors here are in the McStas frame: to the left when looking downstream, up, and along the beam.
"""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from gbc_cli.io.projections.hdf5.fields import Fields
from gbc_cli.io.projections.hdf5.files import to_text, unit_of
from gbc_cli.io.projections.metadata import AmbiguousMetadata
from gbc_cli.text.units import MILLIMETRES, RADIANS, unit_factor

LEFT, UP, BEAM = 0, 1, 2
STILL = 1e-4  # millimetres or radians: a smaller change is an encoder's noise
_TRANSLATION = re.compile(r"([xyz])_translation")


@dataclass(frozen=True, eq=False)
class Step:
    """A rotation in radians or a translation in millimetres, followed by a constant `offset`."""

    node: h5py.Dataset
    label: str
    is_rotation: bool
    direction: np.ndarray  # [3], of length 1
    amounts: np.ndarray  # [projection], or one for all
    logged: np.ndarray  # the same in the file's unit
    offset: np.ndarray  # [3]
    is_chained: bool  # whether `depends_on` links it to anything
    fault: AmbiguousMetadata | None  # why the amounts or the direction cannot be relied on

    @property
    def moves(self) -> bool:
        return not np.ptp(self.amounts) <= (0 if self.fault else STILL)

    @property
    def is_vertical(self) -> bool:
        return abs(self.direction[UP]) > 1 - 1e-9


@dataclass(frozen=True)
class Chain:
    """A component's steps that do something, innermost first, and then any that are not chained."""

    steps: list[Step]
    broken: str | None  # names a link that leads nowhere


def read_chain(fields: Fields, holder: str, z_is_up: bool, turn: str = "") -> Chain:
    """Follow `depends_on` from the group `holder`, from each step in it, and from `turn`."""
    group = fields.group.get(holder)
    first, starts = "", [turn] if turn and fields.group.get(turn) is not None else []
    if isinstance(group, h5py.Group):
        first = to_text(group.get("depends_on")) or to_text(group.attrs.get("depends_on"))
        starts += _list_steps(group, holder)
    paths = [_follow(fields, name, posixpath.basename(name)) for name in starts]
    paths.sort(key=lambda path: -len(path[0]))  # a whole chain before the parts of it
    own, own_break = _follow(fields, f"{holder}/depends_on", first)
    chained = own + [name for names, _ in paths if len(names) > 1 for name in names]
    loose = [name for names, _ in paths if len(names) == 1 for name in names]
    # A field with a vector says more than a copy of it without.
    loose.sort(key=lambda name: "vector" not in fields.group[name].attrs)
    steps: dict[h5py.Dataset, Step | None] = {}
    for name in chained + loose:
        if (node := fields.group[name]) not in steps:
            steps[node] = _read_step(fields, name, name in chained, name == turn, z_is_up)
    broken = own_break or next((broken for _, broken in paths if broken), None)
    return Chain([step for step in steps.values() if step], broken)


def locate(steps: Sequence[Step]) -> np.ndarray:
    """Apply the steps to the origin, giving [projection, 3] in millimetres, or one row for all."""
    position = np.zeros((1, 3))
    for step in steps:
        amounts, axis = step.amounts[:, None], step.direction
        if step.is_rotation:
            along = np.outer(position @ axis, axis)
            across = position - along
            position = along + across * np.cos(amounts) + np.cross(axis, across) * np.sin(amounts)
        else:
            position = position + amounts * axis
        position = position + step.offset
    return position


def _list_steps(group: h5py.Group, path: str) -> list[str]:
    """Name the steps in a component's group, and in the groups of transformations within it."""
    names = []
    for name in group:
        node = group.get(name)
        if isinstance(node, h5py.Dataset):
            if "transformation_type" in node.attrs or _TRANSLATION.fullmatch(name):
                names.append(f"{path}/{name}")
        elif node is not None and (
            name == "transformations" or to_text(node.attrs.get("NX_class")) == "NXtransformations"
        ):
            names += _list_steps(node, f"{path}/{name}")
    return names


def _follow(fields: Fields, origin: str, target: str) -> tuple[list[str], str | None]:
    """Name the steps from `target` on, and say where the chain breaks if it does."""
    names: list[str] = []
    seen = set()
    while target not in ("", "."):
        name = _resolve(fields.group, origin, target)
        node = fields.group.get(name) if name else None
        if not name or not isinstance(node, h5py.Dataset) or node in seen:
            why = "is missing" if node is None else "leads in a circle or is no field"
            return names, f"{fields.label(origin)} depends on {target}, which {why} and"
        names.append(name)
        seen.add(node)
        origin, target = name, to_text(node.attrs.get("depends_on"))
    return names, None


def _resolve(entry: h5py.Group, origin: str, target: str) -> str | None:
    """Find a path that is relative to the field `origin`, or to where that is linked from."""
    folder, node = posixpath.dirname(origin), entry.get(origin)
    link = entry.get(origin, getlink=True) if node is not None else None
    homes = [getattr(link, "path", ""), to_text(getattr(node, "attrs", {}).get("target"))]
    folders = [folder, *(posixpath.join(folder, posixpath.dirname(home)) for home in homes)]
    # Writers often leave out the way up to the entry, or the leading slash.
    for start in (*folders, f"{folder}/transformations", "", "/"):
        name = posixpath.normpath(posixpath.join(start, target))
        if name.startswith(".."):
            name = posixpath.normpath(posixpath.join(entry.name, name))
        if entry.get(name) is not None:
            return name
    return None


def _read_step(
    fields: Fields, name: str, is_chained: bool, is_turn: bool, z_is_up: bool
) -> Step | None:
    """Read a step; None if it does nothing. `is_turn` marks the scan's own rotation."""
    node, base = fields.group[name], posixpath.basename(name)
    kind, unit = to_text(node.attrs.get("transformation_type")), unit_of(node)
    named_axis = _TRANSLATION.fullmatch(base)
    is_angle = is_turn or base == "rotation_angle" or bool(unit_factor(unit, RADIANS))
    is_rotation = kind == "rotation" if kind in ("rotation", "translation") else is_angle
    if base == "gravity":  # a mere direction, in ESRF's files
        return None
    logged = fields.numbers(name)
    logged = np.zeros(1) if logged is None else logged
    amounts = fields.angles(name) if is_rotation else fields.lengths(name)
    fault = amounts if isinstance(amounts, AmbiguousMetadata) else None
    if not isinstance(amounts, np.ndarray):
        amounts = np.full(1, np.nan) if fault and not logged.any() else logged
    # The turn's count is checked against the frames later, with advice on selecting some.
    if not is_turn and fields.picked is not None and len(amounts) not in (1, len(fields.picked)):
        fault = AmbiguousMetadata(
            f"{fields.label(name)} has {len(amounts)} values for {fields.count} frames"
        )

    direction = _read_vector(node.attrs.get("vector"), z_is_up)
    if not direction.any() and named_axis:
        direction = _read_vector(np.eye(3)["xyz".index(named_axis[1])], z_is_up)
    elif not direction.any():
        direction = np.eye(3)[UP]
        if not is_rotation:
            fault = AmbiguousMetadata(f"{fields.label(name)} has no vector; give geometry.vectors")
    offset_unit = to_text(node.attrs.get("offset_units")) or unit
    usual_factor = MILLIMETRES[fields.settings.length_unit or "mm"]
    factor = unit_factor(offset_unit, MILLIMETRES) or usual_factor
    offset = factor * _read_vector(node.attrs.get("offset"), z_is_up)
    if not (amounts.any() or offset.any()):
        return None
    direction /= np.linalg.norm(direction)
    label = fields.label(name)
    return Step(node, label, is_rotation, direction, amounts, logged, offset, is_chained, fault)


def _read_vector(attribute: Any, z_is_up: bool) -> np.ndarray:
    """Read three numbers, or else zeros. Older ESRF files have x along the beam and z up."""
    vector = np.ravel(attribute)
    if vector.size != 3 or vector.dtype.kind not in "uif":
        return np.zeros(3)
    return np.roll(vector, -1 if z_is_up else 0).astype(float)
