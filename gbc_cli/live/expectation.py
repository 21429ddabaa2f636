"""The scan as it is expected to be, which is opened when only its first frames are there."""

import math
from dataclasses import replace

import numpy as np

from gbc_cli.config.geometry import Trajectory
from gbc_cli.errors import InputError
from gbc_cli.io.frames import read_frame
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.series import Order
from gbc_cli.io.rtk import read_rtk
from gbc_cli.io.tables import read_stage_table, read_vectors
from gbc_cli.live.feeds import Feed
from gbc_cli.scan.base import Scan
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.opening import open_scan
from gbc_cli.scan.views import build_views, check_height

WHOLE_GEOMETRY = "--follow needs the geometry of every view before the scan ends"


def count_stated_frames(described: ScanDescription) -> int | None:
    """The number of frames that the config's geometry calls for, or None if it leaves that open."""
    geometry, repeats = described.geometry, described.projections.repeats or 1
    if geometry.trajectory:
        views = _count_views(geometry.trajectory)
        return views and repeats * len(geometry.rows.of(views))
    if geometry.table:
        columns = read_stage_table(geometry.table, math.inf)
        rows = np.column_stack([column for column in columns if column is not None])
    elif geometry.vectors:
        rows = read_vectors(geometry.vectors)
    elif geometry.rtk:
        rows = read_rtk(geometry.rtk)
    else:
        return None
    rows = rows[list(geometry.rows.of(len(rows)))]
    steps = np.abs(np.diff(rows[: repeats + 1], axis=0)).max(axis=1)
    lists_each_exposure = len(steps) == repeats and steps[0] < 0.1 * steps[-1]
    return len(rows) if lists_each_exposure else repeats * len(rows)


def count_frames_by_metadata(described: ScanDescription, first: RawDataset) -> int:
    """The number of frames to expect, by what the file of the `first` ones says."""
    stated = first.geometry
    if described.geometry.trajectory:
        if first.simulated:  # by the same defaults
            return len(build_views(described, first.frames.shape[1:]))
        raise InputError(
            "--follow must know how many views to expect; set geometry.trajectory.views"
        )
    for listed in (stated.vectors, stated.angles):
        if isinstance(listed, np.ndarray):
            return len(listed)
    raise InputError(
        f"{described.projections.path} does not say where its views are taken; give "
        "geometry.table, geometry.vectors, geometry.trajectory or geometry.rtk"
    )


class ExpectedFrames:
    """The `Frames` of the complete scan. Reading one that is not there raises InputError."""

    def __init__(self, feed: Feed, count: int, first: RawDataset) -> None:
        self.feed, self.dtype = feed, first.frames.dtype
        self.shape = (count, *first.frames.shape[1:])

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        frames, place = self.feed.locate(index)
        if frames.shape[1:] != self.shape[1:]:
            raise InputError(f"frame {index} has another shape than the first")
        if frames.dtype == self.dtype and not self.feed.settings.invert:
            frames.read(place, rows, out)
            return
        stored = read_frame(frames, place, rows)
        out[...] = ~stored if self.feed.settings.invert else stored.astype(self.dtype)

    def close(self) -> None:
        self.feed.close()


def open_expected_scan(
    described: ScanDescription, feed: Feed, count: int, first: RawDataset
) -> Scan:
    """Open the scan of `count` frames that begins with the `first`, which has its flats and darks.

    Whatever varies from frame to frame in the metadata is taken to stay as it has been.
    """
    if described.geometry.trajectory and not first.simulated:
        check_height(described.geometry.trajectory)
    seconds = dict(first.seconds)
    if "frames" in seconds:
        seconds["frames"] = np.full(count, seconds["frames"][0])
    dataset = replace(
        first,
        frames=ExpectedFrames(feed, count, first),
        simulated=True,  # so that the geometry is taken at its word, and no frame is asked
        seconds=seconds,
        beam={},
        frame_masks=(),
        order=Order(),
        unwritten=None,
    )
    return open_scan(described, dataset)


def find_ready_views(scan: Scan, whole: np.ndarray) -> np.ndarray:
    """(views,), bool: those that have all their frames, given a mask of the whole frames."""
    assert scan.view_of_frame is not None
    return ~np.isin(np.arange(len(scan.views)), scan.view_of_frame[~whole])


def _count_views(trajectory: Trajectory) -> int | None:
    circles = len(trajectory.heights) or 1
    if trajectory.views:
        return circles * trajectory.views
    if trajectory.kind == "circle" and trajectory.angle_step:  # one full turn
        return circles * math.ceil(math.tau / abs(trajectory.angle_step) - 1e-6)
    if trajectory.height and trajectory.height_step:
        return math.ceil(trajectory.height / abs(trajectory.height_step) - 1e-9)
    return None
