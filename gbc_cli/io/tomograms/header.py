"""What every format records beside the voxels."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.version import __version__

FORMAT = "gbc-tomogram"
FORMAT_VERSION = 1
TOP_LEVEL = 65535
NOTES = ("method", "simulated", "beam_hardening", "warnings")  # which the first release lacked

# Takes the number of a slice and its voxels, in the stored type.
PutSlice = Callable[[int, np.ndarray], object]


@dataclass(frozen=True)
class Scaling:
    """A stored 16-bit level stands for offset + scale * level, in 1/mm."""

    scale: float
    offset: float

    @classmethod
    def spanning(cls, low: float, high: float) -> Self:
        return cls((high - low) / TOP_LEVEL or 1.0, low)


@dataclass(frozen=True)
class Header:
    grid: Grid
    support: Support
    config_text: str
    scaling: Scaling | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # any of NOTES

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("<u2" if self.scaling else "<f4")

    def to_json(self) -> str:
        return json.dumps(
            {
                "format": FORMAT,
                "format_version": FORMAT_VERSION,
                "program_version": __version__,
                "length_unit": "mm",
                "value_unit": "1/mm",
                "grid": asdict(self.grid),
                "support": asdict(self.support),
                "scaling": self.scaling and asdict(self.scaling),
                **self.notes,
                "config": self.config_text,
            },
            default=lambda number: number.tolist(),
        )

    @classmethod
    def from_json(cls, text: Any, path: Path) -> Self | None:
        """None if the text is another program's."""
        if not isinstance(text, str) or f'"{FORMAT}"' not in text:
            return None
        try:
            record = json.loads(text)
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {record['format_version']}, and this gbc reads "
                    f"up to version {FORMAT_VERSION}; upgrade gbc-cli"
                )
            grid, support, scaling = record["grid"], record["support"], record["scaling"]
            return cls(
                Grid(tuple(grid["shape"]), tuple(grid["spacing"]), tuple(grid["origin"])),
                Support(**support | {"centre": tuple(support["centre"])}),
                record["config"],
                scaling and Scaling(**scaling),
                {key: record[key] for key in NOTES if key in record},
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: its record of the grid is damaged ({error})") from error
