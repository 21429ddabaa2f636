"""Stage tables and files of geometry vectors."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from gbc_cli.config.geometry import Table, TextFile
from gbc_cli.errors import InputError
from gbc_cli.io.columns import (
    ANGLE_WORDS,
    HEIGHT_WORDS,
    SIDEWAYS_WORDS,
    Column,
    find_noted_unit,
    title_matches,
    unit_in,
    vector_name,
)
from gbc_cli.io.delimited import Sheet, is_number, is_unit, read_sheet
from gbc_cli.io.lines import FORMAT_VERSION, Line
from gbc_cli.text.units import MILLIMETRES, RADIANS, SECONDS, unit_factor

log = logging.getLogger(__name__)

_KEY = "geometry.table"
_VECTOR_NAMES = [f"{vector}{axis}" for vector in "sduv" for axis in "xyz"]
_LENGTH_WORDS = {"length", "lengths", "positions", "vectors"}
_MOVES = re.compile(r"\W*moves\W+(sample|source)\W*")  # a spreadsheet adds quotes and delimiters
_TIME_WORDS = {"time", "timestamp", "stamp", "date", "datetime", "elapsed", "t"}
_TIME_SUFFIX = re.compile(r"[_ /]+(s|ms|sec|min)$")  # a unit without its brackets
_LONGEST_TRAVEL = 3000  # millimetres
_ENCODER_JITTER = 0.005  # millimetres


def read_stage_table(
    table: Table, negligible: float = _ENCODER_JITTER
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read each row's angle in radians and, if there is one, its height in mm, signed as logged.

    A sideways axis may move by no more than `negligible` millimetres.
    """
    return _parse_positions(read_sheet(table, _KEY), table, negligible)


