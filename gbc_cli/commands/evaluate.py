"""`gbc evaluate`: a tomogram against its reference or, with none, against its own scan."""

import json
import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from gbc_cli.analysis.evaluation.comparison import (
    Reference,
    compare,
    file_reference,
    phantom_reference,
)
from gbc_cli.analysis.evaluation.quality.verdict import judge_tomogram
from gbc_cli.analysis.evaluation.results import Evaluation, Quality, check_limits, find_failures
from gbc_cli.analysis.geometry_check import THOROUGH_MEMORY, judge_geometry
from gbc_cli.analysis.hardening.fit import fit_hardening
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.outputs import prepare_output
from gbc_cli.commands.phantom import open_phantom
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.loading import ConfigLike, resolve_config
from gbc_cli.config.schema import Config
from gbc_cli.config.simulation import Phantom
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.comparison import FIGURE_MEMORY, FIGURE_SUFFIXES, draw_comparison
from gbc_cli.figures.quality import draw_quality
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.tomograms import Tomogram, open_tomogram, tomogram_path
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.system import machine

log = logging.getLogger(__name__)

Write = Callable[[Path], None]


def evaluate(
    config: ConfigLike, *, overwrite: bool = False, no_reference: bool = False
) -> Evaluation | Quality:
    """Score the tomogram, and write the report and the figure.

    Against a reference the result is an Evaluation, with errors in 1/mm. With `no_reference`, or a
    measured scan and no `evaluation.reference`, it is a Quality, with the noise in 1/mm and the
    resolution in mm.

    >>> import gbc_cli
    >>> _ = Path("ball.yaml").write_text('''
    ... projections: {path: ball.h5}
    ... geometry:
    ...   source_to_axis: 100 mm
    ...   source_to_detector: 250 mm
    ...   detector: {shape: [24, 32], pixel_size: 2 mm}
    ...   trajectory: {kind: circle, views: 60}
    ... simulation: {phantom: {ellipsoids: [{semi_axes: [6, 6, 6], value: 0.1}]}}
    ... output: {path: ball-tomogram.h5, preview: false}
    ... ''')
    >>> config = gbc_cli.load_config(Path("ball.yaml"))
    >>> _ = gbc_cli.simulate(config), gbc_cli.reconstruct(config)
    >>> gbc_cli.evaluate(config).metrics["err_1"] < 0.002  # the mean absolute error
    True
    """
    config = resolve_config(config)
    path, settings = tomogram_path(config.output), config.evaluation
    if not path.exists():
        raise InputError(f"there is no tomogram at {path} (output.path); run gbc reconstruct first")
    report, figure = (_prepare_named(config, key, overwrite) for key in ("report", "figure"))

    memory = machine.memory_limit(config.compute.memory)
    with open_tomogram(path) as tomogram:
        has_reference = bool(settings.reference) or _has_phantom(config, tomogram)
        comparing = has_reference and not no_reference
        check_limits(settings.limits, comparing=comparing, has_reference=has_reference)
        score = _compare_with_reference if comparing else _judge_alone
        result, draw = score(config, tomogram, memory)

    def write_report(output: OutputFile) -> None:
        output.write_text(json.dumps(result.metrics, indent=2, allow_nan=False) + "\n")

    def write_figure(output: OutputFile) -> None:
        machine.release_freed_memory()
        if (needed := machine.resident_memory() + FIGURE_MEMORY) > memory:
            raise GbcError(f"drawing it needs compute.memory: {machine.sufficient(needed)}")
        with output.write() as new:
            draw(new)

    return replace(
        result,
        report=_save(write_report, report, config, Path(f"{path}.evaluation.json")),
        figure=_save(write_figure, figure, config, Path(f"{path}.evaluation.png")),
    )


def _compare_with_reference(
    config: Config, tomogram: Tomogram, memory: int
) -> tuple[Evaluation, Write]:
    settings, region = config.evaluation, config.evaluation.limits.region
    with ExitStack() as files:
        found = compare(tomogram, _open_reference(config, tomogram, files), memory)
    if (scores := found.box if region == "box" else found.support) is None:
        raise InputError(
            "evaluation.limits.region is support, but the tomogram records no field of view "
            "or lies wholly outside it"
        )
    where = " in the box" if region == "box" else " in the field of view"
    failed = find_failures(settings.limits, scores, where)
    result = Evaluation(tomogram.path, settings.reference, found.box, found.support, failed)
    volumes = found.tomogram, found.reference
    return result, lambda path: draw_comparison(path, *volumes, tomogram.grid, result.title)


