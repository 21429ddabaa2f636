"""`gbc plan`: a scan designed for a scanner and a sample, as a table that a stage can drive."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from gbc_cli.commands.outputs import prepare_output
from gbc_cli.commands.planning.alternatives import Option, describe_cylinder, find_alternatives
from gbc_cli.commands.planning.result import ScanPlan, Travel
from gbc_cli.commands.planning.sweeps import find_shortest_window
from gbc_cli.commands.planning.table import choose_mover, write_views
from gbc_cli.commands.planning.trajectory import Design, choose_trajectory, design_scan
from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Trajectory
from gbc_cli.config.loading import ConfigLike, resolve_config
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.figures.comparison import FIGURE_SUFFIXES
from gbc_cli.figures.plan import draw_plan
from gbc_cli.io.outputs import OutputFile, keep_copy
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.projections.series import find_files
from gbc_cli.methods.base import Method
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.fitting import fit_locus
from gbc_cli.methods.request import Request
from gbc_cli.scan import design
from gbc_cli.system.warning_log import collect_warnings

log = logging.getLogger(__name__)


def plan(config: ConfigLike, *, overwrite: bool = False) -> ScanPlan:
    """Design a scan, and write its stage table (or vectors, for a sphere) and a figure.

    `config` is a `Config`, the path of one, or a dict. Lengths in the result are in millimetres.

    >>> import gbc_cli
    >>> config = {
    ...     "geometry": {
    ...         "source_to_axis": 100,
    ...         "source_to_detector": 250,
    ...         "detector": {"shape": [40, 48], "pixel_size": 5},
    ...     },
    ...     "plan": {"sample_diameter": 60, "sample_height": 90},
    ... }
    >>> result = gbc_cli.plan(config)
    >>> result.table.name, len(result.views) >= result.views_needed
    ('plan.csv', True)
    """
    config = resolve_config(config)
    with collect_warnings() as warnings:
        trajectory, moves = choose_trajectory(config), choose_mover(config)
        table, figure = _choose_paths(config, trajectory)
        table_keys = ["plan.table", "geometry.table.path", "geometry.vectors.path"]
        table_file = prepare_output(config, table, "plan", overwrite, table_keys)
        figure_file = prepare_output(config, figure, "plan", overwrite, ["plan.figure"])
        scanner = design.design_scanner(description(config))
        planned = design_scan(config, scanner, trajectory)
        sample, views, window = planned.sample, planned.views, planned.window
        request, method = _predict_reconstruction(config, planned)
        report, sweeps = method.report, config.plan.sweeps
        locus = fit_locus(request.views, window, sphere=method.support.is_ball)
        comparison, shortest = [], None
        if sweeps > 1:
            shortest = find_shortest_window(request, method, len(views) // sweeps)
        if report.name == "gbc" and isinstance(locus, Cylinder):
            comparison = _compare(config, planned, locus)
        with table_file.write() as listing, figure_file.write() as drawing:
            write_views(listing, config, views)
            draw_plan(drawing, scanner, locus, report.field_of_view, sample, views)
            if _changes_own_table(table_file, listing) and _is_measured(config):
                keep_copy(table, "may be the only record of the measured scan's views")
    angle = window.vertical_angle
    return ScanPlan(
        locus=locus,
        sample=sample,
        views=views,
        views_needed=report.sufficient_views,
        voxel_size=method.grid.spacing[0],
        table=table,
        figure=figure,
        warnings=warnings,
        method=report.name,
        field_of_view=report.field_of_view,
        moves=moves,
        view_time=config.plan.view_time,
        vertical_angle=round(math.degrees(angle), 9) if angle else None,
        sweeps=sweeps,
        shortest_window=shortest,
        comparison=comparison,
    )


def _changes_own_table(table: OutputFile, new: Path) -> bool:
    """Whether an earlier plan's table would be replaced by one with other rows."""
    if not table.path.is_file() or table.find_foreign():
        return False
    older, newer = (path.read_bytes().partition(b"\n")[2] for path in (table.path, new))
    return older != newer


def _is_measured(config: Config) -> bool:
    if (path := config.projections.path) is None:
        return False
    with suppress(InputError):
        return not open_raw_dataset(path, config.projections).simulated
    with suppress(InputError):  # such as a scan that is still running
        return bool(find_files(path))
    return False


def _choose_paths(config: Config, trajectory: Trajectory) -> tuple[Path, Path]:
    listing = config.geometry.table or config.geometry.vectors
    neighbour = config.output.path or config.projections.path or config.plan.figure
    name = "plan.geom" if trajectory.kind == "sphere" else "plan.csv"
    default = listing.path if listing else (neighbour.parent if neighbour else Path.cwd()) / name
    table = config.plan.table or default
    figure = config.plan.figure or table.with_suffix(".png")
    if figure.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"plan.figure must end in one of {', '.join(FIGURE_SUFFIXES)}")
    if figure == table:
        raise InputError("plan.table and plan.figure must differ")
    return table, figure


def _predict_reconstruction(config: Config, planned: Design) -> tuple[Request, Method]:
    """The request and the method that `reconstruct` finds with the file."""
    with TemporaryDirectory() as folder:
        source = write_views(Path(folder) / "plan", config, planned.views)
        described = design.with_trajectory(description(config), **source)
        request = design.make_future_request(described, planned.window)
        if len(request.views) < len(planned.views):
            log.warning(
                "projections.views and geometry.rows keep only %d of the %d planned views",
                len(request.views),
                len(planned.views),
            )
    method = build_method(request)
    for warning in method.report.warnings:
        log.warning("%s", warning)
    return request, method


def _compare(config: Config, planned: Design, locus: Cylinder) -> list[Option]:
    """The filled cylinder, and then the ordinary scans that hold as much of the sample."""
    described, views = description(config), planned.views
    sample = replace(planned.sample, radius=min(planned.sample.radius, locus.support.radius))
    options = [describe_cylinder(described, locus, len(views), Travel.of(views).lift)]
    for option in find_alternatives(described, sample):
        if option.lift > (config.plan.max_lift or math.inf):
            option = replace(option, remark=f"{option.remark}; beyond plan.max_lift")
        options.append(option)
    return options
