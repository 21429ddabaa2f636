"""What a TIFF file says of its values and its voxels, in ImageJ's description or in OME's."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.text.units import MILLIMETRES, unit_factor

_PALETTE = 3
_STRAIGHT_LINE, _UNCALIBRATED = 0, 20  # of ImageJ's calibration functions


def read_description(page: Any) -> dict[str, Any]:
    """Parse a page's description, if it is JSON, as tifffile and gbc write it."""
    try:
        return json.loads(page.description) if page.description.startswith("{") else {}
    except ValueError:
        return {}


def read_calibration(path: Path, tiff: Any) -> tuple[float, float]:
    """Read the scale and the offset that turn stored values into true ones."""
    stated = tiff.imagej_metadata or {}
    function = stated.get("cf", _STRAIGHT_LINE if "c1" in stated else _UNCALIBRATED)
    if function == _UNCALIBRATED:
        return 1.0, 0.0
    if function != _STRAIGHT_LINE:
        raise InputError(
            f"{path} has an ImageJ calibration that is not a straight line (cf={function}); "
            "convert it to 32 bits in ImageJ, which applies it"
        )
    return float(stated.get("c1", 1)), float(stated.get("c0", 0))


def read_grey_levels(tiff: Any, page: Any) -> np.ndarray | None:
    """Read the values of a grey palette. ImageJ's, or a coloured one, is only for display."""
    if page.photometric != _PALETTE or page.colormap is None or tiff.is_imagej:
        return None
    if np.ptp(page.colormap, axis=0).any():
        return None
    levels = page.colormap[0]
    return levels >> 8 if page.dtype.itemsize == 1 and levels.max() > 255 else levels


def read_spacing(tiff: Any, page: Any) -> tuple[float, ...] | None:
    """Read the voxel size along z, y and x, in millimetres."""
    if tiff.is_ome:
        ome = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', page.description)[::-1])
        sizes = [ome.get(axis, ome.get("X", 0)) for axis in "ZYX"]
        units = [ome.get(f"{a if a in ome else 'X'}Unit", "um") for a in "ZYX"]
    elif stated := tiff.imagej_metadata:
        x, y = (1 / each if each else 0 for each in page.resolution)
        # ImageJ leaves out a spacing of 1, and other programs leave out any.
        z = stated.get("spacing", 1 if stated.get("images", 1) > 1 and 0.2 <= x <= 5 else x)
        sizes, units = [z, y, x], [stated.get(f"{a}unit", stated.get("unit")) for a in "zyx"]
    else:
        return None
    # Inches are left over from a printer's resolution.
    units = [re.sub(r"\\u00B5|&#181;|&#956;", "u", str(unit)) for unit in units if unit != "inch"]
    factors = [factor for unit in units if (factor := unit_factor(unit, MILLIMETRES))]
    steps = tuple(abs(float(size)) * factor for size, factor in zip(sizes, factors, strict=False))
    return steps if len(steps) == 3 and all(0 < step < np.inf for step in steps) else None
