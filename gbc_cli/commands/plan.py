"""`gbc plan`: a scan designed for a scanner and a sample, as a table that a stage can drive."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gbc_cli.commands.phantom import design_scanner
from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Table, Trajectory
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.figures.comparison import FIGURE_SUFFIXES
from gbc_cli.figures.plan import draw_plan
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.io.atomic import atomic_output, check_output
from gbc_cli.io.tables import read_stage_table, write_stage_table, write_vectors
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.fitting import design_locus
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.phantoms.configured import FILL, phantom_in
from gbc_cli.scan.trajectory import default_count, spread_views, stated_height, voxel_size
from gbc_cli.units import format_bytes

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ScanPlan:
    locus: Cylinder | Sphere
    sample: Support
    views: Views  # in the order in which to take them
    views_needed: int
    voxel_size: float
    table: Path
    figure: Path

    def summary(self) -> list[tuple[str, str]]:
        extent = self.locus.support.extent
        shape = [math.ceil(side / self.voxel_size) for side in extent]
        counts = format_bytes(2 * len(self.views) * math.prod(self.views.shape))
        floats = format_bytes(4 * math.prod(shape))
        return [
            (
                "sample",
                f"diameter {2 * self.sample.radius:.5g} mm, height {self.sample.height:.5g} mm",
            ),
            *self.locus.summary(),
            *self._travel(),
            ("views needed", f"{self.views_needed}, for voxels of {self.voxel_size:.4g} mm"),
            ("views planned", str(len(self.views))),
            ("projection data", f"{counts} as 16-bit counts"),
            ("whole support", "{} × {} × {} voxels, {} as float32".format(*shape, floats)),
            ("table", str(self.table)),
            ("figure", str(self.figure)),
        ]

    def _travel(self) -> list[tuple[str, str]]:
        if isinstance(self.locus, Sphere):
            return []
        angles, heights = _stage_positions(self.views)
        turns, moves = np.abs(np.diff(angles)).sum() / math.tau, max(len(angles) - 1, 1)
        return [
            ("travel", f"{np.ptp(heights):.5g} mm of lift, {turns:.1f} turns"),
            ("mean move", f"{np.ptp(heights) / moves:.4g} mm, {360 * turns / moves:.4g}°"),
        ]


def plan(config: Config, *, overwrite: bool = False) -> ScanPlan:
    """Write a stage table, or vectors for a sphere, and a figure."""
    scanner, trajectory = design_scanner(config), config.geometry.trajectory or Trajectory()
    if "kind" not in trajectory.model_fields_set:
        trajectory = trajectory.model_copy(update={"kind": "helix"})
    table, figure = _outputs(config, trajectory)
    for path in (table, figure):
        check_output(path, overwrite)

    locus = design_locus(scanner, sphere=trajectory.kind == "sphere")
    locus = replace(locus, centre=(trajectory.centre, 0.0, 0.0))
    sample = _sample(config, scanner, locus.support)
    if isinstance(locus, Cylinder):
        locus = _tall_enough(locus, trajectory, sample)
    voxel = voxel_size(description(config), scanner)
    needed = locus.views_needed(voxel)
    views = spread_views(trajectory, scanner, locus, default_count(trajectory, locus, needed))
    if trajectory.kind != "helix":
        views = views[_driving_order(views, locus)]
    if len(views) < needed:
        log.warning("geometry.trajectory has %d views, but %d are needed", len(views), needed)
    if trajectory.angle_step is not None:  # only the user's own steps can fail to fill
        locus.judge(locus.coverage(views.source))

    with atomic_output(table, overwrite) as new_table, atomic_output(figure, overwrite) as drawing:
        if isinstance(locus, Sphere) or config.geometry.vectors:
            write_vectors(new_table, views.as_rows())
        else:
            _write_table(new_table, views, config.geometry.table)
        draw_plan(drawing, scanner, locus, sample, views)
    return ScanPlan(locus, sample, views, needed, voxel, table, figure)


def _outputs(config: Config, trajectory: Trajectory) -> tuple[Path, Path]:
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


def _sample(config: Config, scanner: Scanner, support: Support) -> Support:
    """As the `plan` section gives it, or else the phantom, or else the volume."""
    stated, phantom, shape = config.plan, config.simulation.phantom, config.volume.shape
    widest = 2 * support.radius
    if phantom.unit_length or phantom.ellipsoids or phantom.path:
        body = phantom_in(phantom, support, memory=config.compute.memory)
        diameter, height = 2 * body.radius, 2 * max(abs(z - support.centre[0]) for z in body.ends)
    elif shape:
        voxel = voxel_size(description(config), scanner)
        diameter, height = voxel * max(shape[1:]), voxel * shape[0]
        if diameter > widest and not stated.sample_diameter:
            log.info(
                "the volume is wider than the support: %s", _remedy(scanner, support, diameter)
            )
        diameter = min(diameter, widest)
    else:
        diameter = height = stated.sample_diameter or widest
    diameter, height = stated.sample_diameter or diameter, stated.sample_height or height

    across = diameter
    if support.is_ball and stated.sample_height:
        across = math.hypot(diameter, height) if stated.sample_diameter else height
    if across > widest:
        raise InputError(
            f"the sample is {across:.4g} mm across, but the support only {widest:.4g} mm: "
            f"{_remedy(scanner, support, across)}"
        )
    if support.is_ball and not (stated.sample_height and stated.sample_diameter):
        return Support(support.centre, across / 2, across, is_ball=True)
    return Support(support.centre, diameter / 2, height)


def _remedy(scanner: Scanner, support: Support, diameter: float) -> str:
    """The support grows in proportion to the source's distance, while the cone stays the same."""
    distance = 1.001 * scanner.source_to_axis * diameter / (2 * support.radius)
    if distance + diameter / 2 < scanner.source_to_detector:
        return f"{diameter:.4g} mm would fit with geometry.source_to_axis at {distance:.4g} mm"
    return f"{diameter:.4g} mm needs a wider detector"


