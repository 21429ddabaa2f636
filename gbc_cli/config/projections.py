"""The `projections` section."""

import re
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from gbc_cli.config.fields import (
    AxisLength,
    ConfigPath,
    Range,
    Section,
)

Values = Literal["counts", "transmission", "line_integrals"]


class Crop(Section):
    rows: tuple[int, int] | None = None
    """The first stored row to keep, and one past the last."""
    columns: tuple[int, int] | None = None
    """The first stored column to keep, and one past the last."""


class Raw(Section):
    shape: tuple[AxisLength, AxisLength]
    """The rows and columns of each frame."""
    dtype: str = "uint16"
    """The type of a pixel, such as uint8, uint16, int32 or float32."""
    header_bytes: NonNegativeInt = 0
    """The bytes to skip at the start of each file."""
    byte_order: Literal["little", "big"] | None = None
    """By default little, unless `dtype` is written as NumPy's ">u2"."""

    @field_validator("dtype")
    @classmethod
    def _check_type(cls, name: str) -> str:
        name = name.strip().lower()
        # Words such as float and int are left out, since their width differs between programs.
        if not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)|[<>]?([ui][1248]|f[248])", name):
            raise ValueError(f"expected a type such as uint8, uint16 or float32, not {name!r}")
        return name

    @model_validator(mode="after")
    def _check_byte_order(self) -> Self:
        if (self.dtype[0], self.byte_order) in (("<", "big"), (">", "little")):
            raise ValueError(f"dtype {self.dtype} contradicts byte_order {self.byte_order}")
        return self

    @property
    def stored_type(self) -> np.dtype:
        """The type of a pixel, in the file's byte order."""
        is_big = self.byte_order == "big" or self.dtype[0] == ">"
        return np.dtype(self.dtype).newbyteorder(">" if is_big else "<")


class Projections(Section):
    path: ConfigPath | None = None
    """An HDF5, TIFF, PNG, MetaImage, netCDF, Zeiss .txrm or raw file, a folder, or a glob."""
    parts: tuple[ConfigPath, ...] = ()
    """In place of `path`, several that are read one after another, as for stacked circles."""
    dataset: str | None = None
    """The frames inside an HDF5 file; not needed for a known layout."""
    raw: Raw | None = None
    """The layout of headerless frames, one a file or all in one; of such flats and darks too."""
    values: Values | None = None
    """What the frames hold. By default what the file states, or else counts."""
    invert: bool | None = None
    """The stored integers are the largest of their type less the counts, as in a negative."""
    flats: ConfigPath | None = None
    """Open-beam frames: a file, a folder or a glob."""
    flats_after: ConfigPath | None = None
    """Open-beam frames from after the scan. Each view then gets a blend of the two sets."""
    darks: ConfigPath | None = None
    """Frames taken with the beam off."""
    open_beam: float | None = Field(None, gt=0)
    """The counts of an unattenuated pixel, for a scan without flats."""
    views: Range = Range()
    """The views to use, of the frames and the geometry alike."""
    order_by: tuple[PositiveInt, ...] = ()
    """Which numbers in the files' names give their order, counting from 1. By default found."""
    repeats: PositiveInt | None = None
    """The exposures in a row at each position, which are averaged. By default found."""
    sinograms: bool = False
    """Each stored image is one detector row of every view."""
    length_unit: Literal["m", "cm", "mm", "um", "nm"] | None = None
    """The unit of the lengths that an HDF5 file states without a unit."""
    angle_unit: Literal["deg", "rad"] | None = None
    """The unit of the angles that an HDF5 file states without one. By default degrees."""
    flip_rows: bool | None = None
    """The stored image is upside down, compared with the one that the geometry describes."""
    flip_columns: bool | None = None
    """The stored image is mirrored left to right. Both default to what the file states."""
    transpose: bool = False
    """After `flip_rows` and `flip_columns`, rows and columns are exchanged."""
    crop: Crop = Crop()
    """The part of each stored image to use."""
    binning: int = Field(1, ge=1, le=64)
    """Average squares of this many pixels a side."""

    @model_validator(mode="before")
    @classmethod
    def _default_path(cls, settings: Any) -> Any:
        """Let the first part stand for the scan wherever one path is wanted."""
        if not isinstance(settings, dict):
            return settings
        path, parts = settings.get("path"), settings.get("parts")
        if isinstance(path, list):
            raise ValueError("path takes one path; list several under projections.parts")
        if path is None and parts and isinstance(parts, list | tuple):
            return settings | {"path": parts[0]}
        return settings

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.parts and self.path != self.parts[0]:
            raise ValueError("give either path or parts, not both")
        return self
