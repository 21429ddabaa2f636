"""The `output` section."""

from typing import Literal, Self

from pydantic import model_validator

from gbc_cli.config.fields import ConfigPath, Section


class Output(Section):
    path: ConfigPath | None = None
    """A .h5 file, a .tif stack, a .nrrd file, a .ome.zarr store, or a folder of TIFF slices."""
    dtype: Literal["float32", "uint16", "uint8"] = "float32"
    """uint16 halves the size, and uint8 quarters it. The file records the scale back to 1/mm."""
    range: tuple[float, float] | None = None
    """For integers: the values in 1/mm at the ends of the scale. By default the extremes."""
    mask: bool = False
    """Set the voxels outside the field of view to zero."""
    preview: bool = True
    """Also write a PNG of three orthogonal slices beside the tomogram."""

    @model_validator(mode="after")
    def _usable_range(self) -> Self:
        if self.range and self.dtype == "float32":
            raise ValueError("range applies only with dtype: uint16 or uint8")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [lower, higher]")
        return self
