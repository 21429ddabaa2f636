"""Scanners' settings and logs, however a locale, an editor or a spreadsheet has saved them."""

import csv
import math
import re
import statistics
from collections import defaultdict
from pathlib import Path

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.text.files import read_text

_MOST_BYTES = 64 * 1024**2
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(?:mm)?")


def read_scanner_text(path: Path) -> str:
    return read_text(path, _MOST_BYTES)


def find_beside(path: Path, name: str) -> Path:
    """Find a file beside `path`, in any letter case as on Windows. It may not exist."""
    exact = path.parent / name
    alike = (file for file in path.parent.iterdir() if file.name.lower() == name.lower())
    return exact if exact.exists() else min(alike, default=exact)


def parse_number(text: str) -> float:
    """Parse a number, or return NaN. No scanner marks thousands, so a comma is a decimal mark."""
    match = _NUMBER.fullmatch(text.strip().replace("−", "-"))
    return float(match[1].replace(",", ".")) if match else math.nan


class Settings:
    """One [section] of an INI file. Names match whatever their case and spacing.

    configparser would refuse the repeated sections and the loose lines that these files have.
    """

    def __init__(self, path: Path, section: str, values: dict[str, list[str]]) -> None:
        self._path, self._section, self._values = path, section, values

    def text(self, key: str, default: str | None = None) -> str:
        values = list(dict.fromkeys(self._values.get(_fold(key), [])))
        if len(values) > 1:
            raise self._error(key, f"is given as both {values[0]!r} and {values[1]!r}")
        if values and values[0]:
            return values[0]
        if default is None:
            raise self._error(key, "is missing; is the file complete, with lines like name=value?")
        return default

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else repr(default))
        if not math.isfinite(value := parse_number(text)):
            raise self._error(key, f"must be a number, not {text[:40]!r}")
        return value

    def length(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise self._error(key, f"must be above 0, not {value:g}")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        text = self.text(key, None if default is None else str(default))
        if not (match := re.fullmatch(r"0*([1-9]\d{0,6})([.,]0{1,2})?", text)):
            raise self._error(key, f"must be a whole number above 0, not {text[:40]!r}")
        return int(match[1])

    def is_on(self, key: str) -> bool:
        return bool(re.match(r"(?i)on|yes|true|[1-9]", self.text(key, "")))

    def _error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._path}: {key} in [{self._section}] {problem}")


class Ini:
    """An INI file, indexed by the names of its sections."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._sections: dict[str, dict[str, list[str]]] = {}
        values: dict[str, list[str]] = defaultdict(list)  # of anything above the first section
        for line in read_scanner_text(path).split("\n"):
            if header := re.fullmatch(r"\s*\[([^\]]*)\][\s;,]*", line):
                values = self._sections.setdefault(_fold(header[1]), defaultdict(list))
            elif "=" in line:
                key, _, value = line.partition("=")
                values[_fold(key)].append(value.strip().strip('"'))

    def __contains__(self, section: str) -> bool:
        return _fold(section) in self._sections

    def is_on_anywhere(self, key: str) -> bool:
        """Whether a switch is on in any section."""
        return any(self[section].is_on(key) for section in self._sections)

    def __getitem__(self, section: str) -> Settings:
        return Settings(self.path, section, self._sections.get(_fold(section), {}))


def split_cells(line: str) -> list[str]:
    """Split a line into cells, without the empty ones that doubled and closing separators leave."""
    unquoted = re.sub(r'"[^"]*"', "x", line)
    separator = next((mark for mark in ";\t|" if mark in unquoted.strip()), None)
    if separator is None:
        commas = re.search(r"[^\d\s],|,[^\d]|,\S*,|\.\d*,", unquoted)
        separator = "," if commas else " "
    cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def parse_numbers(path: Path, line: int, cells: list[str], count: int) -> list[float]:
    values = [parse_number(cell) for cell in cells[:count]]
    if len(values) < count or not np.isfinite(values).all():
        found = " ".join(cells)[:80]
        raise InputError(f"{path}, line {line}: expected {count} numbers, not {found!r}")
    return values


def read_view_log(path: Path, columns: int, views: int) -> np.ndarray:
    """Read the first `columns` after the number of the rows that are numbered from 1 to `views`."""
    rows: dict[int, list[str]] = {}  # by line
    header = ""
    for number, line in enumerate(read_scanner_text(path).split("\n"), 1):
        cells = split_cells(re.sub(r"^(\s*\d+):", r"\1\t", line))
        if len(rows) < views and cells and parse_number(cells[0]) == len(rows) + 1:
            rows[number] = cells
        elif cells and not rows:
            header = line.lstrip(";")
    if len(rows) < views:
        raise InputError(f"{path} has no row for view {len(rows) + 1} of {views}")

    # Where a cell is empty, those after it would move into its place.
    titles = len(split_cells(header)) if re.search(r"[\t;,|]", header.strip()) else 0
    width = max(titles, statistics.median_high(map(len, rows.values())))
    for number, cells in rows.items():
        if len(cells) < width:
            raise InputError(
                f"{path}, line {number}: only {len(cells)} of {width} cells are filled"
            )
    return np.array([parse_numbers(path, n, cells[1:], columns) for n, cells in rows.items()])


def _fold(name: str) -> str:
    return "".join(name.split()).casefold()
