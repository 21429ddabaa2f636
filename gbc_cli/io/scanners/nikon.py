"""Nikon Metrology and X-Tek: `<name>.xtekct`."""

import math
from pathlib import Path

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.scanners.files import Ini, Settings, find_beside, read_view_log
from gbc_cli.io.scanners.imported import (
    ALIGN,
    TO_HIGHER_COLUMNS,
    ImportedConfig,
    deg,
    frame_glob,
    px,
)
from gbc_cli.text.units import MILLIMETRES, unit_factor


def read_nikon(ini: Ini) -> ImportedConfig:
    """Turn an .xtekct file into config keys."""
    ct = ini["XTekCT"]
    if not (unit := unit_factor(ct.text("Units", "mm"), MILLIMETRES)):
        raise InputError(f"{ini.path}: Units={ct.text('Units')} is not a known length")
    name, views = ct.text("InputName", "") or ct.text("Name"), ct.count("Projections")
    frames = frame_glob(
        _find_frame_folder(ini.path, ct.text("InputFolderName", "")),
        name + ct.text("InputSeparator", ""),
        ct.count("InputDigits", 4),
        views,
    )
    shape = ct.count("DetectorPixelsY"), ct.count("DetectorPixelsX")
    imported = ImportedConfig("Nikon", frames, shape, views)
    imported.set_open_beam(ct.number("WhiteLevel", 0))
    _place_axis(imported, ct, unit)
    for key, ours in (
        ("DetectorOffsetX", "offset.horizontal"),
        ("DetectorOffsetY", "offset.vertical"),
        ("ObjectTilt", "pitch"),
    ):
        if value := ct.number(key, 0):
            imported.leave_to_align(ours, f"{key}={value:g}")

    start, step = ct.number("InitialAngle", 0), ct.number("AngularStep")
    if ini["CTPro"].is_on("AngleFile_Use"):
        turned = _read_logged_angles(ini.path, name, views)
        turned *= math.copysign(
            1, step * turned[-1]
        )  # the two kinds of log may differ in direction
        imported.angles = TO_HIGHER_COLUMNS * np.radians(start + turned)
    else:
        comment = "Nikon's angles count the other way from gbc's."
        imported.set_circle(TO_HIGHER_COLUMNS * start, TO_HIGHER_COLUMNS * step, comment)
    return imported


def _find_frame_folder(path: Path, stated: str) -> Path:
    """Find the frames' folder. Of a path on the scanner's computer, only the last part counts."""
    parts = stated.replace("\\", "/").strip("/").split("/")
    if ":" not in stated and not stated.startswith(("\\", "/")):
        return path.parent.joinpath(*parts)
    return path.parent / parts[-1] if (path.parent / parts[-1]).is_dir() else path.parent


def _place_axis(imported: ImportedConfig, ct: Settings, unit: float) -> None:
    """Set the distances and the detector's pose. Nikon moves the axis, and gbc the detector."""
    to_axis, to_detector = unit * ct.length("SrcToObject"), unit * ct.length("SrcToDetector")
    pitch = unit * ct.length("DetectorPixelSizeY"), unit * ct.length("DetectorPixelSizeX")
    top, bottom = (unit * ct.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    slope = unit * ct.number("ObjectOffsetX", 0) / to_axis or (top + bottom) / 2 / to_detector
    lean = math.degrees(math.atan2(top - bottom, imported.shape[0] * pitch[0]))
    roll = -ct.number("ObjectRoll", 0) or lean

    # gbc measures along the ray through the axis, which matters if that is far off centre.
    slant = math.hypot(1, slope) if abs(slope) > 0.003 else 1
    imported.set_distances(to_axis * slant, to_detector / slant, pitch)
    if slope:
        offset = px(-slope * to_detector / slant / pitch[1])
        imported.set("geometry.detector.offset.horizontal", offset, "From the centre of rotation.")
        yaw = deg(round(math.degrees(math.atan(slope)), 6))
        imported.set("geometry.detector.yaw", yaw, "The ray through the axis is off the normal.")
    else:
        comment = f"A centre of rotation of 0 often means that it was not sought. {ALIGN}"
        imported.suggest("geometry.detector.offset.horizontal", px(0), comment)
    if roll:
        imported.set("geometry.detector.roll", deg(round(roll, 8)), "From the lean of the axis.")


def _read_logged_angles(path: Path, name: str, views: int) -> np.ndarray:
    """Read each view's angle from the scanner's log, in degrees from the first."""
    names = (f"{name}.ang", f"{path.stem}.ang", f"{name}_ctdata.txt", "_ctdata.txt")
    for log in (find_beside(path, each) for each in names):
        if log.is_file():
            angles = np.unwrap(read_view_log(log, 1, views)[:, 0], period=360)
            return angles - angles[0]
    raise InputError(
        f"{path} has AngleFile_Use=True, but neither {names[0]} nor _ctdata.txt is beside it"
    )
