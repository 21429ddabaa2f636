"""`reconstruct_arrays`: arrays in, an array out."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbc_cli.calibration import values
from gbc_cli.calibration.survey import sample_rows
from gbc_cli.commands.arguments import config_from_sections
from gbc_cli.commands.method import calibrate_scan, fingerprint_config, set_up_method
from gbc_cli.commands.time_series import calibrate_series, set_up_series
from gbc_cli.config.reconstruction import Compute, Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout
from gbc_cli.jobs.destination import ArrayWriter
from gbc_cli.jobs.fingerprint import complete_fingerprint
from gbc_cli.jobs.time_series import run_windows
from gbc_cli.jobs.workers import run_workers
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.parallel.mpi import open_communicator
from gbc_cli.scan.arrays import wrap_arrays
from gbc_cli.scan.base import Scan


def reconstruct_arrays(
    line_integrals: ArrayLike,
    vectors: ArrayLike,
    *,
    shape: Sequence[int],
    voxel_size: float | str,
    centre: Sequence[float | str] | None = None,
    reconstruction: Mapping[str, Any] | Reconstruction | None = None,
    compute: Mapping[str, Any] | Compute | None = None,
    ranks: bool = False,
) -> np.ndarray:
    """Reconstruct a tomogram, [z, y, x] in 1/mm, from arrays. No file is written.

    `line_integrals` is [view, row, column]: an array, a memory map or an h5py dataset, of which a
    batch of views is read at a time. `vectors` is [view, 12], ASTRA's cone_vec rows in mm. `shape`,
    `voxel_size` and `centre` are the keys of a config's `volume`, and `reconstruction` and
    `compute` are those sections. `compute.memory` covers the result, but not the caller's own data.
    With `time_windows` in `reconstruction`, the result is [window, z, y, x].

    With `ranks`, the processes of an MPI launch share the work. Each must then make this call with
    the same arguments, and each gets the whole tomogram.

    This is a ball of 0.1 /mm, seen from a circle of 90 views by a detector of 8 × 40 pixels:

    >>> angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    >>> u = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    >>> v = np.tile([0, 0, -1], (90, 1))
    >>> beam = np.cross(u, v)
    >>> vectors = np.hstack([-50 * beam, 50 * beam, u, v])
    >>> off_centre = np.hypot(*np.ogrid[-3.5:4, -19.5:20])
    >>> missed_by = 50 * off_centre / np.hypot(100, off_centre)
    >>> image = 0.1 * 2 * np.sqrt(np.maximum(7**2 - missed_by**2, 0))
    >>> volume = reconstruct_arrays([image] * 90, vectors, shape=(1, 32, 32), voxel_size=0.5)
    >>> print(volume.shape, volume[0, 16, 16].round(2))
    (1, 32, 32) 0.1
    """
    with open_communicator() if ranks else nullcontext(Communicator()) as comm:
        volume = {"shape": shape, "voxel_size": voxel_size, "centre": centre}
        config = config_from_sections(volume=volume, reconstruction=reconstruction, compute=compute)
        scan = wrap_arrays(line_integrals, vectors, config.reconstruction.window.vertical_angle)
        _check_line_integrals(scan)
        method, resources = set_up_method(config, scan, comm, in_memory=True)
        if comm.size > 1:
            job = complete_fingerprint(fingerprint_config(config, scan, method), scan)
            if any(other != job for other in comm.allgather(job)):
                raise InputError("with ranks=True, every rank must pass the same scan and settings")

        if series := set_up_series(config, scan, method):
            method = series.first
            series, correction = calibrate_series(config, scan, series, resources, comm)
            tomogram = np.zeros((len(series.windows), *method.grid.shape), np.float32)
            writers = [ArrayWriter(volume) for volume in tomogram]
            run_windows(
                method, series.build_method, scan.frames, correction, writers, resources, comm
            )
        else:
            method, correction = calibrate_scan(config, scan, method, resources, comm)
            tomogram = np.zeros(method.grid.shape, np.float32)
            run_workers(method, scan.frames, correction, ArrayWriter(tomogram), resources, comm)
        comm.allreduce(tomogram)
    return tomogram


def _check_line_integrals(scan: Scan) -> None:
    layout = Layout.of(scan.views, scan.trajectory)
    looks = values.guess_kind(sample_rows(scan.frames, layout.sideways), layout)
    if looks in ("counts", "transmission"):
        raise InputError(
            f"line_integrals looks like {looks}; pass -log(transmission), which is 0 in air"
        )
