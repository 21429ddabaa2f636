"""Bruker SkyScan: `<prefix>.log`."""

import re

from gbc_cli.errors import InputError
from gbc_cli.io.scanners.files import Ini
from gbc_cli.io.scanners.imported import (
    TO_HIGHER_COLUMNS,
    TO_LOWER_COLUMNS,
    ImportedConfig,
    frame_glob,
    px,
    unsupported,
)

_DIRECTIONS = {"CC": TO_LOWER_COLUMNS, "CCW": TO_LOWER_COLUMNS, "CW": TO_HIGHER_COLUMNS}


def read_bruker(ini: Ini) -> ImportedConfig:
    """Turn a SkyScan log into config keys."""
    scan = ini["Acquisition"]
    _refuse_other_kinds(ini)
    part = _match_part(ini)
    prefix, listed = (
        ini.path.stem if part else scan.text("Filename Prefix"),
        _count_listed_views(ini),
    )
    frames = frame_glob(ini.path.parent, prefix, scan.count("Filename Index Length", 4), listed)
    found = len(list(frames.parent.glob(frames.name)))
    shape = scan.count("Number of Rows"), scan.count("Number of Columns")
    # Some scanners list one file more than they have views.
    imported = ImportedConfig(
        "Bruker SkyScan", frames, shape, found if abs(found - listed) == 1 else listed
    )
    imported.set_open_beam(
        scan.number("Reference Intensity", 0), "Reference Intensity: probably that of air."
    )
    if scan.text("Flat Field Correction", "") and not scan.is_on("Flat Field Correction"):
        imported.cautions.append("Flat Field Correction is OFF; give projections.flats")

    # The camera's nominal pixel is about 1 % larger than the calibrated one.
    to_axis, to_detector = (scan.length(f"{end} to Source (mm)") for end in ("Object", "Camera"))
    pitch = scan.length("Image Pixel Size (um)") / 1000 * to_detector / to_axis
    imported.set_distances(to_axis, to_detector, (pitch, pitch))

    key = f"Sub-scan post alignment [{int(part[1])}]" if part else "Postalignment"
    if stated := ini["Reconstruction"].text(key, ""):
        comment = f"NRecon found {key}={stated}, whose sign is not established. "
    else:
        comment = "The log does not say where the axis is. "
    imported.suggest("geometry.detector.offset.horizontal", px(0), comment + "Run gbc align.")
    middle = (shape[0] - 1) / 2
    if (row := scan.number("Optical Axis (line)", middle)) != middle:
        imported.suggest(
            "geometry.detector.offset.vertical",
            px(row - middle),
            f"Optical Axis (line)={row:g}, if that counts from the top. From the bottom it has the "
            "other sign, and which holds is not established. It chiefly shifts the volume along z.",
        )
    if turn := scan.number("Image Rotation", 0):
        comment = f"The frames may already be corrected for Image Rotation={turn:g}. Run gbc align."
        imported.suggest("geometry.detector.roll", 0, comment)

    direction = scan.text("Rotation Direction", "CC").upper()
    if direction not in _DIRECTIONS:
        raise InputError(f"{ini.path}: Rotation Direction must be CC or CW, not {direction!r}")
    step = _DIRECTIONS[direction] * scan.number("Rotation Step (deg)")
    imported.set_circle(
        0, step, f"For Rotation Direction={direction}; gbc align checks the direction."
    )
    return imported


def _count_listed_views(ini: Ini) -> int:
    """Count the views that the log lists. The SkyScan 1172 lists one file more."""
    files = ini["Acquisition"].count("Number of Files")
    return files - 1 if "1172" in ini["System"].text("Scanner", "") else files


def _match_part(ini: Ini) -> re.Match[str] | None:
    """Match the number in the name of a log that is of one part of an oversize scan."""
    return re.search(r"~(\d+)_?$", ini.path.stem)


def _refuse_other_kinds(ini: Ini) -> None:
    scan, path = ini["Acquisition"], ini.path
    if (trajectory := scan.text("Scanning Trajectory", "ROUND").upper()) != "ROUND":
        raise unsupported(path, f"a spiral or helical scan (Scanning Trajectory={trajectory})")
    if scan.number("Number of Horizontal Offset Positions", 1) > 1 or scan.is_on("Camera Offset"):
        raise unsupported(path, "a scan with an offset camera")
    if (parts := scan.number("Number of connected scans", 1)) > 1 and not _match_part(ini):
        raise unsupported(
            path,
            f"an oversize scan in {parts:g} connected parts",
            f"Each part can be reconstructed from its own log, such as {path.stem}~00.log",
        )