def read_source_positions(table: Table, negligible: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Read a stage table as the angles and heights of the source, whatever it is that moves."""
    sheet = read_sheet(table, _KEY)
    angles, heights = _parse_positions(sheet, table, negligible)
    sign = -1 if _find_mover(sheet, table) == "sample" else 1
    return sign * angles, None if heights is None else sign * heights


def _find_mover(sheet: Sheet, table: Table) -> str:
    """What moves, by the config or by a comment above the rows. The two must agree."""
    for line in sheet.preamble:
        if line.is_comment and (note := _MOVES.fullmatch(line.text.lower())):
            if table.moves not in (None, note[1]):
                raise sheet.error(
                    f"the table says that the {note[1]} moves, but {_KEY}.moves is {table.moves}. "
                    f"Remove that key or, if these numbers did drive the {table.moves}, this line",
                    line,
                )
            return note[1]
    return table.moves or "source"


def _parse_positions(
    sheet: Sheet, table: Table, negligible: float
) -> tuple[np.ndarray, np.ndarray | None]:
    sheet, columns = _read_columns(sheet, table)
    angle, height = _choose_columns(sheet, columns, table)
    decimal = sheet.detect_decimal(angle.cells + (height.cells if height else ()))

    angle_scale = _find_scale(sheet, angle, "angle", table.angle_unit, RADIANS)
    angles = sheet.parse_numbers(angle.cells, decimal, angle_scale or RADIANS["deg"], RADIANS)
    heights = None
    if height:
        height_scale = _find_scale(sheet, height, "height", table.height_unit, MILLIMETRES)
        heights = sheet.parse_numbers(height.cells, decimal, height_scale or 1.0, MILLIMETRES)
        span = float(heights.max()) - float(heights.min())
        if height_scale is None and height.cells[0][-1].isdigit() and span > _LONGEST_TRAVEL:
            raise sheet.error(
                f"the heights have no unit, and span {span:.4g}, which is too far for "
                f"millimetres; set {_KEY}.height_unit"
            )
    if angle_scale is None and angle.cells[0][-1].isdigit():
        _check_degrees(sheet, np.degrees(angles))
    others = [column for column in columns if column is not angle and column is not height]
    for column in others:
        if title_matches(column.title, None, SIDEWAYS_WORDS) and not table.ignore_sideways:
            _refuse_travel(sheet, column, table.height_unit, negligible)
    order = _order_rows(sheet, columns, others)
    return angles[order], None if heights is None else heights[order]


def read_stage_times(table: Table) -> np.ndarray | None:
    """Read when each row was logged, in seconds from the earliest, if one column plainly says.

    Its cells are ISO 8601 dates, or numbers whose unit is in its title.
    """
    sheet, columns = _read_columns(read_sheet(table, _KEY), table)
    titled = [replace(each, title=_TIME_SUFFIX.sub(r" (\1)", each.title)) for each in columns]
    found = _find_columns(titled, None, _TIME_WORDS)
    if len(found) != 1:
        return None
    cells, scale = found[0].cells, unit_factor(unit_in(found[0].title), SECONDS)
    try:
        if scale:
            times = sheet.parse_numbers(cells, sheet.detect_decimal(cells), scale, SECONDS)
        else:
            dates = [datetime.fromisoformat(cell) for cell in cells]
            times = np.array([(date - dates[0]).total_seconds() for date in dates])
    except (InputError, TypeError, ValueError):  # a reconstruction can do without them
        log.info(
            "the times in the column %r are not recorded; give it a unit, as in 'time (s)', or "
            "dates such as 2025-03-14T10:00:00",
            found[0].title,
        )
        return None
    return times[_order_rows(sheet, columns, [])] - times.min() if np.ptp(times) else None


def _refuse_travel(sheet: Sheet, column: Column, given: str | None, negligible: float) -> None:
    """Refuse a sideways axis that moves, since its signs could only be guessed."""
    noted = find_noted_unit(_unit_notes(sheet), SIDEWAYS_WORDS | _LENGTH_WORDS, MILLIMETRES)
    scale = unit_factor(unit_in(column.title) or given or noted, MILLIMETRES) or 1.0
    cells, travel = [cell for cell in column.cells if is_number(cell)], 0.0
    with suppress(InputError, ValueError):  # it need not hold lengths
        travel = np.ptp(sheet.parse_numbers(cells, sheet.detect_decimal(cells), scale, MILLIMETRES))
    if travel > negligible:
        raise sheet.error(
            f"the column {column.title!r} varies by {travel:.3g} mm, but a table gives only angles "
            "and heights. If the sample moved sideways, give geometry.vectors; if that axis only "
            f"kept it centred, or for gbc align to find the motion, set {_KEY}.ignore_sideways"
        )


def _order_rows(sheet: Sheet, columns: list[Column], others: list[Column]) -> np.ndarray:
    """Order the rows as the frames are. The `others` are the columns that hold no geometry."""
    wanted, key = sheet.file.sort_by, f"{sheet.key}.sort_by"
    if wanted is None:
        for column in others:
            if column.numbers_frames_out_of_turn:
                name = column.title or columns.index(column) + 1
                raise sheet.error(
                    f"the column {name!r} is out of order. If it numbers the frames, set "
                    f"{key}: {name}; if the rows go with the frames as they are listed, {key}: none"
                )
    if wanted in (None, "none", "None"):
        return np.arange(len(sheet.rows))
    found = _find_columns(columns, wanted, set())
    if len(found) != 1 or (numbers := found[0].frame_numbers) is None:
        raise sheet.error(f"{key}: there is no one column {wanted!r} with a number for each frame")
    return np.argsort(numbers)


def _find_columns(columns: list[Column], wanted: str | int | None, usual: set[str]) -> list[Column]:
    """Find the columns with the `wanted` name or number or, with none given, a `usual` name."""
    if isinstance(wanted, int):
        return [column for n, column in enumerate(columns, 1) if n == wanted]
    return [column for column in columns if title_matches(column.title, wanted, usual)]


def read_vectors(file: TextFile) -> np.ndarray:
    """Read ASTRA cone_vec rows in millimetres, as an array of shape (views, 12)."""
    sheet = read_sheet(file, "geometry.vectors")
    rows = sheet.split_rows()
    columns = [Column("", cells) for cells in zip(*rows, strict=True)]
    titles = _find_vector_titles(sheet, len(columns))
    if len(titles) == len(columns):
        columns = [replace(c, title=title) for c, title in zip(columns, titles, strict=True)]
    listed, named = columns, {vector_name(column.title): column for column in columns}
    if named.keys() >= set(_VECTOR_NAMES):
        columns = [named[name] for name in _VECTOR_NAMES]
    elif len(columns) == 13 and (columns[0].counts_rows or columns[0].numbers_frames_out_of_turn):
        columns = columns[1:]
    if len(columns) != 12:
        raise sheet.error(
            f"{len(columns)} columns, where a cone_vec row has 12: source, detector centre, "
            "column step and row step; see geometry.vectors.delimiter",
            sheet.rows[0],
        )
    decimal = sheet.detect_decimal([cell for column in columns for cell in column.cells])
    noted = find_noted_unit(_unit_notes(sheet), _LENGTH_WORDS, MILLIMETRES)

    def parse_column(column: Column) -> np.ndarray:
        unit = unit_in(column.title) or noted or "mm"
        if not (scale := unit_factor(unit, MILLIMETRES)):
            raise sheet.error(f"{unit!r} is not a unit of length; save the vectors in millimetres")
        return sheet.parse_numbers(column.cells, decimal, scale, MILLIMETRES)

    order = _order_rows(sheet, listed, [column for column in listed if column not in columns])
    return np.column_stack([parse_column(column) for column in columns])[order]


def _find_vector_titles(sheet: Sheet, width: int) -> list[str]:
    """Find the header's titles. Comments or a row of units may stand between it and the rows."""
    for place, line in reversed(list(enumerate(sheet.preamble))):
        titles = _split_titles(sheet, line, width)
        if len(titles) == width and not all(is_unit(title.strip("()[]")) for title in titles):
            below = sheet.preamble[place + 1 :]
            units = _read_units_row(sheet, below[0], line) if below else {}
            if units or not below or set(map(vector_name, titles)) >= set(_VECTOR_NAMES):
                return [f"{t} ({units[t]})" if t in units else t for t in titles]
    return []


def _unit_notes(sheet: Sheet) -> list[str]:
    """The lines above the rows that speak of units, apart from the header."""
    width = sum(map(bool, sheet.split(sheet.rows[-1])))
    return [
        line.text
        for line in sheet.preamble
        if re.search(r"(?i)\b(in\s|units?\b)", line.text)
        and (
            line.is_comment
            or re.match(r"(?i)\W*units?\b", line.text)
            or len(_split_titles(sheet, line, width)) != width
        )
    ]


def write_stage_table(
    path: Path, angles: np.ndarray, heights: np.ndarray, moves: str | None = None
) -> None:
    """Save radians and millimetres as CSV in degrees and millimetres, to 15 digits.

    `moves` is what they are the positions of, if the table is to say so: sample or source.
    """
    lines = [f"# gbc stage table, version {FORMAT_VERSION}"]
    if moves:
        lines.append(f"# moves: {moves}")
    lines.append("view,angle (deg),height (mm)")
    for view, (angle, height) in enumerate(zip(np.degrees(angles), heights, strict=True)):
        lines.append(f"{view},{angle + 0.0:.15g},{height + 0.0:.15g}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def write_vectors(path: Path, rows: np.ndarray) -> None:
    """Save (views, 12) ASTRA cone_vec rows as text, with no loss of digits."""
    lines = [f"# gbc cone vectors, version {FORMAT_VERSION}", "# " + " ".join(_VECTOR_NAMES)]
    lines += (" ".join(map(repr, row)) for row in rows.tolist())
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def _read_columns(sheet: Sheet, table: Table) -> tuple[Sheet, list[Column]]:
    """Read the columns with their titles, which are empty if the table has no header."""
    width = len(sheet.split_rows()[0])

    def is_header(line: Line) -> bool:
        titles = _split_titles(sheet, line, width)
        if line.is_comment and len(titles) != width:
            return False
        named = any(title_matches(title, table.angle_column, ANGLE_WORDS) for title in titles)
        return named and not any(map(is_number, titles))

    header = next(filter(is_header, reversed(sheet.preamble)), None)
    if header is None:  # its names may be ones that are not known here
        last = [line for line in sheet.preamble if not line.is_comment][-1:]
        header = next(
            (line for line in last if len(_split_titles(sheet, line, width)) == width), None
        )
    titles = [""] * width
    if header:
        titles = _split_titles(sheet, header, width)
        below = [line for line in sheet.preamble if line.number > header.number]
        if below and (units := _read_units_row(sheet, below[0], header)):
            titles = [f"{t} ({units[t]})" if t in units else t for t in titles]
            del below[0]
        # Whatever else stands under the header was meant as a row, and is held to that.
        sheet = replace(sheet, rows=[line for line in below if not line.is_comment] + sheet.rows)
    rows = sheet.split_rows()
    if header and len(titles) != len(rows[0]):
        titles, every = _split_titles_by_position(sheet, header), titles
        if titles:
            _refuse_empty_columns(sheet, [title for title in every if title not in titles], table)
    if len(titles) != len(rows[0]):
        raise sheet.error(
            f"the header does not have the {len(rows[0])} columns of the rows; "
            f"see {_KEY}.delimiter",
            header,
        )
    return sheet, list(map(Column, titles, zip(*rows, strict=True)))


def _refuse_empty_columns(sheet: Sheet, titles: list[str], table: Table) -> None:
    """Refuse a table in which one of the empty columns, with these titles, is needed."""
    for title in titles:
        if title_matches(title, table.angle_column, ANGLE_WORDS):
            raise sheet.error(f"the column {title!r} is empty, so there is no angle", sheet.rows[0])
        if table.height_column is None and title_matches(title, None, HEIGHT_WORDS):
            raise sheet.error(
                f"the column {title!r} is empty; for a circle, set {_KEY}.height_column to none",
                sheet.rows[0],
            )


def _split_titles(sheet: Sheet, line: Line, width: int) -> list[str]:
    """Split a header into its titles, of which there should be `width`."""
    titles = [title for title in sheet.split(line) if title]
    if sheet.delimiter in " \t" and len(titles) != width:
        # A title may hold spaces: before its unit, or anywhere if wider gaps part the columns.
        by_word = re.findall(r"[^\s,(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+/\s+\S+)?", line.text)
        for candidate in (re.split(r"\s{2,}|\t", line.text.strip()), by_word):
            if len(candidate) == width:
                return candidate
        # One title may stand over a date and a time, which a space parts.
        cells = sheet.split(sheet.rows[0])
        times = [n for n, cell in enumerate(cells) if n and re.match(r"\d+:\d\d|[AP]M$", cell)]
        if times and len(by_word) + len(times) == width:
            for n in times:
                by_word.insert(n, "time")
            return by_word
    return titles


def _split_titles_by_position(sheet: Sheet, header: Line) -> list[str]:
    """Split a header that has a blank title, as pandas writes, or a title over an empty column."""
    rows = [sheet.split(line) for line in sheet.rows]
    if any(len(row) != len(sheet.split(header)) for row in rows):
        return []
    return [title for title, *cells in zip(sheet.split(header), *rows, strict=True) if any(cells)]


def _read_units_row(sheet: Sheet, line: Line, header: Line) -> dict[str, str]:
    """Read the unit of each title from `line`. The result is empty if it is no row of units."""
    cells, titles = [cell.strip("()[]") for cell in sheet.split(line)], sheet.split(header)
    if any(map(is_number, cells)) or len(cells) != len(titles):
        return {}
    units = {title: cell for title, cell in zip(titles, cells, strict=True) if cell.strip("-")}
    return units if any(map(is_unit, cells)) else {}


def _choose_columns(
    sheet: Sheet, columns: list[Column], table: Table
) -> tuple[Column, Column | None]:
    """Choose the column of the angle and, unless the scan is a circle, that of the height."""
    listing = ", ".join(column.title or str(n) for n, column in enumerate(columns, 1))

    def unclear(role: str, problem: str) -> InputError:
        return sheet.error(
            f"{problem}; set {_KEY}.{role}_column to a name or a number. The columns are {listing}"
        )

    def find(role: str, wanted: str | int | None, usual: set[str]) -> Column | None:
        found = _find_columns(columns, wanted, usual)
        if len(found) > 1:
            raise unclear(role, f"{len(found)} columns could be the {role}")
        if not found and wanted is not None:
            raise unclear(role, f"there is no column {wanted!r}")
        return found[0] if found else None

    numbered = [n for n in (table.angle_column, table.height_column) if isinstance(n, int)]
    if numbered and sheet.first_empty_column() in numbered:
        raise sheet.error(
            f"column {sheet.first_empty_column()} is empty; if tabs only line the columns up, set "
            f"{_KEY}.delimiter: space",
            sheet.rows[0],
        )
    angle = find("angle", table.angle_column, ANGLE_WORDS)
    is_circle = table.height_column in ("none", "None")
    height = None if is_circle else find("height", table.height_column, HEIGHT_WORDS)
    rest = [c for c in columns if c is not angle and c is not height and is_number(c.cells[0])]
    bare_pair = len(columns) == 2 and not columns[0].title
    if angle is None:
        in_angle_units = [column for column in rest if unit_factor(unit_in(column.title), RADIANS)]
        if len(in_angle_units) == 1:
            angle = in_angle_units[0]
        elif rest and (len(columns) == 1 or (bare_pair and not rest[0].counts_rows)):
            angle = rest[0]
            _check_untitled_angle(sheet, angle, table)
        else:
            raise unclear("angle", "cannot tell which column is the angle")
    if angle is height:
        raise unclear("height", "the angle and the height cannot be one column")
    # A height that is missed would pass the scan off as a circle. Only a first column is a count.
    rest = [c for c in rest if not (is_circle or c is angle or c.is_no_position)]
    rest = [c for c in rest if not (c is columns[0] and c.counts_rows)]
    if height is None and rest and bare_pair:
        log.info("%s has no header: taking the column beside the angle as the height", table.path)
        height = rest[0]
    elif height is None and any(len(set(column.cells)) > 1 for column in rest):
        raise unclear("height", "cannot tell which column is the height (for a circle, none)")
    # In NeXus's axes, and on many stages, it is y that points up.
    y_varies = any(title_matches(c.title, None, {"y"}) and len(set(c.cells)) > 1 for c in rest)
    if height and y_varies and table.height_column is None and len(set(height.cells)) == 1:
        raise unclear("height", f"{height.title} is constant, and y may be the height")
    return angle, height


def _check_untitled_angle(sheet: Sheet, column: Column, table: Table) -> None:
    """Refuse a column that is the angle only for want of another, if it looks like none."""
    # The frame numbers of 360 views in a turn are their angles too.
    is_count = column.counts_rows and len(column.cells) not in (360, 361)
    if (empty := sheet.first_empty_column()) and sheet.delimiter != "\t":
        problem = f"column {empty} is empty"
    elif column.is_no_angle:
        problem = f"the only column is {column.title!r}"
    elif is_count and not table.angle_unit:
        problem = "the only column counts up by 1, as frame numbers do"
    else:
        return
    raise sheet.error(
        f"{problem}, so there seems to be no angle. If those numbers are angles, give the column "
        "the title angle; for even steps, geometry.trajectory can take the table's place",
        sheet.rows[0],
    )


def _find_scale(
    sheet: Sheet, column: Column, role: str, given: str | None, units: Mapping[str, float]
) -> float | None:
    """Find the factor from a column's unit to radians or millimetres, or None if none is stated."""
    names = ANGLE_WORDS if role == "angle" else HEIGHT_WORDS | _LENGTH_WORDS
    unit = given or unit_in(column.title) or find_noted_unit(_unit_notes(sheet), names, units)
    factor = unit_factor(unit, units)
    if unit and factor is None:
        usual = "deg or rad" if role == "angle" else "mm, um or another length"
        raise sheet.error(
            f"{unit!r} is not a known unit of {role}; if it means {usual}, set "
            f"{_KEY}.{role}_unit, and if not, convert the column"
        )
    return factor


def _check_degrees(sheet: Sheet, values: np.ndarray) -> None:
    """Question angles that have no unit and look like radians.

    Read as degrees, radians fall short of a turn. They are also never all whole numbers.
    """
    span = float(values.max()) - float(values.min())
    if not 3 <= span < 330 or len(values) < 8 or np.allclose(values, values.round(), 0, 1e-4):
        return
    message = (
        f"the angles have no unit, and span only {span:.4g}, which looks like radians; "
        f"set {_KEY}.angle_unit to rad or deg"
    )
    if span < 170:  # not even the half turn of a short scan
        raise sheet.error(message)
    if span > 185:
        log.warning("%s: %s. Reading them as degrees", sheet.file.path, message)
