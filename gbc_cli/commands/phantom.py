"""The object that `simulate` scans and `evaluate` compares with, from the config alone."""

from dataclasses import replace

import numpy as np

from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Detector, Trajectory
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.circle import fit_circle
from gbc_cli.geometry.classification import TrajectoryKind, classify_trajectory
from gbc_cli.geometry.redundancy import share_lines
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.fitting import design_locus, fit_locus
from gbc_cli.phantoms.configured import Phantom, phantom_in
from gbc_cli.phantoms.detector import stored_values
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.design import complete_trajectory, design_scanner
from gbc_cli.scan.views import build_views

_CIRCLE_FILL = 0.9  # of the radius, which leaves air at the sides as GBC's soft edge does


def open_phantom(config: Config) -> Phantom:
    absorbs = stored_values(config.simulation, config.projections) != "line_integrals"
    support, memory = _nominal_support(description(config)), config.compute.memory
    return phantom_in(config.simulation.phantom, support, absorbs=absorbs, memory=memory)


def simulated_views(config: Config) -> Views:
    return stored_views(complete_trajectory(description(config), config.reconstruction.window))


def stored_views(described: ScanDescription) -> Views:
    """The views of the images as they will be stored, in a scan that has no frames yet."""
    shape = described.geometry.detector.shape
    if shape is None:
        raise InputError("a simulation needs geometry.detector.shape, as [rows, columns]")
    return build_views(described, shape)


def _nominal_support(described: ScanDescription) -> Support:
    """The support with no misalignment, so that a config from `gbc align` keeps its phantom."""
    geometry, trajectory = described.geometry, described.geometry.trajectory or Trajectory()
    if not (geometry.table or geometry.vectors or geometry.rtk or trajectory.kind == "circle"):
        locus = design_locus(design_scanner(described), sphere=trajectory.kind == "sphere")
        return replace(locus.support, centre=(trajectory.centre, 0.0, 0.0))

    straight = Detector(pixel_size=geometry.detector.pixel_size, shape=geometry.detector.shape)
    geometry = geometry.model_copy(update={"detector": straight, "motion": None})
    views = stored_views(replace(described, geometry=geometry))
    try:
        kind = classify_trajectory(views)
        if kind == TrajectoryKind.CIRCLE:
            return _within_circle(views)
        return fit_locus(views, sphere=kind == TrajectoryKind.SPHERE).support
    except InputError:  # any trajectory can be simulated
        heights, radius = views.source[:, 2], np.hypot(*views.source[:, :2].T).min()
        distance = np.linalg.norm(views.centre - views.source, axis=1).max()
        support = design_locus(Scanner(radius, distance, views.pitch, views.shape)).support
        return replace(support, centre=(float(heights.min() + heights.max()) / 2, 0.0, 0.0))


def _within_circle(views: Views) -> Support:
    """A region no wider than FDK's support is high, unless the detector sees only a slice."""
    circle = fit_circle(views)
    support = circle.support(share_lines(circle, np.ones(len(views), bool)).side)
    radius = _CIRCLE_FILL * support.radius
    if support.height > radius / 2:
        radius = min(radius, support.height / 2)
    return replace(support, radius=radius)
