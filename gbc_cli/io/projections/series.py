"""Finding the files of a scan in a folder or by a glob, and putting them in order."""

import glob
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

from gbc_cli.errors import InputError

log = logging.getLogger(__name__)

_DIGITS = re.compile(r"[0-9]+")
_NOT_PROJECTIONS = re.compile(
    r"flat|dark|white|bright|preview|thumb|(?<![a-z])(ref|ff|df)(?![a-z])"
)


def find_files(path: Path) -> list[Path]:
    """The file itself, or what is in the folder or matches the glob, in numeric order."""
    if path.is_file():
        return [path]
    if path.is_dir():
        found = list(path.iterdir())
    else:
        # Folders that exist are taken literally, even with [brackets] in their names.
        folder = next(parent for parent in path.parents if parent.is_dir())
        pattern = str(path.relative_to(folder))
        if not re.search(r"[*?[]", pattern):
            raise InputError(f"{path} does not exist")
        found = list(folder.glob(pattern)) or list(folder.glob(_literal_brackets(pattern)))
    files = [file for file in found if not file.name.startswith(".") and not file.is_dir()]
    if not files:
        raise InputError(f"there are no files in {path}")
    return sorted(files, key=lambda file: (_numbers(file), file))


def one_series(path: Path, files: Sequence[Path]) -> list[Path]:
    """The files that are named alike, without the flats, darks and previews among them."""
    groups = defaultdict(list)
    for file in files:
        groups[_DIGITS.sub("*", file.stem.lower())].append(file)
    likely = [group for name, group in groups.items() if not _NOT_PROJECTIONS.search(name)]
    if len(likely) > 1:
        likely = [group for group in likely if len(group) > 2]
    if len(groups) == 1:
        return list(files)
    if len(likely) != 1:
        listed = _some([f"{len(group)} like {group[0].name}" for group in groups.values()])
        raise InputError(
            f"{path} holds several series of images: {listed}; choose one with a glob as the path"
        )
    strays = [file.name for group in groups.values() if group is not likely[0] for file in group]
    log.warning("%s: left out %s, as not of the numbered series", path, _some(strays))
    return likely[0]


def find_gap(path: Path, files: Sequence[Path]) -> str | None:
    """A message that names the files missing from the numbering. A repeated number is refused."""
    numbers = [_numbers(file) for file in files]
    for (one, number), (other, following) in pairwise(zip(files, numbers, strict=True)):
        if number == following:
            raise InputError(f"{one} and {other} have the same number; remove or rename one")
    varying = [place for place, run in enumerate(zip(*numbers, strict=False)) if len(set(run)) > 1]
    if not varying:
        return None
    counter = [number[varying[0]] for number in numbers]
    steps = Counter(after - before for before, after in pairwise(counter))
    step = min(steps)
    if step == 0 or len(steps) == 1 or (step > 1 and steps[step] < len(files) / 2):
        return None  # complete, or numbered by something else, such as the time
    digits = list(_DIGITS.finditer(str(files[0])))[varying[0]]
    head, tail = digits.string[: digits.start()], digits.string[digits.end() :]
    missing = (n for low, high in pairwise(counter) for n in range(low + step, high, step))
    names = [Path(f"{head}{n:0{len(digits[0])}}{tail}").name for n in islice(missing, 7)]
    return f"the numbering of {path} has a gap: {_some(names)} is missing"


def _literal_brackets(pattern: str) -> str:
    return pattern.replace("[", glob.escape("["))


def _numbers(file: Path) -> tuple[int, ...]:
    return tuple(map(int, _DIGITS.findall(str(file))))


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
