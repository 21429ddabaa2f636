"""The `projections` section."""

from typing import Literal

from pydantic import Field

from gbc_cli.config.fields import (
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


class Projections(Section):
    path: ConfigPath | None = None
    """An HDF5, TIFF, PNG, MetaImage or netCDF file, a folder, or a glob."""
    dataset: str | None = None
    """The frames inside an HDF5 file; not needed for a known layout."""
    values: Values | None = None
    """What the frames hold. By default what the file states, or else counts."""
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
    flip_rows: bool | None = None
    """The stored image is upside down, compared with the one that the geometry describes."""
    flip_columns: bool | None = None
    """The stored image is mirrored left to right. Both default to what the file states."""
    transpose: bool = False
    """After those flips, rows and columns are exchanged."""
    crop: Crop = Crop()
    """The part of each stored image to use."""
    binning: int = Field(1, ge=1, le=64)
    """Average squares of this many pixels a side."""
