"""The file that a planned scan is written as: a stage table, or vectors."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from gbc_cli.config.geometry import Table, TextFile
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.tables import read_stage_table, write_stage_table, write_vectors


def choose_mover(config: Config) -> Literal["sample", "source"] | None:
    """What the table is to drive, or None if the plan is written as vectors."""
    geometry, wanted = config.geometry, config.plan.moves
    if geometry.vectors or (geometry.trajectory and geometry.trajectory.kind == "sphere"):
        if wanted == "sample":
            raise InputError(
                "plan.moves is for a stage table, but a sphere or geometry.vectors is written as "
                "vectors, which always place the source; remove it"
            )
        return None
    logged = geometry.table.moves if geometry.table else None
    if wanted and logged and wanted != logged:
        raise InputError(
            f"plan.moves is {wanted}, but geometry.table.moves is {logged}; remove one"
        )
    return wanted or logged or "source"


def find_stage_positions(views: Views) -> tuple[np.ndarray, np.ndarray]:
    """The angles and heights of the sources, with each turn going the shorter way round."""
    x, y, z = views.source.T
    return np.unwrap(np.arctan2(x, -y)), z


def write_views(path: Path, config: Config, views: Views) -> dict[str, TextFile]:
    """Write the table or the vectors. Returns the key of `geometry` that reads the file."""
    moves = choose_mover(config)
    if moves is None:
        write_vectors(path, views.as_rows())
        return {"vectors": TextFile(path=path)}
    table = (config.geometry.table or Table(path=path)).model_copy(update={"path": path})
    angles, heights = np.array(find_stage_positions(views)) * (-1 if moves == "sample" else 1)
    write_stage_table(path, angles, heights, moves)
    with suppress(InputError):
        found_angles, found_heights = read_stage_table(table)
        if found_heights is not None and np.allclose(
            [found_angles, found_heights], [angles, heights]
        ):
            return {"table": table}
    raise InputError(
        "the columns, units and separators under geometry.table would misread the planned table, "
        "which names its own; leave only path and moves"
    )
