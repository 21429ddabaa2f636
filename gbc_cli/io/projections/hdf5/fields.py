"""The small values around the frames: angles, lengths and the like, with their units."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass

import h5py
import numpy as np

from gbc_cli.config.geometry import MOST_VIEWS
from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.projections.hdf5.files import describe_broken_link, read_true_type, to_text, unit_of
from gbc_cli.io.projections.hdf5.presence import find_unwritten
from gbc_cli.io.projections.hdf5.virtual import confirm_sources
from gbc_cli.io.projections.metadata import AmbiguousMetadata, Moves, Pitch
from gbc_cli.text.units import MILLIMETRES, RADIANS, SECONDS, unit_factor

FieldValues = np.ndarray | AmbiguousMetadata | None

_SPELT = re.compile(r"([-+]?[0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?) ?x?|true|false", re.IGNORECASE)
# A format's default unit is not believed if it gives more than these, in millimetres.
_LONGEST_TRAVEL, _LARGEST_PIXEL = 3000, 20


@dataclass(frozen=True, eq=False)
class Fields:
    """A reader of the fields in a group. One that is absent or a placeholder gives None.

    One with a value for each of `count` frames gives those of the projections, `picked`.
    """

    group: h5py.Group
    settings: Projections
    count: int = 0
    picked: np.ndarray | None = None
    length_unit: str = ""  # the format's default

    def label(self, name: str) -> str:
        """A field's name and file, for a message."""
        return f"{posixpath.join(self.group.name, name)} in {self.group.file.filename}"

    def unit(self, name: str) -> str:
        return unit_of(self.group[name])

    def read(self, name: str) -> FieldValues:
        """Read a field as a flat array, with NaN for what was never written."""
        node = self.group.get(name)
        if node is None and (fault := describe_broken_link(self.group, name)):
            return AmbiguousMetadata(fault)
        if spelt := _SPELT.fullmatch(to_text(node)):
            return np.array([float(spelt[1] or spelt[0].lower() == "true")])
        if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "buif" or not node.size:
            return None
        if node.size > MOST_VIEWS:
            raise InputError(
                f"{self.label(name)} claims {node.size:,} values; the limit is {MOST_VIEWS:,}"
            )
        try:
            absent = find_unwritten(node, 0, []) if node.ndim else False
            confirm_sources(node)
        except InputError as error:
            return AmbiguousMetadata(str(error))
        values = np.asarray(node[...].view(read_true_type(node)), np.float64)
        values = values * node.attrs.get("scale_factor", 1) + node.attrs.get("add_offset", 0)
        values = np.where(absent, np.nan, values.T).T.ravel()
        if self.picked is not None and len(values) == self.count:
            return values[self.picked]
        return values

    def numbers(self, name: str) -> np.ndarray | None:
        """Read a field that a scan can do without, so that an unreadable one gives None."""
        values = self.read(name)
        return None if isinstance(values, AmbiguousMetadata) else values

    def number(self, name: str) -> float | None:
        """Read a field's first value; None unless it is finite and not 0."""
        values = self.numbers(name)
        return float(values[0]) if values is not None and 0 < abs(values[0]) < np.inf else None

    def is_set(self, name: str) -> bool:
        """Whether a field has any value other than 0."""
        values = self.numbers(name)
        return values is not None and bool(np.nan_to_num(values).any())

    def seconds(self, name: str) -> np.ndarray | None:
        """Read times, in seconds."""
        values = self.numbers(name)
        if values is None or not (values > 0).any():
            return None
        return values * (unit_factor(self.unit(name), SECONDS) or 1.0)

    def angles(self, name: str) -> FieldValues:
        """Read angles, in radians. Without a unit they are degrees, if they make sign as such."""
        values = self.read(name)
        if not isinstance(values, np.ndarray):
            return values
        factor = self._factor(name, RADIANS, self.settings.angle_unit)
        span = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
        # Radians of many turns span more, but are never all whole numbers.
        widest = 170 if np.any(np.abs(values - values.round()) > 1e-4) else 40
        if factor is None and (self.unit(name) or (len(values) > 20 and 3 < span < widest)):
            fault = f"has no unit, and spans only {span:.3g}, which may be radians"
            return self._ambiguous_unit(name, fault, "angle_unit")
        return values * (factor or RADIANS["deg"])

    def lengths(self, name: str, most: float = _LONGEST_TRAVEL) -> FieldValues:
        """Read lengths, in millimetres."""
        values = self.read(name)
        if not isinstance(values, np.ndarray) or not np.nan_to_num(values).any():
            return values
        if factor := self._factor(name, MILLIMETRES, self.settings.length_unit):
            return values * factor
        factor = MILLIMETRES.get(self.length_unit)
        if self.unit(name) or not factor or np.nanmax(np.abs(values)) * factor > most:
            return self._ambiguous_unit(name, "has no unit", "length_unit")
        return values * factor

    def travel(self, name: str) -> FieldValues:
        """Read the positions of a stage in millimetres, if it moved."""
        values, lengths = self.read(name), self.lengths(name)
        if isinstance(values, np.ndarray) and not np.ptp(values):
            return None if len(values) == 1 or isinstance(lengths, AmbiguousMetadata) else lengths
        return lengths

    def length(
        self, name: str, key: str, most: float = _LONGEST_TRAVEL
    ) -> float | AmbiguousMetadata | None:
        """Read the size of a constant in millimetres. The config can give it as `key`."""
        values = self.lengths(name, most)
        if isinstance(values, AmbiguousMetadata):
            return AmbiguousMetadata(f"{values}, or give {key}")
        sizes = np.abs(np.nan_to_num(np.zeros(1) if values is None else values, posinf=0))
        sizes = sizes[sizes > 0]
        if not sizes.size:
            return None
        if np.ptp(sizes) > 1e-3 * sizes[0]:
            return AmbiguousMetadata(
                f"{self.label(name)} varies from {sizes.min():g} to {sizes.max():g} mm; describe "
                f"each view with geometry.vectors, or give the one true value as {key}"
            )
        return float(sizes[0])

    def pitch(self, pattern: str) -> Pitch | AmbiguousMetadata | None:
        """Read a pair of pixel sizes, whose names have {} for the axis. One stands for both."""
        key = "geometry.detector.pixel_size"
        row, column = (self.length(pattern.format(axis), key, _LARGEST_PIXEL) for axis in "yx")
        row, column = row or column, column or row
        if isinstance(row, AmbiguousMetadata):
            return row
        if isinstance(column, AmbiguousMetadata):
            return column
        return (row, column) if row and column else None

    def pitch_at_sample(self, pattern: str) -> tuple[str, Pitch] | None:
        """Read a pair of pixel sizes at the sample, and name their field."""
        pitch = self.pitch(pattern)
        return (self.label(pattern.format("x")), pitch) if isinstance(pitch, tuple) else None

    def translations(self, left: str, downstream: str) -> Moves | None:
        """Read the sample's sideways travel. Where a stage stood still makes no difference."""
        raw = {name: self.read(name) for name in (left, downstream)}
        moving = [name for name, values in raw.items() if _varies(values)]
        return self.moves(
            {name: self.lengths(name) if name in moving else None for name in raw}, -1
        )

    def moves(self, pair: dict[str, FieldValues], first_sign: int = 1) -> Moves | None:
        """Pair the values of two fields, of which either may be absent."""
        given = {name: values for name, values in pair.items() if values is not None}
        if not given:
            return None
        *others, last = given
        field = " and ".join([*(name.rpartition("/")[2] for name in others), self.label(last)])
        for values in given.values():
            if isinstance(values, AmbiguousMetadata):
                return Moves(field, values)
        first, second = (np.asarray(given.get(name, [0.0])) for name in pair)
        if len({len(first), len(second)} - {1}) > 1:
            return Moves(field, AmbiguousMetadata(f"the two of {field} differ in length"))
        return Moves(field, np.column_stack(np.broadcast_arrays(first_sign * first, second)))

    def _factor(self, name: str, units: Mapping[str, float], given: str | None) -> float | None:
        return unit_factor(self.unit(name), units) or (units[given] if given else None)

    def _ambiguous_unit(self, name: str, fault: str, key: str) -> AmbiguousMetadata:
        fault = f"has the unknown unit {self.unit(name)!r}" if self.unit(name) else fault
        return AmbiguousMetadata(f"{self.label(name)} {fault}; set projections.{key}")


def _varies(values: FieldValues) -> bool:
    if not isinstance(values, np.ndarray):
        return values is not None
    return len(np.unique(values[np.isfinite(values)])) > 1


def to_source_motion(logged: FieldValues) -> FieldValues:
    """Turn a sample's logged turn or lift into the source's, which is the opposite."""
    return -logged if isinstance(logged, np.ndarray) else logged