def _tall_enough(locus: Cylinder, trajectory: Trajectory, sample: Support) -> Cylinder:
    enough = locus.holding(sample.height / FILL)
    locus = locus.with_height(stated_height(trajectory) or enough.height)
    if locus.support.height < sample.height:
        problem = (
            f"geometry.trajectory spans {locus.height:.4g} mm, but a sample "
            f"{sample.height:.4g} mm high needs {enough.height:.4g} mm"
        )
        if locus.support.height <= 0:
            raise InputError(problem)
        log.warning("%s; its ends will be outside the support", problem)
    return locus


def _driving_order(views: Views, locus: Cylinder | Sphere) -> np.ndarray:
    """A lift that never reverses has no backlash. An arm climbs the sphere ring by ring."""
    x, y, z = (views.source - locus.centre[::-1]).T
    if isinstance(locus, Cylinder):
        return np.argsort(z)
    ring = np.arctan2(z, np.hypot(x, y)) // math.sqrt(4 * math.pi / len(views))
    return np.lexsort([np.arctan2(x, -y), ring])


def _stage_positions(views: Views) -> tuple[np.ndarray, np.ndarray]:
    """Each turn goes the shorter way round."""
    x, y, z = views.source.T
    return np.unwrap(np.arctan2(x, -y)), z


def _write_table(path: Path, views: Views, table: Table | None) -> None:
    sign = -1 if table and table.moves == "sample" else 1
    angles, heights = sign * np.array(_stage_positions(views))
    write_stage_table(path, angles, heights)
    if table:
        read = read_stage_table(table.model_copy(update={"path": path}))
        if read[1] is None or not np.allclose(np.array(read), [angles, heights]):
            raise InputError(
                "the columns and units under geometry.table would misread the planned table, "
                "which names its own; leave only path and moves"
            )
