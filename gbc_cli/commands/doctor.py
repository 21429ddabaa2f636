"""`gbc doctor`: what this machine offers, and whether each back end is right and how fast."""

import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version

import numpy as np

from gbc_cli.backends.base import Backend
from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.backends.cuda import devices
from gbc_cli.backends.cuda.trust import open_checked
from gbc_cli.backends.selfcheck import check
from gbc_cli.errors import GbcError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector, IdealViews, VoxelWeight
from gbc_cli.system.machine import allowed_cores, allowed_memory, resident_memory
from gbc_cli.text.units import format_bytes
from gbc_cli.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "tifffile")
_VIEWS = 64
_SIZES = (32, 64, 128, 256, 512)
_LONG_ENOUGH = 0.1  # seconds


@dataclass
class Diagnosis:
    """What `gbc doctor` found: a label and a text for each line, and the checks that failed."""

    lines: list[tuple[str, str]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def summary(self) -> list[tuple[str, str]]:
        return self.lines


def doctor() -> Diagnosis:
    """Describe this machine, and check and time each of its back ends."""
    diagnosis = Diagnosis(_describe_machine())
    _examine(diagnosis, "CPU", _open_cpu)
    try:
        count = devices.count_gpus()
    except devices.NoGpu as reason:
        diagnosis.lines.append(("GPU", f"none: {reason}"))
        return diagnosis
    for index in range(count):
        _examine(diagnosis, "GPU", partial(open_checked, index))
    with suppress(Exception):  # a library that does not load has been reported above
        diagnosis.lines.append(("CUDA", _list_versions(devices.versions())))
    return diagnosis


def _describe_machine() -> list[tuple[str, str]]:
    return [
        ("gbc", __version__),
        ("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
        ("libraries", _list_versions({name: version(name) for name in _LIBRARIES})),
        ("cores", str(allowed_cores())),
        ("vector width", f"{simd.LANES} floats"),
        ("memory limit", format_bytes(allowed_memory())),
    ]


def _list_versions(versions: dict[str, str]) -> str:
    return ", ".join(f"{name} {number}" for name, number in versions.items())


def _open_cpu() -> tuple[Backend, float]:
    backend = CpuBackend(allowed_cores())
    return backend, check(backend)


def _examine(
    diagnosis: Diagnosis, kind: str, open_backend: Callable[[], tuple[Backend, float]]
) -> None:
    """Open, check and time one back end, and add the outcome to the diagnosis."""
    lines = diagnosis.lines
    try:
        backend, difference = open_backend()
        lines.append((kind, backend.name))
        lines.append(("  check", f"passed, within {difference:.1e} of the reference's peak"))
        if (free := backend.free_memory()) is not None:
            lines.append(("  memory", f"{format_bytes(free)} for volumes and images"))
        lines.append(("  speed", _measure_speed(backend)))
    except GbcError as error:
        lines.append((kind, f"FAILED: {error}"))
        diagnosis.failures.append(str(error))


def _measure_speed(backend: Backend) -> str:
    """Time backprojection on the first cube that takes long enough, or else the last that fits."""
    room = backend.free_memory() or (allowed_memory() - resident_memory())
    for size in _SIZES:
        seconds = _time_backprojection(backend, size)
        larger = 2 * size
        if seconds > _LONG_ENOUGH or 8 * (larger**3 + _VIEWS * (2 * larger) ** 2) > room:
            break
    rate = size**3 * _VIEWS / seconds / 1e9
    return f"{rate:.3g} G voxel updates/s ({_VIEWS} views of {2 * size}² into {size}³)"


def _time_backprojection(backend: Backend, size: int) -> float:
    """The seconds that backprojection into a cube takes, at the best of three tries.

    Every view sees every voxel, so that each update counted is made.
    """
    angles = np.linspace(0, 2 * np.pi, _VIEWS, endpoint=False)
    forward = np.stack([-np.sin(angles), np.cos(angles), np.zeros(_VIEWS)], axis=1)
    up = np.broadcast_to([0.0, 0.0, 1.0], forward.shape)
    bases = np.stack([np.cross(forward, up), up, forward], axis=1)
    views = IdealViews(
        -forward, bases, np.ones(_VIEWS), np.ones(_VIEWS), upright=True, weight=VoxelWeight.GBC
    )
    detector = IdealDetector((2 * size, 2 * size), (0.4 / size,) * 2, (size - 0.5,) * 2)
    grid = Grid.centred((size,) * 3, 0.5 / size)

    with backend.activate():
        images = backend.allocate_images(_VIEWS, detector)
        volume = backend.allocate_volume(grid.shape)
        images[...] = 1.0
        times = []
        for _ in range(3):
            started = time.perf_counter()
            backend.backproject(images, detector, views, volume, grid)
            backend.download(volume[:1, :1, :1])  # waits for a device
            times.append(time.perf_counter() - started)
    return min(times)
