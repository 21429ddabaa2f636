"""What every format records beside the voxels."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.tomograms.time_axis import TimeWindow
from gbc_cli.version import __version__

FORMAT = "gbc-tomogram"
FORMAT_VERSION = 1
SERIES_VERSION = 2  # of a tomogram with a time axis
# What a header says of its run. Earlier releases recorded fewer of these, and the first none.
NOTES = ("method", "simulated", "beam_hardening", "warnings", "summary")
# The characters by which a header may grow, in a file where it cannot be moved.
SPARE_ROOM = 2**14


@dataclass(frozen=True)
class Scaling:
    """The meaning of stored integers: a level stands for offset + scale * level, in 1/mm."""

    scale: float
    offset: float

    @classmethod
    def spanning(cls, low: float, high: float, dtype: str) -> Self:
        """The scaling that stores `low` as 0, and `high` as the type's greatest level."""
        return cls((high - low) / np.iinfo(dtype).max or 1.0, low)

    def quantise(self, image: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
        """Round to the levels that the type can hold, and count the voxels that lay beyond them."""
        top = np.iinfo(dtype).max
        levels = np.subtract(image, self.offset, dtype=np.float64)
        levels /= self.scale
        np.rint(levels, out=levels)
        clipped = levels.size - int(np.count_nonzero((levels >= 0) & (levels <= top)))
        np.fmax(levels, 0, out=levels)  # NaN becomes 0
        return np.fmin(levels, top, out=levels), clipped


@dataclass(frozen=True)
class Header:
    """A tomogram's position, the meaning of its values, and how it was made."""

    grid: Grid
    support: Support
    config_text: str
    scaling: Scaling | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # any of NOTES
    integer_type: str = "uint16"  # of the levels, if there is a scaling
    windows: tuple[TimeWindow, ...] = ()  # none unless the tomogram has a time axis

    @property
    def version(self) -> int:
        """The version of the format."""
        return SERIES_VERSION if self.windows else FORMAT_VERSION

    @property
    def axes(self) -> str:
        """A letter for each axis of the stored voxels."""
        return "tzyx" if self.windows else "zyx"

    @property
    def time_shape(self) -> tuple[int, ...]:
        """The length of the time axis, as a tuple that is empty if there is no such axis."""
        return (len(self.windows),) if self.windows else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stored voxels: [z, y, x] or [window, z, y, x]."""
        return self.time_shape + self.grid.shape

    @property
    def dtype(self) -> np.dtype:
        """The type in which the voxels are stored."""
        return np.dtype(self.integer_type if self.scaling else "float32").newbyteorder("<")

    @property
    def nbytes(self) -> int:
        """The size of the stored voxels."""
        return math.prod(self.shape) * self.dtype.itemsize

    def to_json(self) -> str:
        """The header as one line of ASCII."""
        series = {"time_windows": list(map(asdict, self.windows))} if self.windows else {}
        return json.dumps(
            {
                "format": FORMAT,
                "format_version": self.version,
                "program_version": __version__,
                "length_unit": "mm",
                "value_unit": "1/mm",
                "grid": asdict(self.grid),
                "support": asdict(self.support),
                "scaling": self.scaling and asdict(self.scaling),
                "dtype": self.dtype.name,
                **series,
                **self.notes,
                "config": self.config_text,
            },
            default=lambda number: number.tolist(),
        )

    def to_json_within(self, room: int) -> str | None:
        """JSON of exactly `room` characters, without any last warnings that do not fit.

        None if it is too long even with no warnings.
        """
        warnings = self.notes.get("warnings", [])
        for kept in range(len(warnings), -1, -1):
            notes = self.notes | {"warnings": warnings[:kept]}
            if len(text := replace(self, notes=notes).to_json()) <= room:
                return text.ljust(room)
        return None

    @classmethod
    def from_json(cls, text: Any, path: Path) -> Self | None:
        """Parse the header of the file at `path`. None if the text is another program's."""
        if not isinstance(text, str) or f'"{FORMAT}"' not in text:
            return None
        try:
            record = json.loads(text)
            if record["format_version"] > SERIES_VERSION:
                raise InputError(
                    f"{path} has format version {record['format_version']}, and this gbc reads "
                    f"up to version {SERIES_VERSION}; upgrade gbc-cli"
                )
            grid, support, scaling = record["grid"], record["support"], record["scaling"]
            return cls(
                Grid(tuple(grid["shape"]), tuple(grid["spacing"]), tuple(grid["origin"])),
                Support(**support | {"centre": tuple(support["centre"])}),
                record["config"],
                scaling and Scaling(**scaling),
                {key: record[key] for key in NOTES if key in record},
                record.get("dtype", "uint16"),
                tuple(map(TimeWindow.from_json, record.get("time_windows", ()))),
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: its record of the grid is damaged ({error})") from error
