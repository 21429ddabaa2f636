"""The `simulation` section."""

from gbc_cli.config.fields import Section


class Simulation(Section):
    pass
