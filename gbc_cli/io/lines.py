"""The lines of a table in a text file, and what separates their cells."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gbc_cli.config.geometry import TextFile
from gbc_cli.errors import InputError
from gbc_cli.text.files import read_text

MOST_BYTES = 128 * 1024**2
MOST_LINES = 2_000_000
LONGEST_LINE = 10_000
FORMAT_VERSION = 1

_MOST_LINES_A_CELL = 50
# A spreadsheet's #N/A or #DIV/0! is a bad value, and a lone # is a column's title.
_COMMENT = re.compile(r"""\s*"?(?:#(?!"?[,;|]|N/A|[A-Z/0]+[!?])+|%+|//+)""")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')
_OPENS_QUOTE = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+$')
_CLOSES_QUOTE = re.compile(r'(?:[^"]|"")*+"(?![^\s,;|])')
_SPACED_NUMBERS = r"(^|\t) *[-+]?[\d.,]+([eE][-+]?\d+)?( +[-+]?[\d.,]+([eE][-+]?\d+)?)+ *(\t|$)"


class Line(NamedTuple):
    """A line of a file, numbered from 1. The text of a comment lacks its mark."""

    number: int
    text: str
    is_comment: bool


def count_lines(path: Path) -> int:
    """Count a file's lines without holding them, or return 0 if `read_lines` will refuse it."""
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= MOST_BYTES:
            with path.open("rb") as file:
                return sum(1 for _ in file)
    return 0


def read_lines(file: TextFile) -> list[Line]:
    """Read the lines that hold anything, without the remarks at their ends."""
    text = read_text(file.path, MOST_BYTES, file.encoding)
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{file.path} has more than the limit of {MOST_LINES} lines")
    stamp = re.match(r"# gbc [a-z ]+, version (\d{1,9})", text)
    if stamp and int(stamp[1]) > FORMAT_VERSION:
        raise InputError(
            f"{file.path} is of version {stamp[1]}, and this gbc reads version {FORMAT_VERSION}; "
            "upgrade gbc-cli"
        )
    lines = []
    for number, line in _join_records(text.split("\n")):
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"{file.path}, line {number}: longer than the limit of {LONGEST_LINE} characters; "
                "each view needs a line of its own"
            )
        if comment := _COMMENT.match(line):
            lines.append(Line(number, line[comment.end() :], True))
        elif re.search(r"[^\W_]|°", line):  # not blank, a rule, or delimiters alone
            remark = _mask_quotes(line).find(" # ")
            lines.append(Line(number, line if remark < 0 else line[:remark], False))
    return lines


def _join_records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Number the lines from 1, and join those of a quoted cell, unless it is never closed."""
    index = 0
    while index < len(lines):
        first, record = index, lines[index]
        index += 1
        while _has_open_quote(record):
            ahead = lines[index : index + _MOST_LINES_A_CELL]
            if not (closed := _CLOSES_QUOTE.match("\n".join(ahead))):
                break
            taken = closed[0].count("\n") + 1
            record, index = " ".join([record, *ahead[:taken]]), index + taken
        yield first + 1, record


def _has_open_quote(record: str) -> bool:
    if '"' not in record or len(record) > LONGEST_LINE or record.lstrip().startswith(("#", "%")):
        return False
    return bool(_OPENS_QUOTE.search(_mask_quotes(record)))


def _mask_quotes(line: str) -> str:
    """Replace whatever is in quotes with as many underscores."""
    return _QUOTED.sub(lambda cell: "_" * len(cell[0]), line) if '"' in line else line


def detect_delimiter(sample: list[str], lines: list[Line], file: TextFile, key: str) -> str:
    """Tell the delimiter from a sample of the rows, and from the header where rows mislead."""
    unquoted = [re.sub(r'"[^"]*"', "", text).strip() for text in sample]
    titles = [_mask_quotes(line.text) for line in lines[:100] if not re.search(r"\d", line.text)]

    def usually(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, text)) for text in unquoted) > len(unquoted)

    def in_header(mark: str) -> bool:
        usual = Counter(_mask_quotes(text).count(mark) for text in sample).most_common(1)[0][0]
        return usual > 0 and any(title.count(mark) == usual for title in titles)

    tabbed = 2 * sum("\t" in text.strip() for text in sample) > len(sample)
    tabbed = tabbed and not usually(r"[,;|] *\t|\t *[,;|]")  # unless tabs only line columns up
    if tabbed and in_header("\t") and not any(re.search(r"[;|]", title) for title in titles):
        return "\t"
    for delimiter in ";|":
        in_notes = in_header(",") and not any(delimiter in title for title in titles)
        if usually(re.escape(delimiter)) and not (in_notes and usually(rf"[a-z] ?[{delimiter}]")):
            return delimiter
    if tabbed and not usually(rf"\d, +[-+.\d]|{_SPACED_NUMBERS}"):
        return "\t"
    if not usually(",") or (file.decimal == "," and not usually(r",\s")):
        return " "
    # A comma that is only ever between two runs of digits may be a decimal mark.
    words = {word for text in unquoted for word in text.split() if "," in word}
    if file.decimal == "." or not all(
        re.fullmatch(r"[-+−]?\d+,\d+([eE][-+]?\d+)?", w) for w in words
    ):
        return ","
    if usually(r"\s"):
        return " "
    content = [line.text for line in lines if not line.is_comment]
    headers = [line.text for line in lines if re.search(r"[^\W\d_]{2}", line.text)]
    if headers and ("," in headers[-1] or len(headers[-1].split("(")[0].split()) == 1):
        return "," if "," in headers[-1] else " "
    if any(text.strip().lstrip("-").isdecimal() for text in content):
        return " "
    raise InputError(
        f"{file.path}: {sample[0].strip()} could be one number or two; "
        f"set {key}.decimal to ',' or {key}.delimiter to ','"
    )
