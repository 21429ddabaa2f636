"""How many views and pairs of conjugate rays `align` uses, within the memory that it has."""

import math
from dataclasses import dataclass

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.alignment.pose.thumbnails import thumbnail_binning
from gbc_cli.scan.base import Scan
from gbc_cli.system import machine

# More of any would cost time for a precision that no tomogram shows.
_MOST_VIEWS = 1500
_MOST_PAIRS = 60_000
_PAIRS_PER_MOVING_VIEW = 40
_LEAST_SHARE = 0.3  # of those, to fit in memory
_BYTES_PER_PAIR = 2500
_BYTES_PER_VIEW = 4000  # its geometry in each direction, and its unknowns
_BYTES_PER_THUMBNAIL_PIXEL = 6  # with the coarser ones
_BYTES_PER_FRAME_PIXEL = 16  # two buffers, the corrected image and its copy on the host
_BATCH_PIXELS = 4_000_000


@dataclass(frozen=True)
class AlignmentBudget:
    """The amounts of data that `align` works on."""

    views: int  # for the pose
    pairs: int
    pairs_for_motion: int
    batch: int  # frames that are read at once


def plan_budget(limit: int, threads: int, scan: Scan, model: DetectorPoseModel) -> AlignmentBudget:
    """Choose the largest useful budget that fits in `limit` bytes, or raise InputError."""
    pixels, views = math.prod(scan.views.shape), len(scan.views)
    thumbnail = pixels / thumbnail_binning(model.pose_part()).prod()
    for_motion = (
        0 if model.is_circle or model.is_stack else max(_MOST_PAIRS, _PAIRS_PER_MOVING_VIEW * views)
    )
    # The flats and the dark, and each thread's scratch images.
    held = machine.resident_memory() + machine.COMPILER_MEMORY + scan.frames.buffer_bytes
    held += (24 + 12 * threads) * pixels + _BYTES_PER_VIEW * views
    frame = _BYTES_PER_FRAME_PIXEL * pixels
    most = _MOST_PAIRS * _BYTES_PER_PAIR + _MOST_VIEWS * _BYTES_PER_THUMBNAIL_PIXEL * thumbnail
    most = max(most, for_motion * _BYTES_PER_PAIR)
    least = held + frame + _LEAST_SHARE * most
    machine.require_memory(least, limit, "align this scan")
    batch = min(1 + int(limit - least) // (4 * frame), max(_BATCH_PIXELS // pixels, threads), 32)
    share = min(1, (limit - held - batch * frame) / most)
    return AlignmentBudget(
        int(share * _MOST_VIEWS), int(share * _MOST_PAIRS), int(share * for_motion), batch
    )
