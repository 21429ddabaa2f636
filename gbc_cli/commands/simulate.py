"""`gbc simulate`: the projections of a phantom, as a scanner would store them."""

import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from gbc_cli.backends.select import select_backend
from gbc_cli.commands.outputs import prepare_output
from gbc_cli.commands.phantom import open_phantom, stored_views
from gbc_cli.commands.scan import description
from gbc_cli.config.geometry import Trajectory
from gbc_cli.config.loading import ConfigLike, resolve_config
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.scan_writers import NewScan, Series, choose_files, write_scan
from gbc_cli.phantoms.changes import ellipsoids_at, has_changes
from gbc_cli.phantoms.configured import Phantom
from gbc_cli.phantoms.detector import DetectorModel
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from gbc_cli.phantoms.motion import disturb_views
from gbc_cli.phantoms.voxels import project_voxels
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.design import build_future_method, complete_trajectory
from gbc_cli.scan.views import misalignment
from gbc_cli.system import machine
from gbc_cli.system.progress import progress
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)

_BATCH_PIXELS = 4_000_000  # more is no faster
# Two batches of integrals and of frames, and the temporaries of a noisy frame.
_BYTES_A_PIXEL = 48
_MODEL_BYTES_A_PIXEL = 12  # the gains and patterns of the `DetectorModel`


@dataclass(frozen=True)
class SimulatedScan:
    """The result of `simulate`."""

    files: dict[str, Path]  # the projections, and any flats and darks that are stored apart
    shape: tuple[int, int, int]  # views, rows, columns
    values: str  # counts, transmission or line_integrals
    phantom: str  # a description
    size: int  # in bytes

    def summary(self) -> list[tuple[str, str]]:
        """The labelled lines that the command prints."""
        return [
            ("phantom", self.phantom),
            ("views", "{} of {} × {} pixels".format(*self.shape)),
            ("values", self.values.replace("_", " ")),
            ("size", format_bytes(self.size)),
            *((name.replace("_", " "), str(path)) for name, path in self.files.items()),
        ]


def simulate(config: ConfigLike, *, overwrite: bool = False) -> SimulatedScan:
    """Write the projections that the config describes to `projections.path`.

    `config` is a `Config`, the path of a YAML file, or a dict.

    >>> detector = {"shape": [8, 12], "pixel_size": "3 mm"}
    >>> scanner = {"source_to_axis": 60, "source_to_detector": 180, "detector": detector}
    >>> geometry = {**scanner, "trajectory": {"kind": "circle", "views": 10}}
    >>> scan = simulate({"projections": {"path": "scan.h5"}, "geometry": geometry})
    >>> scan.shape, scan.values, scan.files["projections"].name
    ((10, 8, 12), 'line_integrals', 'scan.h5')
    """
    config = resolve_config(config)
    stored = config.projections
    if stored.path is None:
        raise InputError("set projections.path to the .h5 file, .tif file or folder to write")
    if stored.parts:
        raise InputError("gbc simulate writes one scan; give projections.path in place of parts")
    # This refuses an absurd detector before anything of its size is made.
    _batch_size(config, bytes_to_come=_MODEL_BYTES_A_PIXEL * _pixels(config))
    described = complete_trajectory(description(config), config.reconstruction.window)
    views = stored_views(described)
    detector = DetectorModel(config.simulation, stored, len(views), views.shape)

    series = _flats_and_darks(config, detector)
    phantom = open_phantom(config)
    frames = partial(_simulate_frames, config, phantom, views, detector, _batch_size(config))
    series["projections"] = Series(len(views), frames)
    scan = NewScan(
        series, views, detector.dtype, detector.values, _raised_height(config, described)
    )
    named = {"flats": stored.flats, "flats_after": stored.flats_after, "darks": stored.darks}
    files = choose_files(scan, stored.path, named)
    keys = [f"projections.{name}" for name in ("path", *named)]
    outputs = [
        prepare_output(config, file, "simulate", overwrite, keys)
        for file in files.values()
        if stored.path not in file.parents
    ]
    outputs[0].check(needs=scan.bytes_of(*series))

    _warn_of_truncation(config, described, phantom)
    write_scan(scan, files, outputs)
    shape, about = (len(views), *views.shape), _describe(config, phantom)
    return SimulatedScan(files, shape, detector.values, about, scan.bytes_of(*series))


def _raised_height(config: Config, described: ScanDescription) -> float | None:
    """The trajectory's height, where a reader of the config would arrive at another."""
    given, taken = (each.geometry.trajectory or Trajectory() for each in (config, described))
    return None if taken.height == given.height or taken.height_step else taken.height


def _flats_and_darks(config: Config, detector: DetectorModel) -> dict[str, Series]:
    """The series that go with counts, by their keys under `projections`."""
    if detector.values != "counts":
        return {}
    count = config.simulation.flat_frames
    makers: dict[str, Callable[[int], np.ndarray]] = {
        "flats": detector.flat,
        "darks": detector.dark,
    }
    if config.simulation.faults.flat_change or config.projections.flats_after:
        makers["flats_after"] = partial(detector.flat, after=True)
    return {name: Series(count, partial(map, make, range(count))) for name, make in makers.items()}


