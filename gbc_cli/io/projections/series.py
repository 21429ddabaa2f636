"""Finding the files of a scan in a folder or by a glob, and putting them in order."""

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from gbc_cli.errors import InputError

log = logging.getLogger(__name__)

_DIGITS = re.compile(r"[0-9]+")
_NUMBER = re.compile(r"([-+]?)([0-9]+)(?:[.,]([0-9]+))?")
_NOT_PROJECTIONS = re.compile(
    r"flat|dark|white|bright|preview|thumb|(?<![a-z])(ref|ff|cf|df)(?![a-z])"
)
_ROLES = {
    "flats": r"flat|white|bright|(?<![a-z])(ref|ff|cf)(?![a-z])",
    "darks": r"dark|(?<![a-z])df(?![a-z])",
}


@dataclass(frozen=True, eq=False)
class Order:
    """What the names of a series leave open about its order."""

    gap: str | None = None  # a message that names the missing files
    ambiguity: str | None = None  # a message that holds unless neighbours are repeated exposures
    measures: np.ndarray | None = None  # the numbers that gave the order, if they are no count


def find_files(path: Path) -> list[Path]:
    """List the file itself, or what is in the folder or matches the glob, in numeric order."""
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
        literal = pattern.replace("[", glob.escape("["))
        found = list(folder.glob(pattern)) or list(folder.glob(literal))
    files = [file for file in found if not file.name.startswith(".") and not file.is_dir()]
    if not files:
        raise InputError(f"there are no files in {path}")
    return sorted(files, key=lambda file: (tuple(map(int, _DIGITS.findall(str(file)))), file))


def find_named(role: str, names: Iterable[str]) -> list[str]:
    """Pick the names that say that they are the "flats", "flats_after" or "darks"."""
    found = [name for name in names if re.search(_ROLES[role.split("_")[0]], name.lower())]
    unlike = "mask|error|varia|std|preview|thumb" + ("" if role == "darks" else "|dark")
    found = [name for name in found if not re.search(unlike, name.lower())]
    late = [name for name in found if re.search("after|post", name.lower())]
    return late if role == "flats_after" else [name for name in found if name not in late] or late


def choose_series(path: Path, files: Sequence[Path], role: str | None = None) -> list[Path]:
    """Pick the files that are named alike: those of a `role`, or else the projections."""
    groups = defaultdict(list)
    for file in files:
        groups[_NUMBER.sub("*", file.stem.lower())].append(file)
    likely = [group for name, group in groups.items() if not _NOT_PROJECTIONS.search(name)]
    if len(likely) > 1:
        likely = [group for group in likely if len(group) > 2]
    if len(groups) == 1:
        return list(files)
    if role:
        likely = [groups[name] for name in find_named(role, groups)] or likely
    if len(likely) != 1:
        listed = _list_briefly([f"{len(group)} like {group[0].name}" for group in groups.values()])
        raise InputError(
            f"{path} holds several series of images: {listed}; choose one with a glob as the path"
        )
    strays = [file.name for group in groups.values() if group is not likely[0] for file in group]
    log.warning(
        "%s: left out %s, as not of the %s", path, _list_briefly(strays), role or "numbered series"
    )
    return likely[0]


def sort_series(path: Path, files: list[Path], by: Sequence[int] = ()) -> tuple[list[Path], Order]:
    """Sort files by the numbers in their names. `by` says which numbers, counting from 1."""
    if len(files) < 2:
        return files, Order()
    common = len(os.path.commonpath([file.parent for file in files]))
    stems = [file if file.suffix[1:].isdigit() else file.with_suffix("") for file in files]
    names = [str(stem)[common:].lstrip("/\\") for stem in stems]
    numbers = _parse_numbers(names)
    if by and max(by) > len(numbers):
        raise InputError(f"projections.order_by: {names[0]} has only {len(numbers)} numbers")
    varying = [place for place, run in enumerate(numbers) if np.ptp(run)]
    places = [place - 1 for place in by] or _choose_sort_keys(numbers, varying)
    order = np.lexsort(numbers[places[::-1]]) if places else np.arange(len(files))
    if not by and _is_clock_out_of_turn(numbers[:, order], places):
        raise InputError(
            f"the files in {path} are named like {names[0]}, by a time that passes midnight or a "
            "date that passes the end of a month; number them in the order in which they were "
            "taken, or set projections.order_by to the places of year, month, day and time"
        )
    rivals = [] if by else [place for place in varying if _is_rival(numbers, place, places)]
    if any((np.diff(numbers[place, order]) < 0).any() for place in rivals):
        raise InputError(_describe_ambiguity(path, names[0], places, rivals[-1:]))

    files, keys = [files[index] for index in order], numbers[places][:, order]
    if (same := np.flatnonzero(~np.diff(keys).any(axis=0))).size:
        one, other = files[same[0] : same[0] + 2]
        raise InputError(f"{one} and {other} have the same number; remove or rename one")
    outer, ambiguity = np.unique(keys[0]), None
    if not by and len(places) == 2 and _is_count(outer) and len(outer) ** 2 > len(files):
        ambiguity = _describe_ambiguity(
            path, names[0], places, places[::-1]
        )  # such as view017_turn2
    missing = _describe_gap(files, keys)
    gap = missing and f"the numbering of {path} has a gap: {missing} is missing"
    return files, Order(gap, ambiguity, None if _is_count(outer) else keys[0])


