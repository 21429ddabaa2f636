"""Nikon Metrology and X-Tek: `<name>.xtekct`."""

import math
from itertools import chain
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

_CENTRE_KEYS = ("ObjectOffsetX", "CentreOfRotationTop", "CentreOfRotationBottom")
_LEAST_LAMINOGRAPHY = 5  # degrees of tilt; less is a misalignment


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
    imported = ImportedConfig("Nikon", [frames], shape, views)
    imported.set_open_beam(ct.number("WhiteLevel", 0))
    _place_axis(imported, ct, _find_centred(ini, name), unit)
    for key, ours in (
        ("DetectorOffsetX", "offset.horizontal"),
        ("DetectorOffsetY", "offset.vertical"),
    ):
        if value := ct.number(key, 0):
            imported.leave_to_align(ours, f"{key}={value:g}")

    start, step = ct.number("InitialAngle", 0), ct.number("AngularStep")
    if log := _find_angle_log(ini, name):
        turned = np.unwrap(read_view_log(log, 1, views)[:, 0], period=360)
        turned -= turned[0]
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


def _find_centred(ini: Ini, name: str) -> Settings:
    """Find the settings that hold the centre of rotation, which may have been sought later."""
    later = (find_beside(ini.path, f"{stem}_recon.xtekct") for stem in (ini.path.stem, name))
    files = chain([ini], (Ini(path) for path in later if path.is_file()))
    centred = (file for file in files if any(file["XTekCT"].number(key, 0) for key in _CENTRE_KEYS))
    return next(centred, ini)["XTekCT"]


def _place_axis(imported: ImportedConfig, ct: Settings, centred: Settings, unit: float) -> None:
    """Set the distances and the detector's pose. Nikon moves the axis, and gbc the detector."""
    to_axis, to_detector = unit * ct.length("SrcToObject"), unit * ct.length("SrcToDetector")
    pitch = unit * ct.length("DetectorPixelSizeY"), unit * ct.length("DetectorPixelSizeX")
    top, bottom = (unit * centred.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    slope = unit * centred.number("ObjectOffsetX", 0) / to_axis or (top + bottom) / 2 / to_detector
    lean = math.degrees(math.atan2(top - bottom, imported.shape[0] * pitch[0]))
    roll = -centred.number("ObjectRoll", ct.number("ObjectRoll", 0)) or lean
    if tilt := centred.number("ObjectTilt", 0) or ct.number("ObjectTilt", 0):
        tilt, roll = _lean_from_ray(tilt, roll, slope)
        _set_tilt(imported, tilt)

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


def _lean_from_ray(tilt: float, roll: float, slope: float) -> tuple[float, float]:
    """Measure the axis's tilt and roll, in degrees, from the ray through it and not the normal."""
    tilt, roll, yaw = math.radians(tilt), math.radians(roll), math.atan(slope)
    right = math.sin(roll)
    away, up = math.cos(roll) * math.sin(tilt), math.cos(roll) * math.cos(tilt)
    across = right * math.cos(yaw) - away * math.sin(yaw)
    along = right * math.sin(yaw) + away * math.cos(yaw)
    return math.degrees(math.asin(along)), math.degrees(math.atan2(across, up))


def _set_tilt(imported: ImportedConfig, tilt: float) -> None:
    comment = "From ObjectTilt, with the sign that CIL's reader gives it."
    imported.set("geometry.axis_tilt", deg(round(tilt, 8)), comment)
    if abs(tilt) > _LEAST_LAMINOGRAPHY:
        comment = "The axis is tilted: this is laminography, which no direct method reconstructs."
        imported.set("reconstruction.method", "iterative", comment)
        imported.cautions.append(
            f"ObjectTilt tilts the axis by {tilt:.3g}°, so this is laminography, and the config "
            "sets reconstruction.method: iterative. If features come out as rings, reverse the "
            "sign of geometry.axis_tilt"
        )


def _find_angle_log(ini: Ini, name: str) -> Path | None:
    """Find the log of angles, if Nikon's own software would use one."""
    if not ini["CTPro"].is_on("AngleFile_Use"):
        return None
    names = (f"{name}.ang", f"{ini.path.stem}.ang", f"{name}_ctdata.txt", "_ctdata.txt")
    logs = (find_beside(ini.path, each) for each in names)
    log = next((log for log in logs if log.is_file()), None)
    if log is None and not ini["CTPro"].is_on("AngleFile_IgnoreErrors"):
        raise InputError(
            f"{ini.path} has AngleFile_Use=True, but no {names[0]} or _ctdata.txt is beside it"
        )
    return log
