"""Bruker SkyScan: `<prefix>.log`."""

import math
import re

from gbc_cli.errors import InputError
from gbc_cli.io.scanners.files import Ini, find_beside
from gbc_cli.io.scanners.imported import (
    TO_HIGHER_COLUMNS,
    TO_LOWER_COLUMNS,
    ImportedConfig,
    frame_glob,
    list_files,
    mm,
    px,
    unsupported,
)

_DIRECTIONS = {"CC": TO_LOWER_COLUMNS, "CCW": TO_LOWER_COLUMNS, "CW": TO_HIGHER_COLUMNS}
_MOST_PARTS = 100
_SHARED_KEYS = ("Object to Source (mm)", "Image Pixel Size (um)", "Rotation Step (deg)")


def read_bruker(ini: Ini) -> ImportedConfig:
    """Turn a SkyScan log into config keys."""
    scan = ini["Acquisition"]
    _refuse_other_kinds(ini)
    part = _match_part(ini)
    prefixes, listed = _list_prefixes(ini), _count_listed_views(ini)
    digits = scan.count("Filename Index Length", 4)
    frames = [frame_glob(ini.path.parent, prefix, digits, listed) for prefix in prefixes]
    found = len(list_files(frames[0]))
    shape = scan.count("Number of Rows"), scan.count("Number of Columns")
    # Some scanners list one file more than they have views.
    views = found if abs(found - listed) == 1 else listed
    imported = ImportedConfig("Bruker SkyScan", frames, shape, views)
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
    key = "Sub-scan post alignment [0]" if len(prefixes) > 1 else key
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
    if len(prefixes) > 1:
        _stack_parts(imported, ini, prefixes)
    return imported


def _list_prefixes(ini: Ini) -> list[str]:
    """List how the frames' names start: for an oversize scan, those of each part."""
    if _match_part(ini):
        return [ini.path.stem]
    scan = ini["Acquisition"]
    prefix, parts = scan.text("Filename Prefix"), scan.count("Number of connected scans", 1)
    if parts == 1:
        return [prefix]
    if parts > _MOST_PARTS:
        raise InputError(f"{ini.path}: Number of connected scans is over {_MOST_PARTS}")
    # The main log repeats that of one part, and so has that part's number in its prefix.
    numbered = re.fullmatch(r"(.*)~\d+(_?)", prefix)
    head, tail = numbered.groups() if numbered else (prefix, "")
    return [f"{head}~{part:02}{tail}" for part in range(parts)]


def _stack_parts(imported: ImportedConfig, ini: Ini, prefixes: list[str]) -> None:
    """Give each part of an oversize scan its height, from its own log if all are there."""
    logs = [find_beside(ini.path, f"{prefix}.log") for prefix in prefixes]
    if missing := [log.name for log in logs if not log.is_file()]:
        heights, origin = _estimate_heights(ini, len(logs), missing[0]), "the parts' lengths"
        imported.cautions.append(
            f"{missing[0]} is not beside it, so the circles' heights come from their lengths, "
            "and may be 1 % off"
        )
    else:
        heights, origin = [_read_height(Ini(log), ini) for log in logs], "the parts' own logs"
    imported.set(
        "geometry.trajectory.heights",
        [mm(height - heights[0]) for height in heights],
        f"From {origin}. Whether they run up or down the image is not established; gbc align "
        "finds that, and sets geometry.reverse_travel.",
    )
    imported.cautions.append("the log does not say which way the sample was lifted; run gbc align")


def _read_height(part: Ini, main: Ini) -> float:
    """Read the stage's height in mm from a part's log, which must agree with the main log."""
    scan = part["Acquisition"]
    for key in _SHARED_KEYS:
        if not math.isclose(scan.number(key), main["Acquisition"].number(key), rel_tol=1e-4):
            raise InputError(
                f"{part.path} has another {key} than {main.path.name}, so the parts are no one "
                "stack; give --from the log of each part"
            )
    older = "Vertical Object Position (mm)"
    is_older = scan.text(older, "") and not scan.text("Scanning position", "")
    return scan.number(older if is_older else "Scanning position")


def _estimate_heights(ini: Ini, parts: int, missing: str) -> list[float]:
    """Estimate the heights in mm from the number of slices that each part adds."""
    scan = ini["Acquisition"]
    usual = scan.number("Number of lines to be reconstructed", 0)
    nrecon = ini["Reconstruction"]
    lengths = [nrecon.number(f"Sub-scan scan length [{part}]", usual) for part in range(parts)]
    if min(lengths[:-1]) <= 0:
        raise InputError(
            f"{ini.path} is of an oversize scan in {parts} parts, whose heights are in their own "
            f"logs; put {missing} and the others beside it"
        )
    voxel = scan.length("Image Pixel Size (um)") / 1000
    return [voxel * sum(lengths[:part]) for part in range(parts)]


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
