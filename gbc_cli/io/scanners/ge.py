"""GE and Waygate phoenix: `<name>.pca`, with the positions of `<name>.pcj` if that is there."""

import math

import numpy as np

from gbc_cli.io.scanners.files import Ini, find_beside, read_view_log
from gbc_cli.io.scanners.imported import (
    TO_LOWER_COLUMNS,
    ImportedConfig,
    frame_glob,
    px,
    unsupported,
)

# By the section and key that are not 0 in them.
_OTHER_KINDS = {
    ("Trajectory", "Active"): "a helical scan, or another that is not a circle",
    ("CT", "Type"): "a scan that is not a plain circle",
    ("Multiscan", "Active"): "a multiscan in several parts",
    ("Image", "Rotation"): "a scan with rotated images",
}


def read_ge(ini: Ini) -> ImportedConfig:
    """Turn a .pca file into config keys."""
    geometry, image, views = ini["Geometry"], ini["Image"], ini["CT"].count("NumberImages")
    _refuse_other_kinds(ini)
    frames = frame_glob(ini.path.parent, ini.path.stem, 5, views)
    imported = ImportedConfig(
        "GE phoenix", [frames], (image.count("DimY"), image.count("DimX")), views
    )
    imported.set_open_beam(image.number("FreeRay", 0))

    to_axis, to_detector = geometry.length("FOD"), geometry.length("FDD")
    pitch = geometry.length("VoxelSizeX") * to_detector / to_axis
    nominal = ini["Detector"].number("PixelsizeX", 0)  # has more digits, but ignores binning
    pitch = nominal if math.isclose(pitch, nominal, rel_tol=1e-5) else pitch
    imported.set_distances(to_axis, to_detector, (pitch, pitch))

    row, column = ((length - 1) / 2 for length in imported.shape)
    axis = geometry.number("cx", column) + geometry.number("CalibValue", 0)
    imported.set(
        "geometry.detector.offset.horizontal",
        px(column - axis),
        f"The axis is at column {axis:.10g}, which is cx + CalibValue. The evidence for that sign "
        "is weak, so check it with gbc align.",
    )
    if abs((stated := geometry.number("cy", row)) - row) > 0.5:
        imported.leave_to_align("offset.vertical", f"cy={stated:g}, {stated - row:g} px off centre")
    for key, ours in (("DetectorRot", "roll"), ("Tilt", "pitch")):
        if value := geometry.number(key, 0):
            imported.leave_to_align(ours, f"{key}={value:g}")
    for key, ours in (("MirrorX", "flip_columns"), ("MirrorY", "flip_rows")):
        if ini.is_on_anywhere(key):
            doubt = f"{key} is on, and whether the frames are stored with it applied is not known"
            imported.suggest(f"projections.{ours}", True, f"{doubt}.")
            imported.cautions.append(
                f"{doubt}; if the tomogram is a mirror image, set projections.{ours}: true"
            )

    step, logged = ini["CT"].number("RotationSector") / views, _read_logged_angles(ini, views)
    start = 0.0 if logged is None else float(logged[0])
    if logged is None or np.allclose(logged, start + step * np.arange(views), 0, abs(step) / 20):
        imported.set_circle(
            TO_LOWER_COLUMNS * start, TO_LOWER_COLUMNS * step, "gbc align checks the direction."
        )
    else:
        imported.angles = TO_LOWER_COLUMNS * np.radians(logged)
    return imported


def _refuse_other_kinds(ini: Ini) -> None:
    if ini.path.stem.endswith("ASO_"):
        scan = ini.path.name.replace("ASO_", "")
        raise unsupported(ini.path, "the reference views for drift", f"Give {scan} instead")
    for (section, key), kind in _OTHER_KINDS.items():
        if value := ini[section].number(key, 0):
            raise unsupported(ini.path, f"{kind} ({key}={value:g} in [{section}])")
    if ini["VSensor"].number("NumTiles", 1) > 1:
        raise unsupported(ini.path, "a scan with a tiled, offset detector (NumTiles)")


def _read_logged_angles(ini: Ini, views: int) -> np.ndarray | None:
    """Read the angles in degrees from the .pcj file, if that is there.

    The detector's shift is left out: the frames are stored shifted back and cropped.
    """
    if not (log := find_beside(ini.path, f"{ini.path.stem}.pcj")).is_file():
        if ini["SectorScan"].is_on("Active"):
            raise unsupported(ini.path, "a sector scan", f"Put {log.name} beside it")
        return None
    across, height, along, angles = read_view_log(log, 4, views).T
    voxel = ini["Geometry"].length("VoxelSizeX")
    if np.ptp(height) > voxel:
        raise unsupported(log, f"a helical scan, which lifts by {np.ptp(height):.4g} mm")
    if max(np.ptp(across), np.ptp(along)) > voxel:
        raise unsupported(log, "a scan in which the axis moves sideways or along the beam")
    return np.unwrap(angles, period=360)
