"""`reconstruct_arrays`: arrays in, an array out."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbc_cli.commands.method import allotted, calibrated
from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.reconstruction import Compute, Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.jobs.crew import Crew
from gbc_cli.jobs.engine import filling
from gbc_cli.jobs.identity import identify
from gbc_cli.jobs.mpi import launched_team
from gbc_cli.jobs.team import Team
from gbc_cli.scan.arrays import scan_of_arrays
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
    with launched_team() if ranks else nullcontext(Team()) as team:
        volume = {"shape": shape, "voxel_size": voxel_size, "centre": centre}
        sections = {"volume": volume, "reconstruction": reconstruction, "compute": compute}
        config = config_from_dict(_plain(sections), Path())
        scan = scan_of_arrays(line_integrals, vectors)
        allotment = allotted(config, scan, team, in_memory=True)
        if team.size > 1:
            settings = config.projections, config.corrections, config.reconstruction
            job = identify(scan, allotment.method, *settings)
            if any(other != job for other in team.gather(job)):
                raise InputError("with ranks=True, every rank must pass the same scan and settings")

        method, correction = calibrated(config, scan, allotment, team)
        tomogram = np.zeros(method.grid.shape, np.float32)
        stream = partial(Stream, scan.frames, correction, method.sampling)
        crew = Crew(stream, receiving=lambda: nullcontext(filling(tomogram)))
        crew.run(allotment.for_method(method), team)
        team.add_up(tomogram)
    return tomogram


def _plain(value: Any) -> Any:
    """With Python's lists and numbers in place of NumPy's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
