"""A scan: its frames, what is needed to correct them, and where each pixel was."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from gbc_cli.config.projections import Values
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Frames, Selection


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements:
    """The selected, cropped frames, and what is needed to correct them."""

    frames: Selection
    values: Values
    flats: Frames | None
    flats_after: Frames | None
    darks: Frames | None
    open_beam: float | None
    dark_level: float
    numbers: np.ndarray  # each frame's index among all the projections; of repeats, the first's
    count: int  # of all the projections
    files: tuple[Path, ...]  # every file that the above come from
    # If flats were taken among the projections, `flats` has them all, and this says when each was
    # taken, on the scale of `numbers`: 18.5 is between projections 18 and 19.
    flat_times: np.ndarray | None = None
    # Each view's exposure over that of its flats, where the file states them and they differ.
    exposure: np.ndarray | None = None
    # The type in the file, where `frames` are the means of repeated exposures, or are masked.
    averaged_from: np.dtype | None = None
    saturation: float | None = None  # as the file states it
    simulated: bool = False  # by `gbc simulate`
    stored: Frames | None = None  # every projection, neither selected nor cropped
    view_of_frame: np.ndarray | None = None  # for each of those, its view, or −1 if it has none
    times: np.ndarray | None = None  # each view's, in seconds from the first projection, if stated

    def close(self) -> None:
        for frames in (self.frames, self.flats, self.flats_after, self.darks):
            if frames:
                frames.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan(Measurements):
    """The measurements, and where each of their pixels was. They are not yet binned."""

    views: Views
    trajectory: TrajectoryKind
    centred_window: bool = False  # as `Request` has it, to resume the work of an earlier release
