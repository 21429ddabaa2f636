"""Whether a scan's geometry is wrong, as `reconstruct` and `evaluate` ask before they trust it.

A few dozen views are compared first. Only if they raise a doubt does the check go on to a small
run of `align`'s own estimate, so that what it names is what `align` then corrects.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.conjugate.agreement import REVERSALS, Agreement, measure_agreement
from gbc_cli.analysis.conjugate.images import Reader
from gbc_cli.analysis.conjugate.swing import SIDEWAYS_SWING, compare_swings
from gbc_cli.backends.base import Backend
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.geometry.classification import TrajectoryKind
from gbc_cli.scan.base import Scan
from gbc_cli.text.units import MEBIBYTE

log = logging.getLogger(__name__)

THOROUGH_MEMORY = 96 * MEBIBYTE
_BATCH_PIXELS = 1_000_000
# Shares of the conjugate rays that disagree. The measured circles have up to 0.11 once they are
# aligned, and 0.05 to 0.8 with the centre 3 pixels off, the step 5 % off or the direction reversed.
_DOUBTFUL, _TOO_MANY, _TOO_MANY_ON_A_CIRCLE = 0.03, 0.1, 0.25
_ALIGN = "gbc align CONFIG --write NEW_CONFIG"
_ALIGN_ARRAYS = "gbc align on these projections and vectors, saved as files"


@dataclass(frozen=True)
class GeometryVerdict:
    """What is wrong with a scan's geometry, if anything."""

    faults: list[str]  # each as a clause, such as "the direction of rotation is reversed"
    # The share of conjugate rays that disagree, if that is too many and no fault explains it.
    unexplained: float | None = None

    def warn(self, command: str = _ALIGN) -> None:
        """Log a warning that says to run this command, unless all is well."""
        if self.faults:
            log.warning(
                "the geometry is wrong, so the tomogram is blurred or doubled: %s. Run %s",
                " and ".join(self.faults),
                command,
            )
        elif self.unexplained:
            log.warning(
                "%.0f %% of the conjugate rays that were tried disagree by more than their noise "
                "explains, so the tomogram may be blurred or doubled. Run %s. If that corrects "
                "nothing, check the distances, or whether the sample changed: gbc evaluate "
                "--no-reference shows in which frames, and projections.views leaves them out",
                100 * self.unexplained,
                command,
            )


def estimate_check_memory(trajectory: TrajectoryKind) -> int:
    """The bytes that `check_geometry` may take."""
    on_circles = trajectory in (TrajectoryKind.CIRCLE, TrajectoryKind.STACKED_CIRCLES)
    return (64 if on_circles else 40) * MEBIBYTE


def check_geometry(
    scan: Scan, calibration: Calibration, backend: Backend, voxel_size: float
) -> None:
    """Warn if the geometry is wrong by enough to show in voxels of this size, in mm."""
    verdict = judge_geometry(scan, calibration, backend, voxel_size)
    verdict.warn(_ALIGN if scan.files else _ALIGN_ARRAYS)


def judge_geometry(
    scan: Scan,
    calibration: Calibration,
    backend: Backend,
    voxel_size: float,
    *,
    thorough: bool = False,
) -> GeometryVerdict:
    """Judge the geometry for voxels of this size, in mm.

    Unless `thorough`, only circles get more than the first look, and nothing is iterated.
    """
    batch = 1 + _BATCH_PIXELS // math.prod(scan.views.shape)
    reader = Reader(scan.frames, calibration.correction, backend, batch)
    model = DetectorPoseModel.as_stored(scan.views, scan.trajectory)
    on_circles = model.is_circle or model.is_stack
    with backend.activate():
        agreement = measure_agreement(scan.views, calibration.usable, reader, voxel_size)
        if thorough or (on_circles and _is_doubtful(agreement, model)):
            from gbc_cli.analysis.alignment.faults import find_faults  # loads much of SciPy

            faults = find_faults(
                model, calibration.usable, reader, voxel_size, may_iterate=thorough
            )
        else:
            faults = [REVERSALS[agreement.wrong_key]] if agreement.wrong_key else []
        if model.is_stack and not faults:  # what ties the circles together is yet to be seen
            heights = [scan.views.source[views, 2].mean() for views in model.circles]
            rise = float(np.diff(heights).min()) / 2
            links = measure_agreement(scan.views, calibration.usable, reader, voxel_size, rise)
            if links.wrong_key == "geometry.reverse_travel":
                faults = [REVERSALS[links.wrong_key]]
            agreement = max(agreement, links, key=lambda each: each.disagreeing or 0)
    share = agreement.disagreeing or 0.0
    is_too_many = share > (_TOO_MANY_ON_A_CIRCLE if on_circles else _TOO_MANY)
    return GeometryVerdict(faults, share if is_too_many and not faults else None)


def _is_doubtful(agreement: Agreement, model: DetectorPoseModel) -> bool:
    if agreement.disagreeing is None or agreement.profiles is None or agreement.wrong_key:
        return True
    across = model.stored_across
    swing = compare_swings(agreement.profiles[1 - across], agreement.profiles[across])
    return agreement.disagreeing > _DOUBTFUL or swing > SIDEWAYS_SWING
