"""The columns of a table, and what their titles say."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from gbc_cli.io.delimited import is_unit

ANGLE_WORDS = {"angle", "angles", "theta", "rotation", "rot", "phi", "omega", "θ", "φ", "ω"}
HEIGHT_WORDS = {"height", "heights", "z", "h", "lift", "vertical", "zpos", "posz"}
SIDEWAYS_WORDS = {"x", "y", "xpos", "ypos", "posx", "posy", "lateral", "horizontal", "shift"}
_EMPTY_WORDS = {"sample", "stage", "source", "axis", "motor", "position", "pos", "translation"}
_EMPTY_WORDS |= {"projection", "view", "of", "in"}
# Columns that cannot be the height, in the log of a circle.
_OTHER_WORDS = {"time", "timestamp", "date", "elapsed", "seconds", "exposure", "temperature"}
_OTHER_WORDS |= {"current", "voltage", "image", "frame", "index", "note", "comment"}
_OTHER_WORDS |= {"view", "projection", "number", "no", "nr", "n"}
_FRAME_WORDS = {"image", "frame", "index", "view", "projection", "file", "filename"}
_BEFORE_NAMES = {"", "all", "the", "and", "stage", "sample", "source"}
_VECTOR_WORDS = {"source": "s", "src": "s", "detector": "d", "det": "d"}


@dataclass(frozen=True)
class Column:
    """One column of a table: its title, and its cells as text."""

    title: str
    cells: tuple[str, ...]

    @property
    def counts_rows(self) -> bool:
        """Whether the cells count up by one."""
        first = self.cells[0]
        if not re.fullmatch(r"\d{1,9}", first) or len(self.cells) < 3:
            return False
        return all(
            cell.lstrip("0") == str(n).lstrip("0") for n, cell in enumerate(self.cells, int(first))
        )

    @property
    def frame_numbers(self) -> list[int] | None:
        """The number that each cell ends in, as a file's name does, if no two are the same."""
        found = (re.search(r"(?<!\d)(\d{1,9})\D*$", cell) for cell in self.cells)
        numbers = [int(match[1]) for match in found if match]
        return numbers if len(set(numbers)) == len(self.cells) else None

    @property
    def numbers_frames_out_of_turn(self) -> bool:
        """Whether it holds frame numbers or file names out of order, as after a sort."""
        is_titled = bool(_FRAME_WORDS & set(words_in(self.title)))
        if not (is_titled or all(cell.isdecimal() for cell in self.cells)):
            return False
        if (numbers := self.frame_numbers) is None or numbers == sorted(numbers):
            return False
        return max(numbers) - min(numbers) < (1.25 if is_titled else 1) * len(numbers)

    @property
    def is_no_angle(self) -> bool:
        """Whether a word of the title names something else, such as a height or the time."""
        return bool(set(words_in(self.title)) & (_OTHER_WORDS | _FRAME_WORDS | HEIGHT_WORDS))

    @property
    def is_no_position(self) -> bool:
        """Whether the title names something other than a stage axis, such as the time."""
        words = set(words_in(self.title))
        return bool(words & _OTHER_WORDS) and words <= _OTHER_WORDS | _EMPTY_WORDS


def _split_words(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title.replace("º", "°"))
    return re.findall(r"[^\W_]+|°", unicodedata.normalize("NFKC", spaced).casefold())


def unit_in(title: str) -> str:
    """The unit that a title ends with, as in `z (mm)` or `z_mm`, or else an empty text."""
    if bracketed := re.search(r"[(\[]\s*(?:in )?([^()\[\]]*)[)\]]\s*$", title):
        return bracketed[1].replace("º", "°").rstrip(". ")
    words = _split_words(title)
    return words[-1] if len(words) > 1 and is_unit(words[-1]) else ""


def words_in(title: str) -> list[str]:
    """The words of a title, in lower case and without its unit."""
    words = _split_words(re.split(r"[(\[]", title)[0])
    return words[:-1] if len(words) > 1 and is_unit(words[-1]) else words


def vector_name(title: str) -> str:
    """The short name of a vector's component: `sx` for `S_x`, `source x (mm)` or `srcX`."""
    name = "".join(words_in(title))
    return _VECTOR_WORDS.get(name[:-1], name[:-1]) + name[-1:]


def find_noted_unit(notes: list[str], names: set[str], units: Mapping[str, float]) -> str:
    """Find the unit in a note such as `heights in um`. Units that disagree are joined by `or`."""
    found = set()
    for note in notes:
        words, is_named = ["", *_split_words(note), ""], False
        for before, word, after in zip(words, words[1:], words[2:], strict=False):
            if word in names or word in ("unit", "units"):
                # Not `pixel height in um`, nor `sample height in cm: 2`.
                is_named = before in _BEFORE_NAMES | names or before.isdigit() or is_unit(before)
            elif is_named and word != "in" and word in units and not after.isdigit():
                found.add(word)
            elif not is_unit(word) and word not in ("is", "are", "and", "given"):
                is_named = False
    return " or ".join(sorted({units[word]: word for word in found}.values()))


def title_matches(title: str, wanted: str | int | None, usual: set[str]) -> bool:
    """Whether a title is the `wanted` name or, with none given, is made of the `usual` words."""
    if isinstance(wanted, str):
        return _split_words(wanted) in (_split_words(title), words_in(title))
    words = set(words_in(title)) - _EMPTY_WORDS
    return bool(words) and words <= usual
