"""`gbc plan`: a scan designed for a scanner and a sample, as a table that a stage can drive."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gbc_cli.commands.outputs import prepare_output
from gbc_cli.commands.plan_sample import planned_sample
from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Table, TextFile, Trajectory
from gbc_cli.config.loading import ConfigLike, resolve_config
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.figures.comparison import FIGURE_SUFFIXES
from gbc_cli.figures.plan import draw_plan
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.geometry.views import Views
from gbc_cli.io.outputs import OutputFile, keep_copy
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.projections.series import find_files
from gbc_cli.io.tables import read_stage_table, write_stage_table, write_vectors
from gbc_cli.methods.gbc.cylinder import Cylinder
from gbc_cli.methods.gbc.fitting import fit_locus
from gbc_cli.methods.gbc.sphere import Sphere
from gbc_cli.phantoms.configured import FILL
from gbc_cli.scan import design
from gbc_cli.scan.trajectory import build_trajectory, stated_height
from gbc_cli.system.warning_log import collect_warnings
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ScanPlan:
    """The result of `plan`. Lengths are in millimetres."""

    locus: Cylinder | Sphere
    sample: Support
    views: Views  # in the order in which to take them
    views_needed: int
    voxel_size: float
    table: Path
    figure: Path
    warnings: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        """What --json prints. Sizes are in bytes, and `shape` is of the whole field of view."""
        return {
            "sample_diameter": 2 * self.sample.radius,
            "sample_height": self.sample.height,
            "source_radius": self.locus.radius,
            "lift": float(np.ptp(self.views.source[:, 2])),
            "support_radius": self.locus.support.radius,
            "support_height": self.locus.support.height,
            "views": len(self.views),
            "sufficient_views": self.views_needed,
            "voxel_size": self.voxel_size,
            "shape": self._shape,
            "projection_bytes": self._projection_bytes,
            "table": str(self.table),
            "figure": str(self.figure),
            "warnings": self.warnings,
        }

    @property
    def _shape(self) -> list[int]:
        return [math.ceil(side / self.voxel_size - 1e-6) for side in self.locus.support.extent]

    @property
    def _projection_bytes(self) -> int:
        return 2 * len(self.views) * math.prod(self.views.shape)

    def summary(self) -> list[tuple[str, str]]:
        shape, counts = self._shape, format_bytes(self._projection_bytes)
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
            ("whole field of view", "{} × {} × {} voxels, {} as float32".format(*shape, floats)),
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
        trajectory = _choose_trajectory(config)
        table, figure = _choose_paths(config, trajectory)
        table_keys = ["plan.table", "geometry.table.path", "geometry.vectors.path"]
        table_file = prepare_output(config, table, "plan", overwrite, table_keys)
        figure_file = prepare_output(config, figure, "plan", overwrite, ["plan.figure"])
        scanner = design.design_scanner(description(config))
        sample, views = _design(config, scanner, trajectory)
        locus, needed, voxel = _predict_reconstruction(config, views)
        with table_file.write() as listing, figure_file.write() as drawing:
            _write(listing, config, views)
            draw_plan(drawing, scanner, locus, sample, views)
            if _changes_own_table(table_file, listing) and _is_measured(config):
                keep_copy(table, "may be the only record of the measured scan's views")
    return ScanPlan(locus, sample, views, needed, voxel, table, figure, warnings)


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


def _choose_trajectory(config: Config) -> Trajectory:
    trajectory = config.geometry.trajectory or Trajectory()
    if trajectory.kind == "circle":
        raise InputError(
            "gbc plan designs scans that fill a cylinder or a sphere, and geometry.trajectory is a "
            "circle. Remove it to plan such a scan on this scanner. For the circle's field of view "
            "and views, run gbc reconstruct --dry-run"
        )
    if config.reconstruction.method == "fdk":
        raise InputError("reconstruction.method is fdk, but gbc plan designs scans for GBC")
    if "kind" in trajectory.model_fields_set:
        return trajectory
    return trajectory.model_copy(update={"kind": "helix"})


def _design(config: Config, scanner: Scanner, trajectory: Trajectory) -> tuple[Support, Views]:
    """The sample, and the stage's positions in their order, with the detector still straight."""
    described, window = description(config), config.reconstruction.window
    locus = design.find_usable_locus(described, trajectory, window)
    sample = planned_sample(config, scanner, locus.support)
    if isinstance(locus, Cylinder):
        height = _make_tall_enough(locus, trajectory, sample).height
        trajectory = trajectory.model_copy(update={"height": height})
    described = design.choose_view_count(
        design.with_trajectory(described, trajectory=trajectory), window
    )
    views = build_trajectory(described, scanner)
    return sample, views if trajectory.kind == "helix" else views[_driving_order(views, locus)]


