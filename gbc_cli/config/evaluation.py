"""The `evaluation` section."""

from typing import Literal

from pydantic import Field

from gbc_cli.config.fields import ConfigPath, PositiveLength, Section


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
    """Where those five apply: to all the voxels, or (support) to those in the field of view."""
    noise: float | None = Field(None, ge=0)
    """With no reference: the greatest standard deviation of the noise, in 1/mm."""
    resolution: PositiveLength | None = None
    """With no reference: the longest period that may be the finest one resolved."""
    mismatch: float | None = Field(None, ge=0)
    """With no reference: the greatest mismatch of any view that is used."""


class Evaluation(Section):
    reference: ConfigPath | None = None
    """A volume to compare with. By default the phantom of a simulated scan, or else none."""
    dataset: str | None = None
    """The reference's dataset, in an HDF5 file that holds several volumes."""
    limits: Limits = Limits()
    """A metric beyond its limit makes evaluate exit with status 1."""
    report: ConfigPath | None = None
    """The JSON file of metrics. By default beside the tomogram."""
    figure: ConfigPath | None = None
    """A .png, .pdf or .svg file. By default a PNG beside the tomogram."""
