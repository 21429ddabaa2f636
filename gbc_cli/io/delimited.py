"""Rows of numbers in a text file, whatever its delimiter, decimal mark, titles and comments."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gbc_cli.config.geometry import TextFile
from gbc_cli.errors import InputError
from gbc_cli.io.lines import Line, detect_delimiter, read_lines
from gbc_cli.text.units import MILLIMETRES, RADIANS, unit_factor

_NUMBER = re.compile(
    r"([-+]?(?:[.,]?\d[\d.,]*(?:[ed][-+]?\d+)?|nan|inf(?:inity)?))\s*(\D*)", re.IGNORECASE
)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Sheet:
    """A delimited text file, divided into its rows of data and the lines above them."""

    file: TextFile
    key: str  # of the file in the config, for messages
    delimiter: str
    preamble: list[Line]  # titles, comments and headers
    rows: list[Line]

    def split(self, line: Line) -> list[str]:
        return _split(line.text, self.delimiter)

    def error(self, message: str, line: Line | None = None) -> InputError:
        """An error to raise, which names the file and perhaps the line."""
        return InputError(f"{self.file.path}{f', line {line.number}' if line else ''}: {message}")

    def split_rows(self) -> list[list[str]]:
        """Split every row into the same number of cells, leaving out wholly empty columns."""
        rows = [self.split(line) for line in self.rows]
        filled = [[cell for cell in row if cell] for row in rows]
        if self.delimiter == "\t" and len(set(map(len, filled))) == 1:  # tabs that line columns up
            return filled
        width = Counter(map(len, rows)).most_common(1)[0][0]
        for line, row in zip(self.rows, rows, strict=True):
            if len(row) < width or any(row[width:]):
                raise self.error(
                    f"{len(row)} columns, where other rows have {width}; mend the row, "
                    f"or set {self.key}.delimiter",
                    line,
                )
        used = [column for column in range(width) if any(row[column] for row in rows)]
        return [[row[column] for column in used] for row in rows]

    def first_empty_column(self) -> int | None:
        """The number, from 1, of the first column that is empty throughout and not at the end."""
        rows = [self.split(line) for line in self.rows]
        filled = [any(column) for column in zip(*rows, strict=False)]
        gaps = (n for n, is_filled in enumerate(filled, 1) if not is_filled and any(filled[n:]))
        return next(gaps, None)

    def detect_decimal(self, cells: Sequence[str]) -> str:
        """Tell the decimal mark from these cells, unless the config gives it."""
        if self.file.decimal:
            return self.file.decimal
        if not any("," in cell for cell in cells):
            return "."
        numbers = [match[1] for cell in cells if (match := _NUMBER.fullmatch(_normalise(cell)))]
        proofs = {mark: n for n in numbers if (mark := _proven_mark(n))}
        if len(proofs) == 1:
            return next(iter(proofs))
        # Thousands would leave the small numbers without a comma.
        if not proofs and (self.delimiter == ";" or all("," in number for number in numbers)):
            return ","
        examples = list(proofs.values()) or [cell for cell in cells if "," in cell][:1]
        raise self.error(
            f"the decimal mark is unclear from {' and '.join(examples)}; set {self.key}.decimal"
        )

    def parse_numbers(
        self, cells: Sequence[str], decimal: str, scale: float, units: Mapping[str, float]
    ) -> np.ndarray:
        """Parse a column, and multiply by `scale` except where a cell names its own unit."""
        if decimal == "." and "_" not in "".join(cells):  # the usual case, all at once
            with suppress(ValueError), np.errstate(over="ignore"):
                if np.isfinite(plain := np.array(cells, float) * scale).all():
                    return plain
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            value, unit = _parse_number(cell, decimal)
            value *= (unit_factor(unit, units) or math.nan) if unit else scale
            if not math.isfinite(value):
                found = repr(cell[:40]) if cell else "an empty cell"
                other_mark = ("," if decimal == "." else ".") in cell
                hint = f"; see {self.key}.decimal" if other_mark else ""
                raise self.error(f"expected a finite number, not {found}{hint}", self.rows[index])
            values[index] = value
        return values


def read_sheet(file: TextFile, key: str) -> Sheet:
    """Read a file, and find its delimiter and its rows. `key` names the file in the config."""
    lines = read_lines(file)
    content = [line for line in lines if not line.is_comment]
    # The later lines show the layout, since titles come first.
    later = [line.text for line in content if re.search(r"\d", line.text)]
    later = later[len(later) // 2 :]
    sample = later[:: len(later) // 200 + 1]
    if not sample:
        raise InputError(f"{file.path} holds no rows of numbers")
    delimiter = _DELIMITER_NAMES.get(file.delimiter or "", file.delimiter)
    delimiter = delimiter or detect_delimiter(sample, lines, file, key)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{key}.delimiter must be one character, tab or space, not {delimiter!r}")

    def pattern(text: str) -> tuple[bool, ...]:
        """Which of a line's filled cells are numbers."""
        return tuple(is_number(cell) for cell in _split(text, delimiter) if cell)

    patterns = Counter(filter(any, map(pattern, sample)))
    if not patterns:
        raise InputError(f"{file.path} holds no rows of numbers; see {key}.delimiter")
    usual = patterns.most_common(1)[0][0]

    def is_row(line: Line) -> bool:
        """Whether a line is data. It is generous, so a spoilt first row is no title."""
        found = pattern(line.text)
        mostly_numbers = any(found[:1]) and 2 * sum(found) >= len(found)
        return found == usual or mostly_numbers or 2 * sum(found) > len(found)

    # Settings above the header can pass for rows, so the search starts at the header.
    start = 0
    for index, line in enumerate(content):
        if (found := pattern(line.text)) == usual:
            break
        if not any(found) and len(found) >= len(usual):
            start = index
    first = next(filter(is_row, content[start:]))
    preamble = [line for line in lines if line.number < first.number]
    repeated = {line.text for line in preamble}  # by a logger that was restarted
    rows = [line for line in content if line.number >= first.number and line.text not in repeated]
    while len(rows) > 1 and _is_footer(rows[-1].text, pattern(rows[-1].text), usual, delimiter):
        rows.pop()
    return Sheet(file, key, delimiter, preamble, rows)


