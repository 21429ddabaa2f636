"""`gbc evaluate`: how far a tomogram is from a reference."""

import json
import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli import resources
from gbc_cli.commands.metrics import ErrorSums
from gbc_cli.commands.phantom import open_phantom
from gbc_cli.config.evaluation import Limits
from gbc_cli.config.schema import Config
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.comparison import FIGURE_SUFFIXES, Excerpts, draw_comparison
from gbc_cli.geometry.grid import Grid, Shape
from gbc_cli.io.atomic import atomic_output, check_output
from gbc_cli.io.tomograms import Tomogram, open_tomogram, tomogram_path
from gbc_cli.progress import progress
from gbc_cli.units import MEBIBYTE, format_bytes
from gbc_cli.version import __version__

log = logging.getLogger(__name__)

REPORT_VERSION = 1

_FIGURE_MEMORY = 80 * MEBIBYTE
_THICKEST_SLAB = 16  # slices; more is no faster


@dataclass(frozen=True)
class Evaluation:
    tomogram: Path
    reference: Path | None  # None stands for the simulated phantom
    box: dict[str, float]
    support: dict[str, float] | None
    failures: list[str]
    report: Path | None = None
    figure: Path | None = None

    @property
    def metrics(self) -> dict[str, Any]:
        """The report. JSON has no infinity or NaN, so those become null."""

        def strict(values: dict[str, float]) -> dict[str, float | None]:
            return {name: value if math.isfinite(value) else None for name, value in values.items()}

        return {
            **strict(self.box),
            "support": self.support and strict(self.support),
            "failures": self.failures,
            "tomogram": str(self.tomogram),
            "reference": self.reference and str(self.reference),
            "format_version": REPORT_VERSION,
            "program_version": __version__,
        }

    def summary(self) -> list[tuple[str, str]]:
        rows = [("tomogram", str(self.tomogram))]
        rows.append(("reference", str(self.reference or "the simulated phantom")))
        for name, value in self.box.items():
            inside = self.support and f" ({_shown(name, self.support[name])} in the support)"
            rows.append((name, _shown(name, value) + (inside or "")))
        files = (("report", self.report), ("figure", self.figure))
        return rows + [(name, str(path)) for name, path in files if path]


@dataclass(frozen=True)
class _Reference:
    read: Callable[[int, int], np.ndarray]  # the part that matches those slices of the tomogram
    slice_voxels: int  # how many it reads for each


def evaluate(config: Config, *, overwrite: bool = False) -> Evaluation:
    """Compare the tomogram with its reference, and write the report and the figure."""
    path, settings = tomogram_path(config.output), config.evaluation
    if not path.exists():
        raise InputError(f"there is no tomogram at {path} (output.path); run gbc reconstruct first")
    _check_named_outputs(config, overwrite)

    box, inside = ErrorSums(), ErrorSums()
    with ExitStack() as files:
        tomogram = files.enter_context(open_tomogram(path))
        grid, support, depth = tomogram.grid, tomogram.support, tomogram.shape[0]
        reference = _open_reference(config, tomogram, files)
        limit = resources.memory_limit(config.compute.memory)
        thickness = _slab_thickness(tomogram.shape, reference.slice_voxels, limit)
        found, true = Excerpts(tomogram.shape), Excerpts(tomogram.shape)

        def compare(start: int, stop: int) -> None:
            pairs = zip(tomogram.read(start, stop), reference.read(start, stop), strict=True)
            for index, (image, truth) in enumerate(pairs, start):
                box.add(image, truth)
                if grid and support:
                    mask = support.mask(grid.slab(index, index + 1))[0]
                    inside.add(image[mask], truth[mask])
                found.add(index, image)
                true.add(index, truth)

        with progress("evaluating", depth, "slices") as advance:
            for start in range(0, depth, thickness):
                compare(start, min(start + thickness, depth))
                advance(min(thickness, depth - start))

    overall = box.metrics(box.peak)
    within = inside.metrics(box.peak) if inside.voxels else None
    if not math.isfinite(overall["err_1"]):
        log.warning("the tomogram or its reference holds values that are not finite")
    failures = _failures(settings.limits, overall, within)
    result = Evaluation(path, settings.reference, overall, within, failures)

    def write_report(target: Path) -> None:
        target.write_text(json.dumps(result.metrics, indent=2, allow_nan=False) + "\n")

    def write_figure(target: Path) -> None:
        if (needed := resources.resident_memory() + _FIGURE_MEMORY) > limit:
            raise GbcError(
                f"drawing the figure needs compute.memory: {resources.sufficient(needed)}"
            )
        scores = "     ".join(f"{name} {_shown(name, value)}" for name, value in overall.items())
        draw_comparison(target, found, true, grid, f"{path.name}\n{scores}")

    return replace(
        result,
        report=_save(write_report, settings.report, Path(f"{path}.evaluation.json"), overwrite),
        figure=_save(write_figure, settings.figure, Path(f"{path}.evaluation.png"), overwrite),
    )


