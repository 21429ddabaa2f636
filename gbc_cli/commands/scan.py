"""The scan of a config."""

from gbc_cli.config.schema import Config
from gbc_cli.phantoms.detector import stored_values
from gbc_cli.scan.description import Description
from gbc_cli.scan.design import suited
from gbc_cli.scan.opening import Scan, open_scan, planned_scan


def description(config: Config) -> Description:
    voxel_size, phantom = config.volume.voxel_size, config.simulation.phantom
    return Description(config.projections, config.geometry, voxel_size, phantom)


def configured_scan(config: Config, *, or_planned: bool = False) -> Scan:
    """With `or_planned`, one whose frames have yet to be simulated or measured will do."""
    described, values = description(config), stored_values(config.simulation, config.projections)
    if or_planned and (
        scan := planned_scan(suited(described, config.reconstruction.window), values)
    ):
        return scan
    return open_scan(described)