def is_number(cell: str) -> bool:
    match = _NUMBER.fullmatch(_normalise(cell))
    return bool(match and (not match[2] or is_unit(match[2])))


def is_unit(word: str) -> bool:
    return bool(unit_factor(word, MILLIMETRES) or unit_factor(word, RADIANS))


def _is_footer(text: str, found: tuple[bool, ...], usual: tuple[bool, ...], delimiter: str) -> bool:
    """Whether a last line is a total or a remark, and not a view."""
    if re.match(r"(?i)\W*(total|sum|mean|average)\b", text):
        return True
    if re.search(r"(?i)n/a|#[a-z]|error", text):  # a view that was not logged
        return False
    if delimiter != " " and sum(found) >= sum(usual) > 1:  # a view with a note
        return False
    return not any(found) or (len(found) != len(usual) and usual[0] and not found[0])


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in text and "'" not in text:
            return text.split()
        text = " ".join(text.split())
    cells = text.split(delimiter)
    if '"' in text:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _normalise(cell: str) -> str:
    """Remove typographic signs, and spaces or apostrophes between thousands."""
    cell = unicodedata.normalize("NFKC", cell)
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|\u200b", "", cell.replace("−", "-"))


def _proven_mark(number: str) -> str | None:
    """The decimal mark, unless there is none or it could be between thousands."""
    marks = re.findall(r"[.,]", number)
    if not marks or re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", number):
        return None
    return marks[-1]


def _parse_number(cell: str, decimal: str) -> tuple[float, str]:
    """Parse a cell into its value, or NaN, and the unit that follows it."""
    if not (match := _NUMBER.fullmatch(_normalise(cell))):
        return math.nan, ""
    number, thousands = match[1].lower().replace("d", "e"), "," if decimal == "." else "."
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{decimal}]\d*)?", number):
        number = number.replace(thousands, "")
    try:
        return math.nan if thousands in number else float(number.replace(",", ".")), match[2]
    except ValueError:
        return math.nan, ""
