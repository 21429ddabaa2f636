"""Truncation correction, for a core that is wider than the cone.

The method is set up for a virtual detector that holds the core's whole shadow. A stage of the
stream extends each measured row across it, as the chords of a centred cylinder that are scaled to
meet the row's last pixels.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.layout import Layout
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Method
from gbc_cli.methods.report import Report
from gbc_cli.methods.request import Request, volume_of
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.stages import MATCHED_COLUMNS, TruncationCorrection

_WIDEST_RAY = math.radians(70)  # from the central one


@dataclass(frozen=True)
class WiderDetector:
    """A virtual detector that holds the whole shadow of a core."""

    request: Request  # for the same grid, from that detector
    diameter: float  # of the core, in mm
    stored_shape: tuple[int, int]  # of the real frames
    added_before: int  # pixels, on the side of pixel 0


def widen_detector(request: Request, measured: Method) -> WiderDetector | None:
    """The virtual detector that the sample calls for, or None if the real one holds it."""
    views, diameter = request.views, request.sample_diameter
    if diameter is None or diameter / 2 <= measured.support.radius:
        return None
    if not measured.sampling.views.upright:
        raise InputError(
            "corrections.sample_diameter is for a core, and not for sources on a sphere"
        )
    layout = Layout.of(views, request.trajectory)
    soft_edge = request.settings.window.horizontal_edge
    padding = _count_padding(views, measured.sampling, layout, diameter, soft_edge)
    padded = _pad(views, padding, layout.sideways)
    wider = replace(
        request,
        views=padded,
        volume=volume_of(measured.grid),
        measured_radius=measured.support.radius,
    )
    return WiderDetector(wider, diameter, views.shape, int(padding[0]))


@contextmanager
def explaining_refusals(wider: WiderDetector) -> Iterator[None]:
    """Say that a refusal within the block concerns the virtual detector."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"corrections.sample_diameter calls for a detector that is wide enough for "
            f"{wider.diameter:.4g} mm, and with that one {error}"
        ) from error


def add_stage(sampling: Sampling, wider: WiderDetector) -> Sampling:
    """Make the virtual detector's sampling take the real frames, and extend their rows."""
    columns, rectification = _find_measured_columns(
        sampling.rectification, sampling.detector, wider.stored_shape, wider.added_before
    )
    up, right = sampling.detector.tangents()
    from_axis = np.median(sampling.views.radius) * right / np.hypot(1, right)
    chords = np.sqrt(np.maximum(wider.diameter**2 / 4 - from_axis**2, 0))
    chords = chords * np.sqrt(1 + up**2 / (1 + right**2))  # a sloping ray's is longer
    shape, known = np.ones(sampling.detector.shape, np.float32), chords[:, columns]
    for beyond, matched in (
        (slice(columns.start), known[:, :MATCHED_COLUMNS]),
        (slice(columns.stop, None), known[:, -MATCHED_COLUMNS:]),
    ):
        shape[:, beyond] = chords[:, beyond] / np.maximum(matched.mean(1, keepdims=True), 1e-30)
    stage = TruncationCorrection(sampling.detector, columns, sampling.weights * shape)
    return replace(sampling, rectification=rectification, truncation=stage)


def make_report(measured: Report, virtual: Report, wider: WiderDetector) -> Report:
    """The real detector's report, which claims only what was measured, noting the correction."""
    extent = f"to a core of {wider.diameter:.5g} mm"
    if {"horizontal_cone_angle", "vertical_cone_angle"} <= virtual.values.keys():
        cone = ", in a cone of {horizontal_cone_angle:.2f}° by {vertical_cone_angle:.2f}°"
        extent += cone.format(**virtual.values)
    return replace(
        measured,
        summary=[*measured.summary, ("truncation correction", extent)],
        values={**measured.values, "sample_diameter": wider.diameter},
        most_passes=virtual.most_passes,
    )


def _count_padding(
    views: Views, sampling: Sampling, layout: Layout, diameter: float, soft_edge: float | None
) -> np.ndarray:
    """(2,): the pixels to add at each side, so that the shadow stays clear of a soft edge."""
    radius = float(sampling.views.radius.min())
    angle = math.asin(min(diameter / 2 / radius, 1))
    angle += max(min(0.05, angle / 8), soft_edge or 0)
    upright = views.transposed() if layout.sideways else views
    rows, columns = upright.shape
    # In each view's own axes: right, up and forward.
    bases = sampling.views.basis
    step = np.matvec(bases, upright.u)
    starts = [np.matvec(bases, upright.position(row, 0) - views.source) for row in (0, rows - 1)]
    reached = []
    for side in (-1, 1):
        normal = np.array([side * math.cos(angle), 0, -math.sin(angle)])  # of the outermost rays
        outward = step @ normal * side * np.sign(step[:, 0]) / np.linalg.norm(step, axis=1)
        if outward.min() < math.cos(_WIDEST_RAY):
            raise InputError(
                f"corrections.sample_diameter is {diameter:.4g} mm, which leaves too little room "
                f"for a source that is {radius:.4g} mm from the axis; check it and its unit"
            )
        reached += [-(start @ normal) / (step @ normal) for start in starts]
    lacking = np.array([-np.min(reached), np.max(reached) - (columns - 1)]) + 1
    by = sampling.rectification.binning[0 if layout.sideways else 1]  # bins stay where they were
    return np.ceil(lacking.clip(0) / by).astype(int) * by * layout.outer_sides


def _pad(views: Views, padding: np.ndarray, sideways: bool) -> Views:
    """Add pixels at both sides of the detector."""
    before, after = padding.tolist()
    rows, columns = views.shape
    if sideways:
        return views.cropped(range(-before, rows + after), range(columns))
    return views.cropped(range(rows), range(-before, columns + after))


def _find_measured_columns(
    padded: Rectification, detector: IdealDetector, shape: tuple[int, int], before: int
) -> tuple[slice, Rectification]:
    """The ideal columns that lie on every real frame, and the way from those to the frames."""
    order = slice(None, None, -1 if padded.sideways[0] else 1)
    rows, columns = (np.array(shape) // padded.binning)[order] - 0.5  # of whole bins
    shift = before / padded.binning[0 if padded.sideways[0] else 1]
    homography = [[1, 0, -shift], [0, 1, 0], [0, 0, 1]] @ padded.homography

    corners = np.array([[-0.5, -0.5, columns, columns], [-0.5, rows, -0.5, rows], np.ones(4)])
    ideal = np.linalg.solve(homography, corners)
    across = np.sort(ideal[:, 0] / ideal[:, 2], axis=1)
    first = max(math.ceil(across[:, 1].max()), 0)
    stop = min(math.floor(across[:, 2].min()) + 1, detector.shape[1])
    return slice(first, stop), replace(
        padded,
        homography=homography @ [[1, 0, first], [0, 1, 0], [0, 0, 1]],
        aligned=padded.aligned & (shift % 1 == 0),
        stored_rows=np.tile([0, shape[0]], (len(homography), 1)),
    )
