"""`reconstruct_arrays`: arrays in, an array out."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbc_cli.calibration import values
from gbc_cli.calibration.survey import sample_rows
from gbc_cli.commands.method import allotted, calibrated
from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.reconstruction import Compute, Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.geometry.layout import Layout
from gbc_cli.jobs.crew import Crew
from gbc_cli.jobs.engine import filling
from gbc_cli.jobs.identity import identify
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.parallel.mpi import open_communicator
from gbc_cli.scan.arrays import wrap_arrays
from gbc_cli.scan.base import Scan
from gbc_cli.scan.stream import Stream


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
    """The tomogram, [z, y, x] in 1/mm. No file is written.

    `line_integrals` is [view, row, column]: an array, a memory map or an h5py dataset, of which a
    batch of views is read at a time. `vectors` is [view, 12], ASTRA's cone_vec rows in mm. `shape`,
    `voxel_size` and `centre` are the keys of a config's `volume`, and `reconstruction` and
    `compute` are those sections. `compute.memory` covers the result, but not the caller's own data.

    With `ranks`, the processes of an MPI launch share the work. Each must then make this call with
    the same arguments, and each gets the whole tomogram.
    """
    with open_communicator() if ranks else nullcontext(Communicator()) as comm:
        volume = {"shape": shape, "voxel_size": voxel_size, "centre": centre}
        sections = {"volume": volume, "reconstruction": reconstruction, "compute": compute}
        config = config_from_dict(_plain(sections), Path())
        scan = wrap_arrays(line_integrals, vectors, config.reconstruction.window.vertical_angle)
        _check_line_integrals(scan)
        allotment = allotted(config, scan, comm, in_memory=True)
        if comm.size > 1:
            settings = config.projections, config.corrections, config.reconstruction
            job = identify(scan, allotment.method, *settings)
            if any(other != job for other in comm.allgather(job)):
                raise InputError("with ranks=True, every rank must pass the same scan and settings")

        method, correction = calibrated(config, scan, allotment, comm)
        tomogram = np.zeros(method.grid.shape, np.float32)
        stream = partial(Stream, scan.frames, correction, method.sampling)
        crew = Crew(stream, receiving=lambda: nullcontext(filling(tomogram)))
        crew.run(allotment.for_method(method), comm)
        comm.allreduce(tomogram)
    return tomogram


def _check_line_integrals(scan: Scan) -> None:
    layout = Layout.of(scan.views, scan.trajectory)
    looks = values.apparent(sample_rows(scan.frames, layout.sideways), layout)
    if looks in ("counts", "transmission"):
        raise InputError(
            f"line_integrals looks like {looks}; pass -log(transmission), which is 0 in air"
        )


def _plain(value: Any) -> Any:
    """With Python's lists and numbers in place of NumPy's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
