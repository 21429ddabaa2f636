"""What a config says about a scan."""

from dataclasses import dataclass, field

from gbc_cli.config.geometry import Geometry
from gbc_cli.config.projections import Projections
from gbc_cli.config.simulation import Phantom


@dataclass(frozen=True)
class ScanDescription:
    """The parts of a config from which a scan is opened or designed."""

    projections: Projections
    geometry: Geometry
    # A trajectory that leaves its views or its height open takes enough for these.
    voxel_size: float | None = None
    phantom: Phantom = field(default_factory=Phantom)
    vertical_angle: float | None = None  # of the cone, if less than the detector is to be used
    memory: int | None = None  # compute.memory, in bytes
    has_time_windows: bool = False  # so a second pass over the same positions is not averaged in
