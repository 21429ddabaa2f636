"""The object that `simulate` scans and `evaluate` compares with, from the config alone."""

from contextlib import suppress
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
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.gbc.fitting import design_locus, fit_locus
from gbc_cli.methods.iterative.field import find_field
from gbc_cli.methods.request import Request
from gbc_cli.phantoms.configured import Phantom, phantom_in
from gbc_cli.phantoms.detector import stored_values
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.design import complete_trajectory, design_scanner
from gbc_cli.scan.trajectory import stated_height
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
    if geometry.table or geometry.vectors or geometry.rtk or trajectory.kind == "circle":
        views = _straight_views(described)
        return _fit_into_scan(_fit_support(views), views)
    locus = design_locus(design_scanner(described), sphere=trajectory.kind == "sphere")
    support = replace(locus.support, centre=(trajectory.centre, 0.0, 0.0))
    if trajectory.kind == "helix" and stated_height(trajectory):  # or it is made to suit
        return _fit_into_scan(support, _straight_views(described))
    return support


def _straight_views(described: ScanDescription) -> Views:
    detector = described.geometry.detector
    straight = Detector(pixel_size=detector.pixel_size, shape=detector.shape)
    geometry = described.geometry.model_copy(update={"detector": straight, "motion": None})
    return stored_views(replace(described, geometry=geometry))


def _fit_support(views: Views) -> Support:
    """FDK's support for a circle, GBC's for a cylinder or sphere, or else what the views see."""
    try:
        kind = classify_trajectory(views)
        if kind == TrajectoryKind.CIRCLE:
            return _within_circle(views)
        if kind == TrajectoryKind.OTHER:
            field = find_field(views, kind)
            size = _CIRCLE_FILL * float(field.extent.min())
            return Support(field.centre, size / 2, size)
        return fit_locus(views, sphere=kind == TrajectoryKind.SPHERE).support
    except InputError:  # any trajectory can be simulated
        heights, radius = views.source[:, 2], np.hypot(*views.source[:, :2].T).min()
        distance = np.linalg.norm(views.centre - views.source, axis=1).max()
        support = design_locus(Scanner(radius, distance, views.pitch, views.shape)).support
        return replace(support, centre=(float(heights.min() + heights.max()) / 2, 0.0, 0.0))


def _within_circle(views: Views) -> Support:
    """The part of FDK's support that a phantom may fill."""
    circle = fit_circle(views)
    support = circle.support(share_lines(circle, np.ones(len(views), bool)).side)
    return _shrink_to_height(replace(support, radius=_CIRCLE_FILL * support.radius))


def _fit_into_scan(support: Support, views: Views) -> Support:
    """Move and shrink a support into the field of view of a helix or of stacked circles."""
    kind = classify_trajectory(views)
    if kind in (TrajectoryKind.HELIX, TrajectoryKind.STACKED_CIRCLES):
        with suppress(InputError):  # any trajectory can be simulated
            field = build_method(Request(views, kind)).report.field_of_view
            return _shrink_to_height(replace(field, radius=min(field.radius, support.radius)))
    return support


def _shrink_to_height(support: Support) -> Support:
    """A region no wider than it is high, unless it is only a slice."""
    if support.height > support.radius / 2:
        return replace(support, radius=min(support.radius, support.height / 2))
    return support
