"""The scan of a config."""

from gbc_cli.config.schema import Config
from gbc_cli.phantoms.detector import stored_values
from gbc_cli.scan.base import Scan
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.design import complete_trajectory
from gbc_cli.scan.opening import open_scan, plan_scan


def description(config: Config) -> ScanDescription:
    voxel_size, phantom = config.volume.voxel_size, config.simulation.phantom
    cone = config.reconstruction.window.vertical_angle
    return ScanDescription(
        config.projections,
        config.geometry,
        voxel_size,
        phantom,
        cone,
        config.compute.memory,
        has_time_windows=bool(config.reconstruction.time_windows),
    )


def open_configured_scan(config: Config, *, or_planned: bool = False) -> Scan:
    """Open the scan. With `or_planned`, one whose frames have yet to be written will do."""
    described, values = description(config), stored_values(config.simulation, config.projections)
    if or_planned and (
        scan := plan_scan(complete_trajectory(described, config.reconstruction.window), values)
    ):
        return scan
    return open_scan(described)