def _parse_numbers(names: list[str]) -> np.ndarray:
    """Read the numbers [place in a name, file]. A sign or a point may be a mere separator."""
    runs: list[list[float]] = []
    for run in zip(*map(_NUMBER.findall, names), strict=False):
        signs, wholes, fractions = zip(*run, strict=True)
        signed = len(set(signs)) > 1
        if not signed and len(set(run)) > 1 and all(fractions) and _is_pair(wholes, fractions):
            runs += [list(map(float, wholes)), list(map(float, fractions))]
        else:
            values = [float(f"{sign}{whole}.{part}") for sign, whole, part in run]
            runs.append(values if signed else list(map(abs, values)))
    return np.reshape(runs, (len(runs), len(names)))


def _is_pair(wholes: Sequence[str], fractions: Sequence[str]) -> bool:
    """Whether a point separates two numbers, as in scan2.0017, or in 3.9 followed by 3.10."""
    after = np.unique(list(map(float, fractions)))
    unpadded = len(set(map(len, fractions))) > 1 and np.all(np.diff(after) == 1)
    return bool(len(set(wholes)) == 1 or unpadded or len(after) == len(fractions) > np.ptp(after))


def _is_count(run: np.ndarray) -> bool:
    """Whether these are whole numbers that are all different, and mostly in a row."""
    distinct = np.unique(run)
    return len(distinct) == len(run) and not (run % 1).any() and np.ptp(run) < 1.25 * len(run)


def _choose_sort_keys(numbers: np.ndarray, varying: list[int]) -> list[int]:
    """Choose a count of the frames if there is one, and else every number from left to right."""
    return [place for place in varying if _is_count(numbers[place])][:1] or varying


def _is_rival(numbers: np.ndarray, place: int, deciding: list[int]) -> bool:
    """Whether another number has as good a claim to give the order."""
    if _is_count(numbers[deciding[0]]):
        return place != deciding[0] and _is_count(numbers[place])
    return place != deciding[0] and len(np.unique(numbers[place])) == numbers.shape[1]


def _is_clock_out_of_turn(numbers: np.ndarray, places: list[int]) -> bool:
    """Whether sorting from left to right has put the end of a scan before its start."""
    first = numbers[places[0]] if places else np.zeros(1)
    if len(places) < 3:
        return _is_time(first) and first[0] < 10_000 < 230_000 < first[-1] < 240_000
    if first[0] == 0 and first[-1] == 23 and np.diff(first).max() > 1:
        return True
    years = numbers[places[0] + 1 : places[0] + 3]
    is_dated = ((years > 1990) & (years < 2100)).all(axis=1).any()
    return bool(is_dated and first[0] == 1 and np.diff(first).max() > 6 and first[-1] <= 31)


def _is_time(run: np.ndarray) -> bool:
    """Whether these are times such as 092603, perhaps after a date, over more than a minute."""
    are_valid = (run % 100 < 60) & (run // 100 % 100 < 60) & (run % 1 == 0)
    return bool(are_valid.all() and np.ptp(run // 100) and run.max() > 10_000)


def _describe_ambiguity(path: Path, name: str, one: list[int], other: list[int]) -> str:
    first, second = ([place + 1 for place in places] for places in (one, other))
    return (
        f"the files in {path} are named like {name}, and the order depends on which number is "
        f"taken; set projections.order_by: {first} or {second}, counting the numbers from the left"
    )


def _describe_gap(files: list[Path], keys: np.ndarray) -> str | None:
    """Name the files that a regular numbering lacks. A time, for one, is not regular."""
    outer, starts, sizes = np.unique(keys[0], return_index=True, return_counts=True)
    usual = np.bincount(sizes).argmax()
    if len(keys) == 2 and np.mean(sizes == usual) > 0.7 and (sizes[1:-1] < usual).any():
        return f"a file next to {files[starts[1 + (sizes[1:-1] < usual).argmax()]].name}"
    if len(outer) < 2 or len(keys) > 2 or _is_time(outer):
        return None
    steps = np.diff(outer)
    if len(keys) > 1 or (outer % 1).any() or outer[0] < 0:
        ratios = steps / np.median(steps)
        wide = ratios > 1.7
        regular = np.mean(np.abs(ratios - 1) < 0.35) > 0.9
        if not regular or not wide.any():
            return None
        return f"the file after {files[starts[wide.argmax()]].name}"
    step = int(steps.min())
    if not np.ptp(steps) or (step > 1 and np.sum(steps == step) < len(files) / 2):
        return None
    pairs = zip(*(_DIGITS.finditer(file.name) for file in files[:2]), strict=False)
    digits = [one for one, other in pairs if (int(one[0]), int(other[0])) == tuple(outer[:2])]
    lost = (n for low, high in pairwise(map(int, outer)) for n in range(low + step, high, step))
    if not digits:  # it is in the folders' names
        return _list_briefly([f"number {n}" for n in islice(lost, 7)])
    head, tail = files[0].name[: digits[-1].start()], files[0].name[digits[-1].end() :]
    return _list_briefly([f"{head}{n:0{len(digits[-1][0])}}{tail}" for n in islice(lost, 7)])


def _list_briefly(names: list[str]) -> str:
    return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
