"""The object that `simulation.phantom` describes."""

import math

import numpy as np

from gbc_cli.config.simulation import Phantom as Settings
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.tomograms import Tomogram, open_tomogram
from gbc_cli.phantoms.changes import average_ellipsoids
from gbc_cli.phantoms.ellipsoids import SHEPP_LOGAN_LARGEST_INTEGRAL, SHEPP_LOGAN_RADIUS, Ellipsoids
from gbc_cli.phantoms.voxels import Voxels
from gbc_cli.system import machine

Phantom = Ellipsoids | Voxels

# The part of the field of view's width that a phantom takes by default, as in the paper.
FILL = 0.979
_LARGEST_USEFUL_INTEGRAL = 4.0


def phantom_in(
    settings: Settings, support: Support, *, absorbs: bool = False, memory: int | None = None
) -> Phantom:
    """Make the configured phantom, sized and centred by the field of view where nothing is set.

    Shepp-Logan is thinned if it `absorbs` photons, so that it lets some through. Ellipsoids that
    change are given as their mean over the scan.
    """
    if settings.path:
        with open_tomogram(settings.path, settings.dataset) as file:
            return Voxels(
                _read_volume(file, settings.scale or 1.0, memory),
                _volume_grid(settings, file, support),
            )
    if settings.ellipsoids:
        return average_ellipsoids(settings)

    unit = settings.unit_length or FILL * support.radius / SHEPP_LOGAN_RADIUS
    scale = settings.scale or 1.0
    excess = SHEPP_LOGAN_LARGEST_INTEGRAL * unit / _LARGEST_USEFUL_INTEGRAL
    if not settings.scale and excess > 1 and absorbs:
        scale = 10.0 ** -math.ceil(math.log10(excess))
    return Ellipsoids.shepp_logan(unit, (settings.centre or support.centre)[::-1], scale)


def phantom_ends(settings: Settings, support: Support) -> tuple[float, float]:
    """The lowest and highest z of `phantom_in`, without reading any voxels."""
    if settings.path is None:
        return phantom_in(settings, support).ends
    with open_tomogram(settings.path, settings.dataset) as file:
        grid = _volume_grid(settings, file, support)
    return float(grid.lower[0]), float(grid.upper[0])


def _volume_grid(settings: Settings, file: Tomogram, support: Support) -> Grid:
    """The position of a phantom's voxels."""
    diagonal = math.hypot(*(file.shape if support.is_ball else file.shape[1:]))
    spacing = file.spacing or 2 * FILL * support.radius / diagonal
    centre = settings.centre or support.centre
    return Grid.centred(file.shape, settings.voxel_size or spacing, centre)


def _read_volume(file: Tomogram, scale: float, memory: int | None) -> np.ndarray:
    needed = machine.resident_memory() + 4 * math.prod(file.shape)
    limit = machine.memory_limit(memory)
    machine.require_memory(needed, limit, f"hold {file.path}", "use a smaller phantom")
    volume = file.read(0, file.shape[0])
    volume *= scale
    if not np.isfinite([volume.min(), volume.max()]).all():
        raise InputError(f"simulation.phantom.path: {file.path} holds NaN or infinite values")
    return volume
