"""Every way of describing a scan, turned into the views of its frames as they are stored."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.geometry import Alignment, Geometry, Trajectory
from gbc_cli.config.projections import Crop
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Misalignment, Scanner
from gbc_cli.geometry.validity import check_views
from gbc_cli.geometry.views import Views
from gbc_cli.io.lines import count_lines
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.metadata import GeometryMetadata, require_unambiguous
from gbc_cli.io.rtk import read_rtk
from gbc_cli.io.tables import read_source_positions, read_vectors
from gbc_cli.scan import inference, matching, metadata
from gbc_cli.scan.description import ScanDescription
from gbc_cli.scan.trajectory import (
    build_circles,
    build_trajectory,
    check_memory,
    pixel_on_axis,
    tilt_axis,
)

log = logging.getLogger(__name__)

_NO_METADATA = GeometryMetadata()
_NEGLIGIBLE_TRAVEL = 0.2  # voxels


def build_views(described: ScanDescription, shape: tuple[int, int]) -> Views:
    """Build the views of frames that do not exist yet, by default on a trajectory."""
    views = _build_from_config(described, _described_shape(described, shape), _NO_METADATA)
    return _orient_as_stored(described, _select_rows(described.geometry, views), _NO_METADATA)


def build_measured_views(
    described: ScanDescription, dataset: RawDataset, numbers: np.ndarray
) -> Views:
    """Build the views of the stored frames with these `numbers`, before they are cropped."""
    described = _fill_height(described, dataset.trajectory_height)
    geometry, stated = described.geometry, dataset.geometry
    _, rows, columns = dataset.frames.shape
    _check_shape(geometry.detector.shape, (rows, columns))
    shape = _described_shape(described, (rows, columns))
    if geometry.trajectory and not dataset.simulated:
        check_height(geometry.trajectory)
    check_memory(described, dataset.frames.shape[0], "check projections.path")
    if geometry.trajectory and not geometry.trajectory.views:
        circles = len(geometry.trajectory.heights) or 1
        repeats = matching.count_repeats(described.projections, dataset, circles)
        projections = described.projections.model_copy(update={"repeats": repeats})
        described = replace(described, projections=projections)
    if geometry.trajectory:
        views = _fit_trajectory(described, geometry.trajectory, shape, dataset)
    elif geometry_file(geometry):
        views = _build_from_config(described, shape, stated)
    else:
        views = _build_from_metadata(described, shape, dataset)
    views = _select_rows(geometry, views)
    listed = geometry_file(geometry) is not None
    rows_of_frames = matching.match_frames(
        described.projections, dataset, views, numbers, _origin(described), listed
    )
    if geometry.trajectory and stated.vectors is not None:
        _check_sources(described, views, stated.vectors[:, :3])
    if geometry.vectors or geometry.rtk:
        # These describe the image as it is stored, whatever its file says of it.
        return _orient_as_stored(described, views[rows_of_frames], _NO_METADATA)
    metadata.refuse_ambiguous(described, stated)
    views = _orient_as_stored(described, views[rows_of_frames], stated)
    return metadata.apply_shifts(views, geometry, stated, numbers)


def geometry_file(geometry: Geometry) -> Path | None:
    """The file that lists the views, if the config names one."""
    listing = geometry.table or geometry.vectors
    return listing.path if listing else geometry.rtk


def misalignment(alignment: Alignment, pitch: tuple[float, float]) -> Misalignment:
    """The detector's offset and tilts in millimetres and radians, for pixels of this pitch."""
    return Misalignment(
        horizontal=alignment.offset.horizontal.millimetres(pitch[1]),
        vertical=alignment.offset.vertical.millimetres(pitch[0]),
        roll=alignment.roll,
        pitch=alignment.pitch,
        yaw=alignment.yaw,
    )


def _described_shape(described: ScanDescription, stored: tuple[int, int]) -> tuple[int, int]:
    """The rows and columns of the upright image, which the geometry describes."""
    return stored[::-1] if described.projections.transpose else stored


def _build_from_config(
    described: ScanDescription, shape: tuple[int, int], stated: GeometryMetadata
) -> Views:
    """Build views from the config's vectors, RTK file, table or trajectory."""
    geometry = described.geometry
    if listing := geometry.table or geometry.vectors:
        check_memory(described, count_lines(listing.path), f"check {listing.path}")
    if geometry.vectors:
        return Views.from_rows(read_vectors(geometry.vectors), shape)
    if geometry.rtk:
        rows = read_rtk(geometry.rtk, cropped=described.projections.crop != Crop())
        return metadata.place_on_rtk_detector(Views.from_rows(rows, shape), described, stated)
    if geometry.table:
        angles, lifts = read_source_positions(
            geometry.table, _negligible_travel(described, shape, stated)
        )
        heights = stated.heights if lifts is None else lifts
        return _build_from_stage(described, shape, replace(stated, angles=angles, heights=heights))
    return build_trajectory(described, _build_scanner(described, shape, stated))


