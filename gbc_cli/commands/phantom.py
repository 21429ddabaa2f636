"""The object that `simulate` scans and `evaluate` compares with, from the config alone."""

from dataclasses import replace

import numpy as np

from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Detector
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.fitting import design_locus, fit_locus
from gbc_cli.phantoms.configured import Phantom, phantom_in
from gbc_cli.phantoms.detector import stored_values
from gbc_cli.scan.views import configured_views


def open_phantom(config: Config) -> Phantom:
    absorbs = stored_values(config.simulation, config.projections) != "line_integrals"
    support, memory = _nominal_support(config), config.compute.memory
    return phantom_in(config.simulation.phantom, support, absorbs=absorbs, memory=memory)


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
    return configured_views(description(config), shape)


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
