"""The `output` and `evaluation` sections."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gbc_cli.config.fields import ConfigPath, Section


class Output(Section):
    path: ConfigPath | None = None
    """A .h5 file, a .tif stack, a .ome.zarr store, or a folder for one TIFF a slice."""
    dtype: Literal["float32", "uint16"] = "float32"
    """uint16 halves the size. The file records the scale back to 1/mm."""
    range: tuple[float, float] | None = None
    """For uint16: the values in 1/mm stored as 0 and 65535. By default the least and greatest."""
    mask: bool = False
    """Set the voxels outside the support to zero."""
    preview: bool = True
    """Also write a PNG of three orthogonal slices beside the tomogram."""

    @model_validator(mode="after")
    def _usable_range(self) -> Self:
        if self.range and self.dtype != "uint16":
            raise ValueError("range applies only with dtype: uint16")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [lower, higher]")
        return self


class Limits(Section):
    err_1: float | None = Field(None, ge=0)
    """The greatest mean absolute error, in 1/mm."""
    err_inf: float | None = Field(None, ge=0)
    """The greatest error of any voxel."""
    err_dc: float | None = Field(None, ge=0)
    """The greatest error of the mean."""
    rmse: float | None = Field(None, ge=0)
    """The greatest root-mean-square error."""
    psnr: float | None = None
    """The least peak signal-to-noise ratio, in dB."""
    region: Literal["box", "support"] = "box"
    """Where the limits apply."""


class Evaluation(Section):
    reference: ConfigPath | None = None
    """A volume to compare with. By default the simulated phantom."""
    dataset: str | None = None
    """The reference's dataset, in an HDF5 file that holds several volumes."""
    limits: Limits = Limits()
    """A metric beyond its limit makes evaluate exit with status 1."""
    report: ConfigPath | None = None
    """The JSON file of metrics. By default beside the tomogram."""
    figure: ConfigPath | None = None
    """A .png, .pdf or .svg file. By default a PNG beside the tomogram."""