def _fit_trajectory(
    described: ScanDescription, trajectory: Trajectory, shape: tuple[int, int], dataset: RawDataset
) -> Views:
    """Build the trajectory's views, with what its keys leave open taken from the frames."""
    scanner = _build_scanner(described, shape, dataset.geometry)
    repeats = described.projections.repeats or 1
    if trajectory.kind != "circle":
        return build_trajectory(described, scanner, math.ceil(dataset.frames.shape[0] / repeats))
    counts = inference.count_circle_views(trajectory, dataset, repeats)
    steps = inference.find_angle_steps(trajectory, dataset, counts)
    return build_circles(described, scanner, counts, steps)


def _build_from_metadata(
    described: ScanDescription, shape: tuple[int, int], dataset: RawDataset
) -> Views:
    """Build views from the metadata of the projections' own file."""
    geometry, stated = described.geometry, dataset.geometry
    if stated.vectors is None:
        if stated.angles is None:
            raise InputError(
                f"{described.projections.path} does not say where its views were taken; "
                "give geometry.table, geometry.vectors, geometry.trajectory or geometry.rtk"
            )
        return _build_from_stage(described, shape, stated)
    if geometry.axis_tilt:
        raise InputError(
            f"geometry.axis_tilt cannot be added to the vectors in {described.projections.path}; "
            "remove it with the distances, or give geometry.trajectory too"
        )
    if not (geometry.source_to_axis or geometry.source_to_detector):
        views = Views.from_rows(stated.vectors, shape)
        row, column = np.divide(geometry.detector.pixel_size or views.pitch, views.pitch)
        return replace(views, u=views.u * column, v=views.v * row)
    # The config describes the scanner, as one that simulated the file does. Only the sources are
    # taken from the file, whose detector has the config's misalignment in it already.
    x, y, z = stated.vectors[:, :3].T
    scanner, angles, radii = (
        _build_scanner(described, shape, stated),
        np.arctan2(x, -y),
        np.hypot(x, y),
    )
    if np.allclose(radii, radii[0], rtol=1e-3):
        return scanner.on_cylinder(angles, z)
    return scanner.on_sphere(angles, np.arctan2(z, radii))


def _negligible_travel(
    described: ScanDescription, shape: tuple[int, int], stated: GeometryMetadata
) -> float:
    """The sideways travel of the stage that does no harm, in millimetres."""
    try:
        return _NEGLIGIBLE_TRAVEL * pixel_on_axis(_build_scanner(described, shape, stated))
    except InputError:  # it is raised again once the table has been read
        return math.inf


def _build_from_stage(
    described: ScanDescription, shape: tuple[int, int], stated: GeometryMetadata
) -> Views:
    """Build views from a stage's angles and heights. Without heights, they form a circle."""
    angles, heights = require_unambiguous(stated.angles), require_unambiguous(stated.heights)
    assert angles is not None
    if heights is None or not np.ptp(heights):
        heights = np.full(len(angles), 0 if heights is None else heights[0])
    if len(heights) != len(angles):
        raise InputError(
            f"{_origin(described)} has {len(angles)} angles, but {described.projections.path} has "
            f"{len(heights)} heights; give both in geometry.table"
        )
    if np.ptp(heights) == 0 and not (described.geometry.source_to_axis or stated.source_to_axis):
        raise InputError(
            f"geometry.source_to_axis is needed: {_origin(described)} has every view at one "
            "height and states no source distance, as is usual for a parallel-beam scan. gbc "
            "reconstructs cone beams; for a parallel beam, use filtered backprojection (FBP)"
        )
    scanner = _build_scanner(described, shape, stated)
    return tilt_axis(scanner.on_cylinder(angles, heights), described, scanner)


