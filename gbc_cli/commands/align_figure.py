"""The before-and-after picture of `gbc align`, from a slab reconstructed with each geometry."""

import logging
from contextlib import suppress
from pathlib import Path

import numpy as np

from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.sample_slice import find_sample_height
from gbc_cli.backends.base import Backend
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.commands.align_result import Aligned
from gbc_cli.commands.method import build_configured_method
from gbc_cli.commands.outputs import prepare_output
from gbc_cli.config.schema import Config
from gbc_cli.errors import GbcError, InputError
from gbc_cli.figures.alignment import Preview, Track, draw_alignment
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.outputs import OutputFile
from gbc_cli.scan.base import Scan
from gbc_cli.system import machine

log = logging.getLogger(__name__)

_SLICES = 48
_WIDTHS = (512, 256, 128, 64)  # of the slab, in voxels: the first that there is memory for


def prepare_figure(config: Config, beside: Path | None) -> OutputFile | None:
    """Check where the picture goes. It is refreshed by every run, or done without."""
    if not config.output.preview:
        return None
    try:
        return prepare_output(
            config, Path(f"{beside or config.output.path or 'gbc'}.alignment.png")
        )
    except GbcError as error:
        log.warning("there will be no picture: %s", error)
        return None


def write_figure(
    figure: OutputFile | None,
    calibration: Calibration,
    backend: Backend,
    cases: list[tuple[Config, Scan]],
    result: Aligned,
) -> Path | None:
    """Draw each of the `cases`: the scan as configured and, if there is any change, aligned."""
    try:
        grid = build_configured_method(*cases[-1], calibration.usable).grid
    except InputError as error:
        log.warning("even when aligned, this scan cannot be reconstructed: %s", error)
        return None
    if figure is None:
        return None
    found, captions = result.displacements, result.captions()
    track = Track.of(found.frames, found.sources, found.shifts[:, 0]) if found else None
    try:
        with backend.activate():
            aligned = _open_previews(*cases[-1], calibration, backend)
            slab = _choose_slab(aligned, grid, cases[-1][0])
            rows = [_make_row(aligned, slab, captions[-1])]
            if len(cases) > 1:
                if result.senses["reverse_travel"].status == "corrected":
                    slab = Grid.centred(slab.shape, slab.spacing, slab.centre * [-1, 1, 1])
                with suppress(InputError):  # no method takes the geometry as it was configured
                    configured = _open_previews(*cases[0], calibration, backend)
                    rows.insert(0, _make_row(configured, slab, captions[0]))
        with figure.write() as new:
            draw_alignment(new, rows, track)
    except GbcError as error:
        log.warning("%s was not written: %s", figure.path.name, error)
        return None
    return figure.path


def _open_previews(
    config: Config, scan: Scan, calibration: Calibration, backend: Backend
) -> PreviewReconstructor:
    diameter, binning = config.corrections.sample_diameter, config.projections.binning
    return PreviewReconstructor(
        scan, calibration, config.reconstruction, backend, diameter, binning
    )


def _make_row(previews: PreviewReconstructor, slab: Grid, caption: str) -> Preview:
    volume = previews.reconstruct(previews.build_method(slab, previews.views))
    return Preview.of(volume, slab, caption)


def _choose_slab(previews: PreviewReconstructor, grid: Grid, config: Config) -> Grid:
    """Choose a part of the configured volume, in its own voxels, whose middle holds the sample."""
    free = machine.memory_limit(config.compute.memory) - machine.resident_memory()
    free = min(free, previews.backend.free_memory() or free)
    centre = (find_sample_height(previews, grid), *grid.centre[1:])
    for width in _WIDTHS:
        slab = Grid.centred(np.minimum(grid.shape, (_SLICES, width, width)), grid.spacing, centre)
        if previews.estimate_memory(previews.build_method(slab, previews.views)) <= free:
            return slab
    raise GbcError("the picture needs more compute.memory")