def _check_named_outputs(config: Config, overwrite: bool) -> None:
    settings = config.evaluation
    if settings.figure and settings.figure.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"evaluation.figure must end in one of {', '.join(FIGURE_SUFFIXES)}")
    inputs = (config.output.path, settings.reference, config.projections.path)
    taken = {path.resolve() for path in inputs if path}
    for key, path in (("report", settings.report), ("figure", settings.figure)):
        if path:
            if path.resolve() in taken:
                raise InputError(f"evaluation.{key}: the config uses {path} for something else")
            taken.add(path.resolve())
            check_output(path, overwrite)


def _save(
    write: Callable[[Path], None], named: Path | None, default: Path, overwrite: bool
) -> Path | None:
    """A file under its default name only follows the tomogram: it is refreshed, or done without."""
    try:
        with atomic_output(named or default, overwrite or not named) as partial:
            write(partial)
    except GbcError as error:
        if named:
            raise
        log.warning("%s was not written: %s", default.name, error)
        return None
    return named or default


def _open_reference(config: Config, tomogram: Tomogram, files: ExitStack) -> _Reference:
    path = config.evaluation.reference
    if path is None:
        return _phantom(config, tomogram)
    if not path.exists() and "*" not in path.name:
        raise InputError(f"evaluation.reference: {path} does not exist")
    volume = files.enter_context(open_tomogram(path, config.evaluation.dataset))
    z, y, x = _matching_part(volume, tomogram)
    return _Reference(
        lambda start, stop: volume.read(z.start + start, z.start + stop)[:, y, x],
        math.prod(volume.shape[1:]),
    )


def _phantom(config: Config, tomogram: Tomogram) -> _Reference:
    grid, volume = tomogram.grid, config.volume
    if grid is None:
        if volume.voxel_size is None or volume.centre is None:
            raise InputError(
                f"{tomogram.path} does not say where its voxels are; set volume.voxel_size and "
                "volume.centre, or compare it with a file through evaluation.reference"
            )
        grid = Grid.centred(tomogram.shape, volume.voxel_size, volume.centre)
    phantom = open_phantom(config)
    return _Reference(
        lambda start, stop: phantom.voxelised(grid.slab(start, stop)),
        2 * math.prod(grid.shape[1:]),
    )


def _matching_part(reference: Tomogram, tomogram: Tomogram) -> tuple[slice, ...]:
    outer, inner = reference.grid, tomogram.grid
    if outer and inner:
        part = outer.slices_of(inner)
        starts, stops = np.array([(axis.start, axis.stop) for axis in part]).T
        corners = (np.array([inner.lower, inner.upper]) - outer.lower) / outer.spacing
        on_grid = np.allclose(corners, [starts, starts + inner.shape], rtol=0, atol=0.01)
        if on_grid and (starts >= 0).all() and (stops <= outer.shape).all():
            return part
    if reference.shape != tomogram.shape:
        raise InputError(
            f"evaluation.reference has the shape {reference.shape} and the tomogram "
            f"{tomogram.shape}; they must be equal, unless the reference was written by gbc and "
            "the tomogram's voxels are among its own (see the volume section)"
        )
    if outer and inner:
        log.warning("the reference's voxels lie elsewhere than the tomogram's; comparing by index")
    return tuple(slice(0, side) for side in tomogram.shape)


def _slab_thickness(shape: Shape, reference_voxels: int, limit: int) -> int:
    nz, ny, nx = shape
    # The planes of the figure, one slice's errors in float64, and the readers' buffers.
    fixed = resources.resident_memory() + 8 * nz * (ny + nx) + 40 * ny * nx + 16 * MEBIBYTE
    per_slice = 4 * (ny * nx + reference_voxels)
    if fixed + per_slice > limit:
        raise InputError(
            f"{format_bytes(limit)} of memory is too little to evaluate this tomogram; "
            f"compute.memory: {resources.sufficient(fixed + per_slice + _FIGURE_MEMORY)} would do"
        )
    return min((limit - fixed) // per_slice, _THICKEST_SLAB)


def _failures(limits: Limits, box: dict[str, float], support: dict[str, float] | None) -> list[str]:
    metrics = box if limits.region == "box" else support
    if metrics is None:
        raise InputError(
            "evaluation.limits.region is support, but the tomogram records no support "
            "or lies wholly outside it"
        )
    return [
        f"{name} is {_shown(name, value)} in the {limits.region}, "
        f"and its limit is {_shown(name, limit)}"
        for name, value in metrics.items()
        if (limit := getattr(limits, name)) is not None
        and not (value >= limit if name == "psnr" else value <= limit)  # so that NaN fails
    ]


def _shown(name: str, value: float) -> str:
    return f"{value:.4g} {'dB' if name == 'psnr' else '/mm'}"