def _batch_size(config: Config, bytes_to_come: int = 0) -> int:
    """The number of views to simulate at once, within the memory limit."""
    limit = machine.memory_limit(config.compute.memory)
    held = machine.resident_memory() + machine.COMPILER_MEMORY + bytes_to_come
    pixels = _pixels(config)
    machine.require_memory(held + _BYTES_A_PIXEL * pixels, limit, "simulate this scan")
    fitting = (limit - held) // (_BYTES_A_PIXEL * pixels)
    return min(fitting, max(_BATCH_PIXELS // pixels, _threads(config)))


def _pixels(config: Config) -> int:
    return math.prod(config.geometry.detector.shape or ())


def _threads(config: Config) -> int:
    return config.compute.threads or machine.allowed_cores()


def _open_projector(
    config: Config, phantom: Phantom, views: Views
) -> Callable[[slice], np.ndarray]:
    """A function that gives the line integrals [view, row, column] in a run of these views."""
    backend, rays = select_backend(config.compute), config.simulation.rays
    settings = config.simulation.phantom

    def project_changing(run: slice) -> np.ndarray:
        numbers, parts = range(len(views))[run], []
        tables = {k: ellipsoids_at(settings, (k + 0.5) / len(views)).as_rows() for k in numbers}
        for _, group in groupby(numbers, lambda k: tables[k].tobytes()):
            alike = np.array(list(group))
            parts.append(backend.project_ellipsoids(tables[alike[0]], views[alike], rays))
        return np.concatenate(parts)

    if has_changes(settings):
        return project_changing
    if isinstance(phantom, Ellipsoids):
        return lambda run: backend.project_ellipsoids(phantom.as_rows(), views[run], rays)
    volume = backend.upload(phantom.volume)
    return lambda run: project_voxels(backend, volume, phantom.grid, views[run], rays)


def _simulate_frames(
    config: Config, phantom: Phantom, views: Views, detector: DetectorModel, size: int
) -> Iterator[np.ndarray]:
    """Yield every frame. Each batch of `size` views is made while the one before is written."""
    darkest = 0.0
    project = _open_projector(config, phantom, _true_views(config, views))
    with (
        ThreadPoolExecutor(_threads(config)) as pool,
        ThreadPoolExecutor(1) as ahead,
        progress("simulating", len(views)) as advance,
    ):

        def simulate_batch(start: int) -> list[np.ndarray]:
            nonlocal darkest
            integrals = project(slice(start, start + size))
            if detector.photons and darkest <= math.log(detector.photons):
                darkest = float(integrals.max())
                _warn_if_opaque(darkest, detector.photons)
            return list(pool.map(detector.frame, range(start, len(views)), integrals))

        pending = ahead.submit(simulate_batch, 0)
        for start in range(size, len(views) + size, size):
            frames = pending.result()
            if start < len(views):
                pending = ahead.submit(simulate_batch, start)
            advance(len(frames))
            yield from frames


def _true_views(config: Config, views: Views) -> Views:
    """The views with the hidden motion and misalignment, which is of the image before any flips."""
    stored, hidden = config.projections, config.simulation
    views = disturb_views(views, hidden.faults, hidden.seed)
    flips = {"rows": bool(stored.flip_rows), "columns": bool(stored.flip_columns)}
    views = views.flipped(**flips).transposed() if stored.transpose else views.flipped(**flips)
    views = misalignment(hidden.misalignment, views.pitch).applied_to(views)
    return (views.transposed() if stored.transpose else views).flipped(**flips)


def _warn_if_opaque(integral: float, photons: float) -> None:
    if integral > math.log(photons):
        log.warning(
            "the phantom stops the beam: a line integral of %.3g leaves less than one of %g "
            "photons; lower simulation.phantom.scale",
            integral,
            photons,
        )


def _warn_of_truncation(config: Config, described: ScanDescription, phantom: Phantom) -> None:
    if config.corrections.sample_diameter:
        return
    with suppress(InputError):  # any trajectory can be simulated
        radius = build_future_method(described, config.reconstruction.window).support.radius
        if phantom.radius > radius:
            log.warning(
                "the phantom reaches %.4g mm from the axis, beyond the field of view's %.4g mm; "
                "make it smaller, or set corrections.sample_diameter if it is meant as a wide core",
                phantom.radius,
                radius,
            )


def _describe(config: Config, phantom: Phantom) -> str:
    if not isinstance(phantom, Ellipsoids):
        nz, ny, nx = phantom.grid.shape
        name = f"{nz} × {ny} × {nx} voxels of {phantom.grid.spacing[2]:.4g} mm"
    elif ellipsoids := config.simulation.phantom.ellipsoids:
        name = f"{len(ellipsoids)} ellipsoids" if len(ellipsoids) > 1 else "1 ellipsoid"
        if changing := sum(bool(each.changes) for each in ellipsoids):
            name += f", {changing} changing"
    else:
        name = f"Shepp-Logan with a skull of {phantom.values[0]:g} /mm"
    return f"{name}; radius {phantom.radius:.4g} mm, height {phantom.height:.4g} mm"