def _judge_alone(config: Config, tomogram: Tomogram, memory: int) -> tuple[Quality, Write]:
    settings, compute = config.reconstruction, config.compute
    diameter, binning = config.corrections.sample_diameter, config.projections.binning
    with open_configured_scan(config) as scan:
        workers = ReaderPool(compute.threads or machine.allowed_cores())
        calibration = calibrate(scan, config.corrections, workers)
        previews = PreviewReconstructor(
            scan, calibration, settings, select_backend(compute), diameter, binning
        )
        if config.corrections.fits_hardening:
            fitted = fit_hardening(scan, calibration, config.corrections, settings, compute)
            previews.correction = replace(previews.correction, hardening=fitted)
        with previews.backend.activate():
            refined = bool(settings.refine.passes) and not previews.iterates
            found, plot = judge_tomogram(tomogram, previews, memory, refined=refined)
        voxel_size = found.part.spacing[0]
        machine.release_freed_memory()
        thorough = machine.resident_memory() + THOROUGH_MEMORY <= memory
        geometry = judge_geometry(
            scan, calibration, previews.backend, voxel_size, thorough=thorough
        )
    geometry.warn()
    found = replace(found, geometry_faults=geometry.faults, disagreeing=geometry.unexplained)
    if geometry.faults:  # both halves share the fault, so their agreement shows nothing
        found, plot = replace(found, resolution=math.inf), replace(plot, resolution=math.inf)
    result = replace(found, failures=find_failures(config.evaluation.limits, found.scores))
    return result, lambda path: draw_quality(path, plot, result.title)


def _has_phantom(config: Config, tomogram: Tomogram) -> bool:
    """Whether the config describes a phantom, or else `gbc simulate` scanned the default one."""
    if config.simulation.phantom != Phantom():
        return True
    if "simulated" in tomogram.notes:
        return bool(tomogram.notes["simulated"])
    with suppress(InputError):
        if config.projections.path:
            return open_raw_dataset(config.projections.path, config.projections).simulated
    return config.geometry.detector.shape is not None  # which only a simulation needs


def _open_reference(config: Config, tomogram: Tomogram, files: ExitStack) -> Reference:
    path, grid, volume = config.evaluation.reference, tomogram.grid, config.volume
    if path:
        if not path.exists() and "*" not in path.name:
            raise InputError(f"evaluation.reference: {path} does not exist")
        file = files.enter_context(open_tomogram(path, config.evaluation.dataset))
        return file_reference(file, tomogram)
    if grid is None:
        if volume.voxel_size is None or volume.centre is None:
            raise InputError(
                f"{tomogram.path} does not say where its voxels are; set volume.voxel_size and "
                "volume.centre, or compare it with a file through evaluation.reference"
            )
        grid = Grid.centred(tomogram.shape, volume.voxel_size, volume.centre)
    return phantom_reference(open_phantom(config), grid)


def _prepare_named(config: Config, key: str, overwrite: bool) -> OutputFile | None:
    """Check the path of `evaluation.report` or `evaluation.figure`, if the config gives one."""
    path: Path | None = getattr(config.evaluation, key)
    if path is None:
        return None
    if key == "figure" and path.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"evaluation.figure must end in one of {', '.join(FIGURE_SUFFIXES)}")
    folders = (config.output.path, config.evaluation.reference, config.projections.path)
    if any(path.resolve().parent == folder.resolve() for folder in folders if folder):
        raise InputError(f"evaluation.{key}: {path} is in a folder that is an input")
    return prepare_output(config, path, "evaluate", overwrite, keys=[f"evaluation.{key}"])


def _save(
    write: Callable[[OutputFile], None], named: OutputFile | None, config: Config, default: Path
) -> Path | None:
    """Write a file to the `named` output or else to the default path, and return where it went.

    A file under its default name only follows the tomogram: it is refreshed, or done without.
    """
    if named:
        write(named)
        return named.path
    try:
        write(prepare_output(config, default))
    except GbcError as error:
        log.warning("%s was not written: %s", default.name, error)
        return None
    return default
