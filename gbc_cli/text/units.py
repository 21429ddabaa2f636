"""Quantities as people write them, in millimetres, radians, seconds and bytes."""

import math
import re
import unicodedata
from collections.abc import Mapping

MEBIBYTE = 1024**2


def _spellings(*rows: tuple[float, str]) -> dict[str, float]:
    """A table of factors by name, from rows of a factor and all its names."""
    return {name: factor for factor, names in rows for name in names.split()}


MILLIMETRES = _spellings(
    (1e-6, "nm nanometre nanometres nanometer nanometers"),
    (1e-3, "um μm micron microns micrometre micrometres micrometer micrometers"),
    (1.0, "mm millimetre millimetres millimeter millimeters"),
    (10.0, "cm centimetre centimetres centimeter centimeters"),
    (1000.0, "m metre metres meter meters"),
    (25.4, "in inch inches"),
)
RADIANS = _spellings(
    (math.pi / 180, "deg degs degree degrees °"),
    (1.0, "rad rads radian radians"),
    (1e-3, "mrad"),
)
SECONDS = _spellings(
    (1e-9, "ns nanosecond nanoseconds"),
    (1e-6, "us μs microsecond microseconds"),
    (1e-3, "ms millisecond milliseconds"),
    (1.0, "s sec second seconds"),
    (60.0, "min minute minutes"),
    (3600.0, "h hour hours"),
)
BYTES = _spellings(
    (1, "b"),
    *((1000**power, f"{prefix}b") for power, prefix in enumerate("kmgt", 1)),
    # A bare prefix is binary, as it is to SLURM.
    *((1024**power, f"{prefix} {prefix}ib") for power, prefix in enumerate("kmgt", 1)),
)

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,]*)")


def unit_factor(unit: str, table: Mapping[str, float]) -> float | None:
    """The size of `unit` in the table's base unit, whatever its case or its kind of mu."""
    return table.get(unicodedata.normalize("NFKC", unit).strip().casefold())


def parse_quantity(value: object, table: Mapping[str, float], bare: str, example: str) -> float:
    """Parse a finite number into the table's base unit. With no unit, it is in `bare`."""
    text = unicodedata.normalize("NFKC", str(value)).replace("−", "-").strip()
    match = _QUANTITY.fullmatch(text)
    factor = unit_factor(match[2] or bare, table) if match else None
    if not match or factor is None or not math.isfinite(float(match[1]) * factor):
        hint = "; write a decimal point, not a comma" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"expected a value such as '{example}', not {value!r}{hint}")
    return float(match[1]) * factor


def format_seconds(seconds: float) -> str:
    """A time in the unit that suits it, to three digits."""
    unit, size = ("h", 3600) if seconds > 5400 else ("min", 60) if seconds > 90 else ("s", 1)
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def format_bytes(count: float) -> str:
    power = min(int(math.log(max(count, 1), 1024)), 5)
    return f"{count / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"
