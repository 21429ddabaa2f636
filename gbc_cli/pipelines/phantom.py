"""The object that `simulate` scans and `evaluate` compares with, from the config alone."""

import math
from dataclasses import replace

import numpy as np

from gbc_cli import resources
from gbc_cli.config.scan import Detector
from gbc_cli.config.schema import Config
from gbc_cli.config.simulation import Ellipsoid
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.io.tomograms import Tomogram, open_tomogram
from gbc_cli.method.fitting import design_locus, fit_locus
from gbc_cli.phantoms.detector import stored_values
from gbc_cli.phantoms.ellipsoids import SHEPP_LOGAN_LARGEST_INTEGRAL, SHEPP_LOGAN_RADIUS, Ellipsoids
from gbc_cli.phantoms.voxels import Voxels
from gbc_cli.pipelines.views import configured_views
from gbc_cli.units import format_bytes

Phantom = Ellipsoids | Voxels

# How much of the support a phantom takes by default: as much as in the paper.
FILL = 0.979
_LARGEST_USEFUL_INTEGRAL = 4.0


def open_phantom(config: Config) -> Phantom:
    return phantom_in(config, _nominal_support(config))


def phantom_in(config: Config, support: Support) -> Phantom:
    """The support's centre and radius settle what the config leaves open."""
    settings = config.simulation.phantom
    if settings.path:
        with open_tomogram(settings.path, settings.dataset) as file:
            return Voxels(_read_volume(config, file), _volume_grid(config, file, support))
    if settings.ellipsoids:
        return _listed(settings.ellipsoids, settings.scale or 1.0)

    unit = settings.unit_length or FILL * support.radius / SHEPP_LOGAN_RADIUS
    scale = settings.scale or 1.0
    excess = SHEPP_LOGAN_LARGEST_INTEGRAL * unit / _LARGEST_USEFUL_INTEGRAL
    if not settings.scale and excess > 1 and stored_values(config) != "line_integrals":
        scale = 10.0 ** -math.ceil(math.log10(excess))
    return Ellipsoids.shepp_logan(unit, (settings.centre or support.centre)[::-1], scale)


def phantom_ends(config: Config, support: Support) -> tuple[float, float]:
    """The lowest and highest z of `phantom_in`, without reading any voxels."""
    settings = config.simulation.phantom
    if settings.path is None:
        return phantom_in(config, support).ends
    with open_tomogram(settings.path, settings.dataset) as file:
        grid = _volume_grid(config, file, support)
    return float(grid.lower[0]), float(grid.upper[0])


def design_scanner(config: Config) -> Scanner:
    """For a scan that has no frames yet."""
    geometry, detector = config.geometry, config.geometry.detector
    needed = {
        "source_to_axis": geometry.source_to_axis,
        "source_to_detector": geometry.source_to_detector,
        "detector.pixel_size": detector.pixel_size,
        "detector.shape": detector.shape,
    }
    if missing := [f"geometry.{key}" for key, value in needed.items() if value is None]:
        raise InputError(f"to describe the scanner, set {', '.join(missing)}")
    scanner = Scanner(*needed.values())  # type: ignore[arg-type]
    if scanner.source_to_detector < scanner.source_to_axis:
        raise InputError("geometry.source_to_detector must be at least geometry.source_to_axis")
    return replace(scanner, shape=scanner.shape[::-1]) if config.projections.transpose else scanner


def simulated_views(config: Config) -> Views:
    """The views of the stored images, in a scan that has no frames yet."""
    shape = config.geometry.detector.shape
    if shape is None:
        raise InputError("a simulation needs geometry.detector.shape, as [rows, columns]")
    return configured_views(config, shape)


def _nominal_support(config: Config) -> Support:
    """With no misalignment, so that the config from `gbc align` keeps its phantom."""
    geometry = config.geometry
    if not (geometry.table or geometry.vectors or geometry.rtk):
        trajectory = geometry.trajectory
        sphere = trajectory is not None and trajectory.kind == "sphere"
        support = design_locus(design_scanner(config), sphere=sphere).support
        return replace(support, centre=(trajectory.centre if trajectory else 0.0, 0.0, 0.0))

    straight = Detector(pixel_size=geometry.detector.pixel_size, shape=geometry.detector.shape)
    geometry = geometry.model_copy(update={"detector": straight})
    views = simulated_views(config.model_copy(update={"geometry": geometry}))
    try:
        return fit_locus(views).support
    except InputError:  # a circle, say, which can be simulated all the same
        heights, radius = views.source[:, 2], np.hypot(*views.source[:, :2].T).min()
        distance = np.linalg.norm(views.centre - views.source, axis=1).max()
        support = design_locus(Scanner(radius, distance, views.pitch, views.shape)).support
        return replace(support, centre=(float(heights.min() + heights.max()) / 2, 0.0, 0.0))


def _listed(ellipsoids: tuple[Ellipsoid, ...], scale: float) -> Ellipsoids:
    return Ellipsoids(
        centres=np.array([each.centre[::-1] for each in ellipsoids]),
        semi_axes=np.array([each.semi_axes[::-1] for each in ellipsoids]),
        angles=np.array([each.angle for each in ellipsoids]),
        values=np.array([scale * each.value for each in ellipsoids]),
    )


def _volume_grid(config: Config, file: Tomogram, support: Support) -> Grid:
    settings = config.simulation.phantom
    diagonal = math.hypot(*(file.shape if support.is_ball else file.shape[1:]))
    spacing = file.grid.spacing if file.grid else 2 * FILL * support.radius / diagonal
    centre = settings.centre or support.centre
    return Grid.centred(file.shape, settings.voxel_size or spacing, centre)


def _read_volume(config: Config, file: Tomogram) -> np.ndarray:
    limit = resources.memory_limit(config.compute.memory)
    needed = resources.resident_memory() + 4 * math.prod(file.shape)
    if needed > limit:
        raise InputError(
            f"holding {file.path} takes {format_bytes(needed)} of memory, but only "
            f"{format_bytes(limit)} is allowed; raise compute.memory or use a smaller phantom"
        )
    volume = file.read(0, file.shape[0])
    volume *= config.simulation.phantom.scale or 1.0
    if not np.isfinite([volume.min(), volume.max()]).all():
        raise InputError(f"simulation.phantom.path: {file.path} holds NaN or infinite values")
    return volume
