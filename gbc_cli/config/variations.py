"""The values that `gbc sweep --vary` gives a key: a list, or a range."""

import re
from dataclasses import dataclass
from decimal import Decimal

from gbc_cli.errors import InputError

MOST_VALUES = 100
_SECTIONS = ("geometry", "corrections", "reconstruction")
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,]*)")


@dataclass(frozen=True)
class Variation:
    """A dotted key of the config, and the values to try, each as it would follow `--set KEY=`."""

    key: str
    values: list[str]


def parse_variation(text: str) -> Variation:
    """Parse KEY=A,B,C or KEY=START:STOP:STEP. A range includes its stop, and may have a unit."""
    key, equals, listing = (part.strip() for part in text.partition("="))
    if not (equals and key and listing):
        raise InputError(f"--vary takes KEY=A,B,C or KEY=START:STOP:STEP, not {text!r}")
    quantities = [_NUMBER_AND_UNIT.fullmatch(part.strip()) for part in listing.split(":")]
    if len(quantities) > 1 and all(quantities):
        values = _expand_range(text, [match.groups() for match in quantities if match])
    else:
        values = _split_list(listing)
    if not all(values):
        raise InputError(f"--vary {text} has an empty value")
    return Variation(key, values)


def check_section(variation: Variation) -> None:
    """Refuse a key that changes what is read, or where the slice is."""
    if variation.key.partition(".")[0] not in _SECTIONS:
        raise InputError(
            f"--vary takes a key of {', '.join(_SECTIONS)}, not {variation.key}; use --set for that"
        )


def _split_list(listing: str) -> list[str]:
    """Split at the commas that are outside any brackets."""
    values, depth = [""], 0
    for character in listing:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            values.append("")
        else:
            values[-1] += character
    return [value.strip() for value in values]


def _expand_range(text: str, parts: list[tuple[str, ...]]) -> list[str]:
    units = {unit for _, unit in parts if unit}
    if len(parts) != 3 or len(units) > 1:
        raise InputError(
            f"--vary {text}: a range is START:STOP:STEP in one unit, such as -2:2:0.5px"
        )
    start, stop, step = (Decimal(number) for number, _ in parts)  # so that 0.1 steps stay round
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"--vary {text}: a step of {step} never leads from {start} to {stop}")
    count = int((stop - start) / step) + 1
    if count > MOST_VALUES:
        raise InputError(f"--vary {text} has {count} values; a sweep takes up to {MOST_VALUES}")
    unit = "".join(units)
    return [f"{(start + n * step).normalize():f}{unit}" for n in range(count)]