def _build_scanner(
    described: ScanDescription, shape: tuple[int, int], stated: GeometryMetadata
) -> Scanner:
    """Take the distances and the pixel size from the config, or else from the file's metadata."""
    to_axis = described.geometry.source_to_axis or require_unambiguous(stated.source_to_axis)
    if not to_axis:
        raise InputError("geometry.source_to_axis is needed: no file states it")
    to_detector = described.geometry.source_to_detector
    if not to_detector and stated.axis_to_detector:
        own = stated.source_to_axis if isinstance(stated.source_to_axis, float) else to_axis
        to_detector = own + require_unambiguous(stated.axis_to_detector)
    if not to_detector:
        raise InputError("geometry.source_to_detector is needed: no file states it")
    if to_detector < to_axis:
        raise InputError(
            f"geometry.source_to_detector ({to_detector:g} mm) is less than "
            f"geometry.source_to_axis ({to_axis:g} mm); both are measured from the source"
        )
    pitch = metadata.find_pitch(described, stated, to_detector / to_axis)
    return Scanner(to_axis, to_detector, pitch, shape)


def _origin(described: ScanDescription) -> str:
    """The file or key that the views come from, for messages."""
    if described.geometry.trajectory:
        return "geometry.trajectory"
    return str(geometry_file(described.geometry) or described.projections.path or "geometry")


def _select_rows(geometry: Geometry, views: Views) -> Views:
    if not (rows := geometry.rows.of(len(views))):
        raise InputError(f"geometry.rows selects none of the {len(views)} rows")
    return views[np.arange(rows.start, rows.stop, rows.step)]


def _fill_height(described: ScanDescription, height: float | None) -> ScanDescription:
    """Give a trajectory that leaves its height open the one that its simulation recorded."""
    trajectory = described.geometry.trajectory
    if not (height and trajectory) or trajectory.height or trajectory.height_step:
        return described
    tall = trajectory.model_copy(update={"height": height})
    return replace(described, geometry=described.geometry.model_copy(update={"trajectory": tall}))


def _check_shape(expected: tuple[int, int] | None, stored: tuple[int, int]) -> None:
    """Compare `geometry.detector.shape` with the frames, and refuse what looks like binning."""
    if expected is None or expected == stored:
        return
    fault = (
        f"geometry.detector.shape is {expected[0]} × {expected[1]}, "
        f"but the frames are {stored[0]} × {stored[1]}"
    )
    rows, columns = np.log(np.divide(expected, stored))
    if abs(rows - columns) < 0.05 and abs(rows) > 0.4:
        raise InputError(
            f"{fault}, as if one were binned. Check that geometry.detector.pixel_size is that of "
            "the frames, and then correct the shape"
        )
    log.warning("%s; they are taken to have the same middle", fault)


def check_height(trajectory: Trajectory) -> None:
    """Require the height of a measured scan, which has no phantom to take a default from."""
    is_open = trajectory.height is None and trajectory.height_step is None
    if is_open and trajectory.kind not in ("sphere", "circle"):
        raise InputError(
            "geometry.trajectory needs height or height_step for a measured scan; "
            "if the stage followed a table from gbc plan, give that as geometry.table instead"
        )


def _check_sources(described: ScanDescription, views: Views, recorded: np.ndarray) -> None:
    """Refuse a trajectory that disagrees with the (views, 3) sources that the file records."""
    distance = min(
        np.linalg.norm(candidate.source - recorded[: len(views)], axis=1).max()
        for candidate in (views, reverse_views(described.geometry, views))
    )
    if not distance <= 1e-5 * np.abs(recorded).max():
        raise InputError(
            f"the sources recorded in {described.projections.path} are up to {distance:.3g} mm "
            "from those of geometry.trajectory; simulate again, or remove the geometry section to "
            "use the file's own"
        )


def _orient_as_stored(described: ScanDescription, views: Views, stated: GeometryMetadata) -> Views:
    """Apply the config's reversals and misalignment, and turn each image as it is stored."""
    geometry, projections = described.geometry, described.projections
    check_views(views, _origin(described))
    views = misalignment(geometry.detector, views.pitch).applied_to(reverse_views(geometry, views))
    check_views(views, "geometry.detector")
    rows, columns = metadata.flips(projections, stated)
    views = views.transposed() if projections.transpose else views
    return views.flipped(rows=rows, columns=columns)


def reverse_views(geometry: Geometry, views: Views) -> Views:
    """Reverse the direction of rotation or of the lift, where the config says so.

    Each view is carried whole to the opposite angle or height, so no image is mirrored.
    """
    vectors = views.as_rows().reshape(-1, 4, 3)
    if geometry.reverse_rotation:
        turn = np.exp(-2j * np.arctan2(views.source[:, :1], -views.source[:, 1:2]))
        turned = (vectors[..., 0] + 1j * vectors[..., 1]) * turn
        vectors[..., 0], vectors[..., 1] = turned.real, turned.imag
    if geometry.reverse_travel:
        vectors[:, :2, 2] -= 2 * views.source[:, 2:]
    return Views.from_rows(vectors.reshape(-1, 12), views.shape)
