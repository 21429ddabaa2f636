"""The `output` and `evaluation` sections."""

from gbc_cli.config.fields import ConfigPath, Section


class Output(Section):
    path: ConfigPath | None = None
    """A .h5 file, a .tif stack, a .ome.zarr store, or a folder for one TIFF a slice."""


class Evaluation(Section):
    reference: ConfigPath | None = None
    """A volume to compare with. By default the simulated phantom."""