def _predict_reconstruction(config: Config, views: Views) -> tuple[Cylinder | Sphere, int, float]:
    """The locus, sufficient views and voxel size that `reconstruct` finds with the file."""
    window = config.reconstruction.window
    with TemporaryDirectory() as folder:
        source = _write(Path(folder) / "plan", config, views)
        described = design.with_trajectory(description(config), **source)
        if len(used := design.plan_unwritten_scan(described).views) < len(views):
            log.warning(
                "projections.views and geometry.rows keep only %d of the %d planned views",
                len(used),
                len(views),
            )
        method = design.build_future_method(described, window)
    locus = fit_locus(used, window, sphere=method.support.is_ball)
    for warning in method.report.warnings:
        log.warning("%s", warning)
    return locus, method.report.sufficient_views, method.grid.spacing[0]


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


def _make_tall_enough(locus: Cylinder, trajectory: Trajectory, sample: Support) -> Cylinder:
    enough = locus.holding(sample.height / FILL)
    locus = locus.with_height(stated_height(trajectory) or enough.height)
    if locus.support.height < sample.height:
        problem = (
            f"geometry.trajectory spans {locus.height:.4g} mm, but a sample "
            f"{sample.height:.4g} mm high needs {enough.height:.4g} mm"
        )
        if locus.support.height <= 0:
            raise InputError(problem)
        log.warning("%s; its ends will be outside the field of view", problem)
    return locus


def _driving_order(views: Views, locus: Cylinder | Sphere) -> np.ndarray:
    """An order in which a lift never reverses, or an arm climbs the sphere ring by ring."""
    x, y, z = (views.source - locus.centre[::-1]).T
    if isinstance(locus, Cylinder):
        return np.argsort(z)
    ring = np.arctan2(z, np.hypot(x, y)) // math.sqrt(4 * math.pi / len(views))
    return np.lexsort([np.arctan2(x, -y), ring])


def _stage_positions(views: Views) -> tuple[np.ndarray, np.ndarray]:
    """The angles and heights of the sources, with each turn going the shorter way round."""
    x, y, z = views.source.T
    return np.unwrap(np.arctan2(x, -y)), z


def _write(path: Path, config: Config, views: Views) -> dict[str, TextFile]:
    """Write the table or the vectors. Returns the key of `geometry` that reads the file."""
    geometry = config.geometry
    if geometry.vectors or (geometry.trajectory and geometry.trajectory.kind == "sphere"):
        write_vectors(path, views.as_rows())
        return {"vectors": TextFile(path=path)}
    table = (geometry.table or Table(path=path)).model_copy(update={"path": path})
    planned = np.array(_stage_positions(views)) * (-1 if table.moves == "sample" else 1)
    write_stage_table(path, *planned)
    with suppress(InputError):
        angles, heights = read_stage_table(table)
        if heights is not None and np.allclose([angles, heights], planned):
            return {"table": table}
    raise InputError(
        "the columns, units and separators under geometry.table would misread the planned table, "
        "which names its own; leave only path and moves"
    )
