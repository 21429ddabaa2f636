"""The `plan` section."""

from gbc_cli.config.fields import ConfigPath, PositiveLength, Section


class Plan(Section):
    sample_diameter: PositiveLength | None = None
    """The sample's width. By default the phantom's or the volume's, or the widest that fits."""
    sample_height: PositiveLength | None = None
    """The height of the part to reconstruct. By default that of the phantom or the volume."""
    table: ConfigPath | None = None
    """The file to write. By default geometry.table or geometry.vectors, or else plan.csv."""
    figure: ConfigPath | None = None
    """A .png, .pdf or .svg file. By default a PNG beside the table."""
